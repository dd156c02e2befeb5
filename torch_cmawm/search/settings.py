"""What a directory's search was made with, and whether a new call means the same search."""

from pathlib import Path
from typing import Any

_MOST_LISTED = 5


def check_same(directory: Path | None, stored: dict[str, Any], given: dict[str, Any]) -> None:
    """A `given` seed of `None` accepts the stored one."""
    changes = [
        f"{name} was {stored[name]!r} and is now {given[name]!r}"
        for name in ("mode", "algorithm", "seed")
        if given[name] is not None and given[name] != stored[name]
    ]
    old, new = stored["space"], given["space"]
    changes += [
        f"{place} was {old.get(place, 'absent')} and is now {new.get(place, 'absent')}"
        for place in {**old, **new}
        if old.get(place) != new.get(place)
    ]
    if changes:
        more = len(changes) - _MOST_LISTED
        listed = "; ".join(changes[:_MOST_LISTED]) + (f"; and {more} more" if more > 0 else "")
        raise ValueError(
            f"{directory} holds a different search: {listed}. Change it back to resume, or use a "
            "new directory; start= can carry good candidates over"
        )
