"""`algorithm="population"`: the population core, driven over the points of a space."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torch_cmawm.core import covariance, population, stopping
from torch_cmawm.core.encoding import encode, make_domain
from torch_cmawm.search.deciding.algorithms.elitist import Sampling, as_row, widening_noise
from torch_cmawm.search.deciding.history import History
from torch_cmawm.space.layout import Layout, Points


class Categorical:
    """A `Choice` is not part of the Gaussian. As in CatCMA, it has a probability for each option,
    which moves towards the better half of a generation and stays above a margin."""

    rate, most_margin = 0.4, 0.2  # the rate is divided by the root of the number of choices


class Generational:
    """Updates whenever λ results are in, whichever generation drew them, so nobody waits."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self.layout, self._seed = layout, seed
        high = as_row(np.where(layout.unordered, 0, layout.high))  # a fixed dimension, to the core
        discrete = as_row(layout.on_grid).bool()
        domain = make_domain(torch.zeros_like(high), high, discrete, torch.device("cpu"))
        self._constants = population.make_constants(domain, population.DEFAULT)
        self._scales = as_row(np.where(layout.unordered, 1, layout.width))
        self._choices, self._sigma = np.flatnonzero(layout.unordered), Sampling.initial_sigma
        self._open: dict[str, Points] = {}  # samples before encoding, by trial number
        self._restart(np.full(len(layout), 0.5))

    def _restart(self, unit: Points) -> None:
        mean = self._constants.domain.high * as_row(unit)
        factor = covariance.make_factor(self._scales, diagonal=False)
        self._core = population.start(self._constants, mean, as_row([self._sigma]), factor)
        counts = self.layout.width[self._choices].astype(int)
        self._chances = [np.full(count, 1 / count) for count in counts]
        self._told: list[list[Any]] = []

    def proposals(self, history: History, random: np.random.Generator, _: Any) -> Iterator[Points]:
        core, reach = self._core, self._core.sigma * self._core.a
        for attempt in range(Sampling.attempts):
            z = widening_noise(len(self.layout), attempt, random)
            v = core.mean + reach * covariance.transform(core.factor, z)
            point = encode(self._constants.domain, v)[0, 0].numpy()
            for index, chances in zip(self._choices, self._chances, strict=True):
                flatter = chances + attempt / (Sampling.doubled_after * len(chances))
                point[index] = random.choice(len(chances), p=flatter / flatter.sum())
            self._open[str(len(history))] = v[0, 0].numpy()
            yield point
        del self._open[str(len(history))]

    def tell(self, number: int, point: Points, loss: float, share: float) -> None:
        v = self._open.pop(str(number), None)
        if v is None:
            elsewhere = np.isnan(point) | self.layout.unordered
            v = np.where(elsewhere, self._core.mean[0, 0].numpy(), point)
        self._told.append([v, point.copy(), loss])
        if len(self._told) == self._constants.size:
            v, points, losses = map(np.array, zip(*self._told, strict=True))
            self._told = []
            self._update_options(points, losses)
            self._update_gaussian(torch.from_numpy(v)[None], losses, number)

    def _update_gaussian(self, v: torch.Tensor, losses: Points, number: int) -> None:
        constants, core = self._constants, self._core
        z = covariance.whiten(core.factor, (v - core.mean) / (core.sigma * core.a))
        sample = population.retrace(core, covariance.shorten(z), encode(constants.domain, v))
        self._core = population.update(constants, core, sample, as_row(losses))
        if stopping.population_reasons(constants, self._core, self._sigma * self._scales)[0]:
            self._restart(np.random.default_rng([self._seed, number]).random(len(self.layout)))

    def _update_options(self, points: Points, losses: Points) -> None:
        weights = np.empty(len(losses))
        weights[np.argsort(losses, kind="stable")] = self._constants.positive[0, 0].numpy()
        rate = Categorical.rate / math.sqrt(max(len(self._choices), 1))
        margin = min(Sampling.margin / len(self.layout), Categorical.most_margin)
        for position, index in enumerate(self._choices):
            old, active = self._chances[position], ~np.isnan(points[:, index])
            votes = np.bincount(points[active, index].astype(int), weights[active], len(old))
            new = np.maximum(old + rate * (votes - votes.sum() * old), margin / (len(old) - 1))
            self._chances[position] = new / new.sum()

    def state(self) -> dict[str, Any]:
        own = {"open": dict(self._open), "told": list(self._told), "chances": list(self._chances)}
        return {**own, **self._core._asdict()}

    def load(self, state: dict[str, Any]) -> None:
        self._open, self._told = dict(state["open"]), list(state["told"])
        self._chances = list(state["chances"])
        self._core = population.State(*(state[name] for name in population.State._fields))
