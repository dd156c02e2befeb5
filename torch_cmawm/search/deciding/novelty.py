"""Finds the first proposal that is new and feasible, or shows that there is none."""

import itertools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.random import Generator

from torch_cmawm.search.deciding.history import History
from torch_cmawm.search.records.errors import SearchExhausted
from torch_cmawm.space.layout import Key, Points

MOST_REJECTIONS = 20_000  # calls of `feasible` for one trial
_DRAWS = 2_000  # of each kind, before the next kind is tried


def first_new(
    history: History, points: Iterable[Points], feasible: Callable[[Key], bool], random: Generator
) -> Key:
    """Tries `points`, uniform draws and steps from earlier trials. Then it tries every candidate
    of a finite space in turn, or else more uniform draws."""
    layout, infeasible = history.layout, history.infeasible
    uniform = (layout.from_unit_cube(random.random(len(layout))) for _ in range(MOST_REJECTIONS))
    tried = itertools.chain(points, itertools.islice(uniform, _DRAWS), _steps(history, random))
    rest = layout.keys() if layout.finite else map(layout.key, uniform)
    rejections = 0
    for key in itertools.chain(map(layout.key, tried), rest):
        if key in history.keys or key in infeasible:
            continue
        if feasible(key):
            return key
        if layout.finite:
            infeasible.add(key)
        if (rejections := rejections + 1) == MOST_REJECTIONS:
            break
    if len(history) and rejections < MOST_REJECTIONS and (layout.finite or not rejections):
        raise SearchExhausted(f"the space is used up: all {len(history)} candidates were tried")
    raise ValueError(
        f"feasible rejected all {max(rejections, len(infeasible))} new candidates that it was "
        "shown; loosen it, narrow the space, or give a feasible candidate in start"
    )


def _steps(history: History, random: Generator) -> Iterator[Points]:
    """Where few candidates are feasible, some lie near a trial. Each step goes part of the way
    to a uniform draw, in some of the dimensions, and the steps get shorter."""
    layout = history.layout
    for length in np.geomspace(1, 1 / _DRAWS, _DRAWS) if len(history) else ():
        start = random.choice(history.points)
        end = layout.from_unit_cube(random.random(len(layout)))
        share = np.where(layout.unordered, 1, length) * random.integers(2, size=len(layout))
        point = np.where(np.isnan(start), end, start + share * (end - start))
        yield np.where(layout.on_grid, point.round(), point)
