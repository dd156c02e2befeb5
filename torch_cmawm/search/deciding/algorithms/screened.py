"""`algorithm="auto"`: proposals from the (1+1) distribution, screened by a Gaussian process."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_cmawm.core import one_plus_one
from torch_cmawm.search.deciding.algorithms import mutations, surrogate
from torch_cmawm.search.deciding.algorithms.elitist import Elitist
from torch_cmawm.search.deciding.algorithms.mutations import Region
from torch_cmawm.search.deciding.history import History
from torch_cmawm.space.layout import Layout, Points

DESIGN = 7  # trials that begin a round
WINDOW = 100  # the most trials that the surrogate sees, which bounds the cost
_RECENT = 30  # of those, the latest, so that it remembers what failed further away
_LEADERS = 8
_DOUBT = 1.0  # the variance of a pruned trial's forecast, as a share of that of all targets
_PATIENCE = 60  # results without headway, and two more for each dimension, that end a round
# The surrogate does the work of probes and mirrored steps, and its picks succeed more often.
VARIANT = one_plus_one.Variant(probes=False, mirrored=False, quick_step_size=False)


class Screened:
    """Goes in rounds. Each starts from a Latin hypercube, and ends when it stalls."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self._layout, self._seed = layout, seed
        self._elitist = Elitist(layout, seed, VARIANT, margin=1.0)
        self._surrogate = surrogate.Surrogate(layout)
        self._first = 0  # the trial with which this round began
        self._idle = 0.0  # whole trials' worth of results since it last made headway
        self._mark = self._record = math.inf  # its loss at that time; the best of earlier rounds

    def proposals(self, history: History, random: np.random.Generator) -> Iterator[Points]:
        if self._idle >= _PATIENCE + 2 * len(self._layout):
            self._begin_round(len(history))
        points, losses = history.points[self._first :], history.losses[self._first :]
        if len(losses) < DESIGN:
            yield self._design()[len(losses)]
            return
        if np.isfinite(losses).sum() < 2:
            return
        near, region = slice(None), Region(np.zeros(len(self._layout)), self._layout.high)
        if len(losses) > WINDOW:
            near, region = self._neighbourhood(points, losses)
        doubts = _DOUBT * history.doubts[self._first :]
        yield from self._screen(points[near], losses[near], doubts[near], region, random)

    def _begin_round(self, number: int) -> None:
        self._record = min(self._record, self._elitist.core.best_value.item())
        self._first, self._idle, self._mark = number, 0, math.inf
        self._elitist.restart(self._elitist.parent, None)
        self._surrogate = surrogate.Surrogate(self._layout)

    def _design(self) -> Points:
        random = np.random.default_rng([self._seed, 1, self._first])
        strata = random.permuted(np.tile(np.arange(DESIGN), (len(self._layout), 1)), axis=1).T
        unit = (strata + random.random(strata.shape)) / DESIGN
        if not self._first:  # people tend to put their best guess in the middle of a range
            unit[0] = np.where(self._layout.unordered, unit[0], 0.5)
        return self._layout.from_unit_cube(unit)

    def _neighbourhood(self, points: Points, losses: Points) -> tuple[Any, Region]:
        """The trials nearest to the parent, and the latest. As the former close in, so does the
        region."""
        layout, parent = self._layout, self._elitist.parent
        offsets = np.abs(points - parent) / layout.high
        distances = np.nansum(np.where(layout.unordered, 0.5 * (offsets > 0), offsets) ** 2, axis=1)
        distances[np.argmin(np.nan_to_num(losses, nan=math.inf))] = -1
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
        return near, region

    def _screen(
        self,
        points: Points,
        losses: Points,
        doubts: Points,
        region: Region,
        random: np.random.Generator,
    ) -> Points:
        """Proposals, in the order of their expected improvement."""
        model, done = self._surrogate, ~np.isnan(losses)
        model.focus(*region)
        targets = surrogate.warp(losses[done])
        fit = model.learn(points[done], targets, doubts[done])
        incumbent = fit.fitted.min().item()
        leaders = points[done][fit.fitted.argsort()[:_LEADERS].numpy()]
        if not done.all():  # Open trials are taken to bring no gain, so the next goes elsewhere.
            believed = np.maximum(model.predict(fit, points[~done])[0].numpy(), incumbent)
            both = np.argsort(~done, kind="stable")
            fit = model.fit(points[both], np.append(targets, believed), doubts[both])
        candidates = self._draw(leaders, region, random)
        mean, deviation = model.predict(fit, self._layout.as_tried(candidates))
        model.advance()
        scores = surrogate.expected_improvement(mean, deviation, incumbent)
        return candidates[np.argsort(-scores, kind="stable")]

    def _draw(self, leaders: Points, region: Region, random: np.random.Generator) -> Points:
        return mutations.draw(self._elitist, leaders, region, random)

    def tell(self, number: int, point: Points, loss: float, share: float) -> None:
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
        own = {"round": [self._first, self._idle, self._mark, self._record]}
        return {**own, **self._elitist.state(), **self._surrogate.state()}

    def load(self, state: dict[str, Any]) -> None:
        self._first, self._idle, self._mark, self._record = state["round"]
        self._elitist.load(state)
        self._surrogate.load(state)
