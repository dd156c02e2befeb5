"""Finds the first proposal that is new and feasible, or shows that there is none."""

import itertools
from collections.abc import Callable, Iterable

from numpy.random import Generator

from torch_cmawm.search.deciding.history import History
from torch_cmawm.search.records.errors import SearchExhausted
from torch_cmawm.space.layout import Key, Points

MOST_REJECTIONS = 20_000  # calls of `feasible` for one trial
_DRAWS_BEFORE_LISTING = 2_000


def first_new(
    history: History, points: Iterable[Points], feasible: Callable[[Key], bool], random: Generator
) -> Key:
    """Tries `points`, then uniform draws, then every candidate of a finite space in turn."""
    layout, infeasible = history.layout, history.infeasible
    draws = _DRAWS_BEFORE_LISTING if layout.finite else MOST_REJECTIONS
    uniform = (layout.from_unit_cube(random.random(len(layout))) for _ in range(draws))
    keys: Iterable[Key] = map(layout.key, itertools.chain(points, uniform))
    if layout.finite:
        keys = itertools.chain(keys, layout.keys())
    rejections = 0
    for key in keys:
        if key in history.keys or key in infeasible:
            continue
        if feasible(key):
            return key
        if layout.finite:
            infeasible.add(key)
        rejections += 1
        if rejections == MOST_REJECTIONS:
            break
    if len(history) and rejections < MOST_REJECTIONS and (layout.finite or not rejections):
        raise SearchExhausted(f"the space is used up: all {len(history)} candidates were tried")
    raise ValueError(
        f"feasible rejected all {max(rejections, len(infeasible))} new candidates that it was "
        "shown; loosen it, narrow the space, or give a feasible candidate in start"
    )
