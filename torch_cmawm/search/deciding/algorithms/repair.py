"""Reaches the values that fit within the limits only if other parameters move with them."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from torch_cmawm.search.deciding.algorithms.acquisition import Acquisition
from torch_cmawm.search.deciding.history import Feasible, History
from torch_cmawm.space.layout import Layout, Points


class Repair:
    """Under a size limit, a wide model may fit only if all else is thin, so every step towards it
    is infeasible. Some early trials therefore take a value that no trial within the limits has
    had, find any feasible point with it, and move that point back towards the parent."""

    trials = range(8, 60, 3)
    levels, gaps = 9, ((24, 36), (0.4, 0.2))  # values lie so far beyond those tried, by trial
    values, anchors = 6, 64  # each trial looks for so many values, among so many points each
    blocked, hopeful, safe = 0.5, 0.2, 0.8  # probabilities of keeping the measured limits


def repaired(
    history: History, parent: Points, acquisition: Acquisition, check: Feasible, random: Generator
) -> Iterator[Points]:
    layout, blocked, feasible = history.layout, 0, check or (lambda point: True)

    def chance(points: Points) -> Points:
        return np.exp(acquisition.log_feasibility(layout.as_tried(np.atleast_2d(points))))

    for index, value in _untried(history, parent, random):
        wanted = np.where(np.arange(len(layout)) == index, value, parent)
        if chance(wanted)[0] > Repair.blocked and feasible(wanted):
            continue  # an ordinary step can reach it
        if (blocked := blocked + 1) > Repair.values:
            break
        anchors = np.where(layout.needed_for(index), wanted, _anchors(layout, random))
        chances = chance(anchors)
        order = np.argsort(-chances, kind="stable")[: (chances > Repair.hopeful).sum()]
        if (found := next((i for i in order if feasible(anchors[i])), None)) is None:
            continue
        point = anchors[found]
        for other in random.permutation(np.flatnonzero(point != wanted)):
            closer = np.where(np.arange(len(layout)) == other, wanted, point)
            if chance(closer)[0] >= Repair.safe * chances[found] and feasible(closer):
                point = closer
        yield point


def _untried(history: History, parent: Points, random: Generator) -> list[tuple[int, float]]:
    """Dimensions and values, in a random order that favours those far from what was tried."""
    layout, tried, found = history.layout, history.points[~history.over_limit], []
    grid = layout.from_unit_cube(np.linspace(0, 1, Repair.levels)[:, None])
    for index in np.flatnonzero(~np.isnan(layout.as_tried(parent[None])[0])).tolist():
        own = np.append(tried[:, index], parent[index])
        if layout.unordered[index]:
            gaps = np.isin(values := np.arange(layout.width[index]), own, invert=True) / 2
        else:
            values = np.unique(grid[:, index])
            gaps = np.maximum(np.nanmin(own) - values, values - np.nanmax(own)) / layout.high[index]
        far = gaps >= np.interp(len(history), *Repair.gaps)
        found += [(gaps[i] * random.random(), index, values[i]) for i in np.flatnonzero(far)]
    return [(index, value) for _, index, value in sorted(found, reverse=True)]


def _anchors(layout: Layout, random: Generator) -> Points:
    """Sizes tend to rise or fall with all their parameters, so the first two points are the
    lowest and the highest corner. Later ones have more and more uniform coordinates."""
    rank, shape = np.arange(Repair.anchors)[:, None], (Repair.anchors, len(layout))
    is_uniform = random.random(shape) < (rank - 1) / Repair.anchors
    return layout.from_unit_cube(np.where(is_uniform, random.random(shape), rank % 2))
