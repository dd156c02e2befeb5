"""What a directory's search was made with, and whether a new call means the same search."""

import hashlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_cmawm.search.records.errors import other_monitor
from torch_cmawm.search.records.goal import Goal
from torch_cmawm.search.records.messages import Record

_MOST_LISTED = 5
WAY_OUT = "Change it back to resume, or use a new directory; start= can carry good candidates over"


def goal_of(settings: dict[str, Any]) -> Goal:
    return Goal.read(*(settings[name] for name in ("mode", "objectives", "limits", "fits")))


def command_hash(settings: dict[str, Any], command: str) -> str:
    """A command may hold a secret, so only this is stored. The search's id is the salt."""
    return hashlib.sha256(f"{settings['id']} {command!a}".encode()).hexdigest()


def check_monitor(settings: dict[str, Any], records: Sequence[Record], monitor: str) -> None:
    if known := settings["monitors"]:
        if monitor not in known:
            raise other_monitor(known, monitor)
        return
    # Before format 3 the name was not stored, but a trial's metrics show which one is its value.
    for outcome in (record.outcome for record in records if record.outcome.value is not None):
        assert outcome.value is not None
        if not math.isclose(outcome.metrics.get(monitor, outcome.value), outcome.value):
            same = [name for name, value in outcome.metrics.items() if value == outcome.value]
            raise other_monitor(same[:1], monitor)


def check_same(
    directory: Path | None, stored: dict[str, Any], given: dict[str, Any], extend: bool
) -> None:
    """A `given` seed of `None` accepts the stored one. `extend` accepts another space, and looser
    limits."""
    changed = [
        name
        for name in ("mode", "objectives", "limits", "fits", "algorithm", "seed")
        if repr(given[name]) != repr(stored[name]) and (name != "seed" or given[name] is not None)
    ]
    can_extend = not changed or (changed == ["limits"] and goal_of(given).loosens(goal_of(stored)))
    if extend and can_extend:
        return
    changes = [f"{name} was {stored[name]!r} and is now {given[name]!r}" for name in changed]
    way_out = WAY_OUT
    if can_extend:
        what = "within the new limits" if changed else "in the new space"
        way_out += f". Or go on {what}, with extend=True or --extend"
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
