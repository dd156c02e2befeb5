"""What a directory's search was made with, and whether a new call means the same search."""

from pathlib import Path
from typing import Any

_MOST_LISTED = 5
WAY_OUT = "Change it back to resume, or use a new directory; start= can carry good candidates over"


def check_same(
    directory: Path | None, stored: dict[str, Any], given: dict[str, Any], extend: bool
) -> None:
    """A `given` seed of `None` accepts the stored one, and `extend` another space."""
    changes = [
        f"{name} was {stored[name]!r} and is now {given[name]!r}"
        for name in ("mode", "objectives", "limits", "algorithm", "seed")
        if repr(given[name]) != repr(stored[name]) and (name != "seed" or given[name] is not None)
    ]
    way_out = WAY_OUT
    if not changes:
        way_out += ". Or go on in the new space, with extend=True or --extend"
    if not extend:
        old, new = stored["space"], given["space"]
        changes += [
            f"{place} was {old.get(place, 'absent')} and is now {new.get(place, 'absent')}"
            for place in {**old, **new}
            if old.get(place) != new.get(place)
        ]
    if changes:
        more = len(changes) - _MOST_LISTED
        listed = "; ".join(changes[:_MOST_LISTED]) + (f"; and {more} more" if more > 0 else "")
        raise ValueError(f"{directory} holds a different search: {listed}. {way_out}")
