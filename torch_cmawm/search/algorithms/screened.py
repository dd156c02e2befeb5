"""`algorithm="auto"`: proposals from the (1+1) distribution, screened by a Gaussian process."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torch_cmawm.core import one_plus_one
from torch_cmawm.search.algorithms import surrogate
from torch_cmawm.search.algorithms.elitist import INITIAL_SIGMA, Elitist
from torch_cmawm.search.algorithms.surrogate import Surrogate
from torch_cmawm.search.history import History
from torch_cmawm.space.layout import Layout, Points

K = dict(n0=8, P=256, lo=-0.7, hi=1.2, floor=0.08, wide=0.6, glob=0.1, margin=1.0, W=100, sparse=0.0, others=0.0, refine=0, stall=40, pool=0, zoom=1, smax=0.3, lie=0.0)
VARIANT = one_plus_one.Variant(probes=False, mirrored=False, quick_step_size=False)


class Screened:
    def __init__(self, layout: Layout, seed: int) -> None:
        self._layout = layout
        self._elitist = Elitist(layout, seed, VARIANT, margin=K["margin"])
        self._surrogate = Surrogate(layout)
        random = np.random.default_rng([seed, 1])
        count = K["n0"]
        strata = random.permuted(np.tile(np.arange(count), (len(layout), 1)), axis=1).T
        self._design = layout.from_unit_cube((strata + random.random(strata.shape)) / count)

    def proposals(self, history: History, random: np.random.Generator) -> Iterator[Points]:
        losses = history.losses
        if len(history) < len(self._design):
            yield self._design[len(history)]
            return
        if np.isfinite(losses).sum() < 2 or self._elitist.core.generation == 0:
            return
        chosen = self._neighbourhood(history)
        points, losses = history.points[chosen], losses[chosen]
        done = ~np.isnan(losses)
        if not np.isfinite(losses).any():
            return
        model = self._surrogate
        if K["zoom"] and len(history) > K["W"]:
            model.focus(points)
        else:
            model.focus(np.stack([0 * self._layout.high, self._layout.high]))
        targets = surrogate.warp(losses[done])
        for _ in range(surrogate.K["steps"] - 1):
            model.learn(points[done], targets)
            model.advance()
        fit = model.learn(points[done], targets)
        incumbent = fit.fitted.min().item()
        leaders = points[done][fit.fitted.argsort()[:8].numpy()]
        if not done.all():
            believed = model.predict(fit, points[~done])[0].numpy()
            incumbent = min(incumbent, believed.min()) if K["lie"] < 0 else incumbent
            believed = believed if K["lie"] < 0 else np.maximum(believed, incumbent + K["lie"])
            fit = model.fit(np.concatenate([points[done], points[~done]]), np.concatenate([targets, believed]))
        candidates = self._draw(random, K["P"], leaders, K["others"], K["glob"])
        scores = surrogate.expected_improvement(*model.predict(fit, self._layout.as_tried(candidates)), incumbent)
        for _ in range(K["refine"]):
            more = self._draw(random, K["P"] // 2, candidates[np.argsort(-scores)[:8]], 1.0, 0.0)
            more_scores = surrogate.expected_improvement(*model.predict(fit, self._layout.as_tried(more)), incumbent)
            candidates, scores = np.concatenate([candidates, more]), np.concatenate([scores, more_scores])
        model.advance()
        yield from candidates[np.argsort(-scores, kind="stable")]

    def _neighbourhood(self, history: History) -> Any:
        if len(history) <= K["W"]:
            return slice(None)
        layout = self._layout
        offsets = np.abs(history.points - self._elitist.parent) / layout.high
        offsets = np.where(layout.unordered, 0.5 * (offsets > 0), offsets)
        distances = np.nansum(offsets**2, axis=1)
        distances[-K["W"] // 5 :] = 0
        return np.argpartition(distances, K["W"])[: K["W"]]

    def _draw(self, random: np.random.Generator, count: int, leaders: Points, others: float, glob: float) -> Points:
        layout, elitist = self._layout, self._elitist
        core, n = elitist.core, len(layout)
        spread = (core.sigma * one_plus_one.covariance.deviations(core.factor) / elitist.scales)[0, 0].numpy()
        typical = math.exp(np.log(spread).mean())
        scale = np.exp(random.uniform(K["lo"], K["hi"], (count, 1)))
        z = random.standard_normal((count, n)) * scale
        boost = np.where(random.random((count, 1)) < K["wide"], max(1.0, K["floor"] / typical), 1.0) * min(1, K["smax"] / typical)
        y = one_plus_one.covariance.transform(core.factor, torch.from_numpy(z)[None])[0].numpy() * core.sigma.item()
        a = core.a[0, 0].numpy()
        step = y * np.where(layout.unordered, a, np.where(a != 1, np.maximum(a, boost), boost))
        if K["sparse"]:
            few = random.random((count, 1)) < K["sparse"]
            keep = random.random((count, n)) < 1 / n
            keep[np.arange(count), random.integers(n, size=count)] = True
            step = np.where(few, keep * np.where(layout.unordered, 1, random.standard_normal((count, n)) * layout.width * 0.3), step)
        centres = np.where(np.isnan(leaders), elitist.parent, leaders)[random.integers(len(leaders), size=count)]
        centres = np.where(random.random((count, 1)) < others, centres, elitist.parent)
        moved = np.clip(centres + np.where(layout.on_grid, np.round(step), step), 0, layout.high)
        shift = 1 + np.floor(random.random((count, n)) * layout.high)
        points = np.where(layout.unordered, (centres + (step > 0.5) * shift) % layout.width, moved)
        uniform = int(count * glob)
        points[:uniform] = layout.from_unit_cube(random.random((uniform, n)))
        return points

    def tell(self, number: int, point: Points, loss: float) -> None:
        elitist = self._elitist
        if number < len(self._design):
            if loss < elitist.core.best_value.item():
                elitist.restart(point, loss)
        else:
            elitist.learn(point, loss)

    def state(self) -> dict[str, Any]:
        return {**self._elitist.state(), **self._surrogate.state()}

    def load(self, state: dict[str, Any]) -> None:
        self._elitist.load(state)
        self._surrogate.load(state)
