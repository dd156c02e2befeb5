"""`algorithm="auto"`: proposals from the (1+1) distribution, screened by a Gaussian process."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_cmawm.core import one_plus_one
from torch_cmawm.search.deciding.algorithms import branches, mutations, probes
from torch_cmawm.search.deciding.algorithms.elitist import Elitist
from torch_cmawm.search.deciding.algorithms.mutations import Region
from torch_cmawm.search.deciding.algorithms.outlook import Outlook, Rows
from torch_cmawm.search.deciding.algorithms.surrogate import Surrogate
from torch_cmawm.search.deciding.history import History
from torch_cmawm.space.layout import Layout, Points

DESIGN = 5  # trials that begin a round
WINDOW = 100  # the most trials that the surrogate sees, which bounds the cost
_RECENT = 30  # of those, the latest, so that it remembers what failed further away
_POLISHING = (0.1, 0.04)  # the step of each round, as a share of the region. More did harm.
_PATIENCE = 60  # results without headway, and two more for each dimension, that end a round
# The surrogate does the work of probes and mirrored steps, and its picks succeed more often.
VARIANT = one_plus_one.Variant(probes=False, mirrored=False, quick_step_size=False)


class Screened:
    """Goes in rounds. Each starts from a Latin hypercube, and ends when it stalls."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self._layout, self._seed = layout, seed
        self._elitist = Elitist(layout, seed, VARIANT, margin=1.0)
        self._models = [Surrogate(layout)]  # of the loss, and then of each cost and limit
        self._branches = branches.branches_of(layout)
        self._first = 0  # the trial with which this round began
        self._idle = 0.0  # whole trials' worth of results since it last made headway
        self._mark = self._record = math.inf  # its loss at that time; the best of earlier rounds
        self._least_share = 1.0  # of a whole trial, at which one has been pruned

    def proposals(self, history: History, random: np.random.Generator) -> Iterator[Points]:
        several = history.costs.shape[1]  # a front is never done with, so it has one round
        if self._idle >= _PATIENCE + 2 * len(self._layout) and not several:
            self._begin_round(len(history))
        rows = np.arange(self._first, len(history))
        if len(rows) < DESIGN:
            yield self._design()[len(rows)]
            return
        if (np.isfinite(history.losses[rows]) | np.isfinite(history.loads[rows]).any(1)).sum() < 2:
            return
        while len(self._models) < 1 + several + len(history.ceilings):
            self._models.append(Surrogate(self._layout))
        branch = (
            None if several else branches.to_visit(self._branches, history, self._first, random)
        )
        parent = self._parent(history, rows, branch, random)
        region = Region(np.zeros(len(self._layout)), self._layout.high)
        if len(rows) > WINDOW:
            rows, region = self._neighbourhood(history, rows, parent)
        for model in self._models:
            model.focus(*region)
        outlook = Outlook(self._models, history, rows, random, self._least_share)
        if branch is not None and (middle := branches.middle(branch, parent, history)) is not None:
            yield middle
        ranked = self._screen(outlook, history, parent, branch, region, random)
        if branch is None and not several and self._idle >= probes.IDLE:
            ranked = probes.with_probe(ranked, history.points[rows], self._layout, region, random)
        yield from ranked

    def _parent(
        self,
        history: History,
        rows: Rows,
        branch: branches.Branch | None,
        random: np.random.Generator,
    ) -> Points:
        """The (1+1)'s own; or the best of a branch; or any trial of the front."""
        parent, rows = self._elitist.parent, rows[history.eligible[rows]]
        if history.costs.shape[1]:
            from torch_cmawm.search.deciding.algorithms.volumes import leading

            values = np.column_stack([history.losses[rows], history.costs[rows]])
            rows = rows[known := np.isfinite(values).all(1)]
            chosen = (
                history.points[random.choice(rows[leading(values[known])])] if len(rows) else parent
            )
            return np.where(np.isnan(chosen), parent, chosen)
        if branch is not None:
            parent, own = parent.copy(), rows[history.points[rows, branch.parent] == branch.option]
            parent[branch.parent] = branch.option
            if len(own):
                best = history.points[own[history.losses[own].argmin()], branch.own]
                parent[branch.own] = np.where(np.isnan(best), parent[branch.own], best)
        return parent

    def _begin_round(self, number: int) -> None:
        self._record = min(self._record, self._elitist.core.best_value.item())
        self._first, self._idle, self._mark = number, 0, math.inf
        self._elitist.restart(self._elitist.parent, None)
        self._models = [Surrogate(self._layout)]

    def _design(self) -> Points:
        random = np.random.default_rng([self._seed, 1, self._first])
        strata = random.permuted(np.tile(np.arange(DESIGN), (len(self._layout), 1)), axis=1).T
        unit = (strata + random.random(strata.shape)) / DESIGN
        if not self._first:  # people tend to put their best guess in the middle of a range
            unit[0] = np.where(self._layout.unordered, unit[0], 0.5)
        return self._layout.from_unit_cube(unit)

    def _neighbourhood(self, history: History, rows: Rows, parent: Points) -> tuple[Rows, Region]:
        """The trials nearest to the parent, and the latest. As the former close in, so does the
        region."""
        layout, points = self._layout, history.points[rows]
        losses = np.where(history.eligible, history.losses, math.inf)[rows]
        offsets = np.abs(points - parent) / layout.high
        distances = np.nansum(np.where(layout.unordered, 0.5 * (offsets > 0), offsets) ** 2, axis=1)
        if not history.costs.shape[1]:
            distances[losses.argmin()] = -1
        count = WINDOW - _RECENT
        near = np.argpartition(distances, count)[:count]
        around = np.vstack([points[near], parent])
        near = np.union1d(near, np.arange(len(losses) - _RECENT, len(losses)))
        least = np.where(layout.on_grid, 1, 1e-14)
        low = np.maximum(np.minimum(np.fmin.reduce(around), parent - least), 0)
        high = np.minimum(np.maximum(np.fmax.reduce(around), parent + least), layout.high)
        region = Region(
            np.where(layout.unordered, 0, low), np.where(layout.unordered, layout.high, high)
        )
        return rows[near], region

    def _screen(
        self,
        outlook: Outlook,
        history: History,
        parent: Points,
        branch: branches.Branch | None,
        region: Region,
        random: np.random.Generator,
    ) -> Points:
        """Proposals, the most promising first. The best of them are polished a few times."""
        layout, leaders, incumbent = self._layout, history.points[outlook.leaders], None
        if branch is not None:
            leaders, reach = parent[None], branches.reach(branch, parent, layout)
            incumbent = outlook.best_among(history.points[:, branch.parent] == branch.option)
        points, scores = np.empty((0, len(layout))), np.empty(0)
        for scale in (None, *_POLISHING):
            if scale is None:
                new = self._draw(parent, leaders, region, random)
            else:
                new = mutations.near(layout, points[:8], region, scale, random)
            if branch is not None:
                new = new.clip(*reach)
                new[:, branch.parent] = branch.option
            points = np.vstack([points, new])
            scores = np.append(scores, outlook.scores(layout.as_tried(new), incumbent))
            order = np.unique(-scores, return_index=True)[1]  # equal scores are mostly repeats
            order = np.append(order, np.setdiff1d(np.arange(len(scores)), order))
            points, scores = points[order], scores[order]
        return points

    def _draw(
        self, parent: Points, leaders: Points, region: Region, random: np.random.Generator
    ) -> Points:
        return mutations.draw(self._elitist, parent, leaders, region, random)

    def tell(self, number: int, point: Points, loss: float, share: float) -> None:
        if share > 0:  # it is 0 for a trial that is only replayed
            self._least_share = min(self._least_share, max(share, 0.02))
        if number < self._first:
            self._record = min(self._record, loss)
            return
        if number >= self._first + DESIGN:
            self._elitist.learn(point, loss, widest=mutations.WIDEST)
        elif loss < self._elitist.core.best_value.item():
            self._elitist.restart(point, loss)
        # Polishing counts as headway only in a round that leads, or may yet catch up.
        if loss + 0.05 * max(loss - self._record, 0) < self._mark:
            self._idle, self._mark = 0, loss
        else:
            self._idle += share

    def state(self) -> dict[str, Any]:
        own = {
            "round": [self._first, self._idle, self._mark, self._record],
            "least share": self._least_share,
        }
        first, *others = (model.state() for model in self._models)
        return {**own, **self._elitist.state(), **first, "other models": others}

    def load(self, state: dict[str, Any]) -> None:
        self._first, self._idle, self._mark, self._record = state["round"]
        self._least_share = state.get("least share", 1.0)
        self._elitist.load(state)
        saved = [state, *state.get("other models", ())]
        while len(self._models) < len(saved):
            self._models.append(Surrogate(self._layout))
        del self._models[len(saved) :]
        for model, own in zip(self._models, saved, strict=True):
            model.load(own)
