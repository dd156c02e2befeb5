"""`algorithm="auto"`: Bayesian optimisation, with proposals from the (1+1) distribution."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from torch_cmawm.search.deciding.algorithms import branches, mutations, repair
from torch_cmawm.search.deciding.algorithms.acquisition import Acquisition, CostAwareness
from torch_cmawm.search.deciding.algorithms.elitist import Elitist
from torch_cmawm.search.deciding.algorithms.hypervolume import non_dominated
from torch_cmawm.search.deciding.algorithms.surrogate import Surrogate
from torch_cmawm.search.deciding.history import Feasible, History, Rows
from torch_cmawm.space.layout import Box, Branch, Layout, Points


class InitialDesign:
    """A Latin hypercube. People tend to put their best guess in the middle of a range."""

    size, starts_in_the_middle = 5, True


class TrustRegion:
    """In a long search, the surrogate sees only the trials nearest to the parent, and the latest.
    That bounds the cost, and the box around the nearest shrinks, so the search converges."""

    trials, latest = 100, 30  # the latest are among these, so that it remembers failures far away
    option_distance = 0.5  # between two options, as a share of a range
    least_width = 1e-14


class Restarts:
    """A search with one objective that has stalled starts again from a new design."""

    patience, patience_per_dimension = 60, 2  # full trainings without improvement
    catch_up = 0.05  # an improvement must close this share of the gap to the earlier rounds


class Screened:
    def __init__(self, layout: Layout, seed: int) -> None:
        self._layout, self._seed = layout, seed
        self._elitist = Elitist(layout, seed, is_screened=True)
        self._models = [Surrogate(layout)]  # of the loss, and then of each cost and constraint
        self._first = 0  # the trial with which this round began
        self._idle = 0.0  # full trainings since this round last improved
        self._round_best = self._earlier_best = math.inf
        self._least_cost = 1.0  # the least share of a training at which a trial was pruned

    def proposals(self, history: History, random: Generator, check: Feasible) -> Iterator[Points]:
        layout, cost_count = self._layout, history.costs.shape[1]
        patience = Restarts.patience + Restarts.patience_per_dimension * len(layout)
        if self._idle >= patience and not cost_count:
            self._restart(len(history))
        rows = np.arange(self._first, len(history))
        if len(rows) < InitialDesign.size:
            yield self._design()[len(rows)]
            return
        has_result = np.isfinite(history.losses) | np.isfinite(history.constraints).any(1)
        if has_result[rows].sum() < 2:
            return
        while len(self._models) < 1 + cost_count + len(history.upper_bounds):
            self._models.append(Surrogate(layout))
        branch = None if cost_count else branches.to_tune(history, self._first, random)
        parents, region = self._parents(history, rows, branch), layout.box
        parent = random.choice(parents)
        if len(rows) > TrustRegion.trials:
            rows, region = _trust_region(history, rows, parent)
        for model in self._models:
            model.focus(region)
        acquisition = Acquisition(self._models, history, rows, self._least_cost, random)
        if (check or len(history.upper_bounds)) and len(history) in repair.Repair.trials:
            own = np.random.default_rng([self._seed, 4, len(history)])
            yield from repair.repaired(history, parent, acquisition, check, own)
        if branch is not None and (middle := branches.middle(branch, parent, history)) is not None:
            yield middle
        bounds = layout.box if branch is None else branches.trust_region(branch, parent, layout)
        ranked = self._ranked(acquisition, parents, region, bounds, random)
        if branch is None and not cost_count and self._idle >= mutations.Probing.after_idle:
            ranked = mutations.with_probe(ranked, history.points[rows], layout, region, random)
        yield from ranked

    def _parents(self, history: History, rows: Rows, branch: Branch | None) -> Points:
        """The (1+1)'s own parent; or the whole front; or the best trial of a branch."""
        rows = rows[(history.eligible & np.isfinite(history.costs).all(1))[rows]]
        chosen = self._elitist.parent[None].copy()
        if history.costs.shape[1] and len(rows):
            values = np.column_stack([history.losses, history.costs])[rows]
            chosen = history.points[rows[non_dominated(values)]]
        elif branch is not None:
            chosen[0, branch.parent] = branch.option
            if len(own := rows[branch.holds(history.points[rows])]):
                best = own[history.losses[own].argmin()]
                chosen[0, branch.own] = history.points[best, branch.own]
        return np.where(np.isnan(chosen), self._elitist.parent, chosen)

    def _restart(self, number: int) -> None:
        self._earlier_best = min(self._earlier_best, self._elitist.core.best_value.item())
        self._first, self._idle, self._round_best = number, 0, math.inf
        self._elitist.restart(self._elitist.parent, None)
        self._models = [Surrogate(self._layout)]

    def _design(self) -> Points:
        random, size = np.random.default_rng([self._seed, 1, self._first]), InitialDesign.size
        strata = random.permuted(np.tile(np.arange(size), (len(self._layout), 1)), axis=1).T
        unit = (strata + random.random(strata.shape)) / size
        if InitialDesign.starts_in_the_middle and not self._first:
            unit[0] = np.where(self._layout.unordered, unit[0], 0.5)
        return self._layout.from_unit_cube(unit)

    def _ranked(
        self, acquisition: Acquisition, parents: Points, region: Box, bounds: Box, random: Generator
    ) -> Points:
        """Proposals within `bounds`, with the highest acquisition value first."""
        layout = self._layout
        points, scores = np.empty((0, len(layout))), np.empty(0)
        for step in (None, *mutations.LocalSearch.steps):
            if step is None:
                new = mutations.draw(self._elitist, parents, region, random).clip(*bounds)
            else:
                new = mutations.neighbours(layout, points, region, step, random).clip(*bounds)
            points = np.vstack([points, new])
            scores = np.append(scores, acquisition(layout.as_tried(new)))
            distinct = np.unique(-scores, return_index=True)[1]  # equal scores are mostly repeats
            order = np.append(distinct, np.delete(np.arange(len(scores)), distinct))
            points, scores = points[order], scores[order]
        return points

    def tell(self, number: int, point: Points, loss: float, share: float) -> None:
        if share > 0:  # it is 0 for a trial that is only replayed
            self._least_cost = min(self._least_cost, max(share, CostAwareness.least_cost))
        if number < self._first:
            self._earlier_best = min(self._earlier_best, loss)
            return
        if number >= self._first + InitialDesign.size:
            self._elitist.learn(point, loss, widest=mutations.Mixture.widest)
        elif loss < self._elitist.core.best_value.item():
            self._elitist.restart(point, loss)
        if loss + Restarts.catch_up * max(loss - self._earlier_best, 0) < self._round_best:
            self._idle, self._round_best = 0, loss
        else:
            self._idle += share

    def state(self) -> dict[str, Any]:
        first, *others = (model.state() for model in self._models)
        progress = [self._first, self._idle, self._round_best, self._earlier_best]
        own = {"round": progress, "least share": self._least_cost, "other models": others}
        return {**own, **self._elitist.state(), **first}

    def load(self, state: dict[str, Any]) -> None:
        self._first, self._idle, self._round_best, self._earlier_best = state["round"]
        self._least_cost = state.get("least share", 1.0)
        self._elitist.load(state)
        saved = [state, *state.get("other models", ())]
        self._models = [Surrogate(self._layout) for _ in saved]
        for model, own in zip(self._models, saved, strict=True):
            model.load(own)


def _trust_region(history: History, rows: Rows, parent: Points) -> tuple[Rows, Box]:
    layout, points = history.layout, history.points[rows]
    offsets = np.abs(points - parent) / layout.high
    offsets = np.where(layout.unordered, TrustRegion.option_distance * (offsets > 0), offsets)
    distances = np.nansum(offsets**2, axis=1)
    if not history.costs.shape[1]:  # the best trial is always seen
        distances[np.where(history.eligible, history.losses, math.inf)[rows].argmin()] = -1
    count = TrustRegion.trials - TrustRegion.latest
    near = np.argpartition(distances, count)[:count]
    least = np.where(layout.unordered, np.inf, np.where(layout.on_grid, 1, TrustRegion.least_width))
    around = np.vstack([points[near], parent - least, parent + least]).clip(*layout.box)
    seen = np.union1d(rows[near], rows[-TrustRegion.latest :])
    return seen, Box(np.fmin.reduce(around), np.fmax.reduce(around))
