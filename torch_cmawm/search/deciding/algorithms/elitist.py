"""`algorithm="one-plus-one"`: the (1+1) core, driven over the points of a space."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cmawm.core import covariance, one_plus_one, stopping
from torch_cmawm.core.encoding import make_domain
from torch_cmawm.search.deciding.history import History
from torch_cmawm.space.layout import Layout, Points

INITIAL_SIGMA = 0.25  # of each range
_ATTEMPTS = 200


def as_row(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float64)).view(1, 1, -1)


class Elitist:
    """To the core, a `Choice` is a bit that stays at 0. A sample that flips it, as the margin
    makes some do, takes any other option with equal chance, so options have no order."""

    def __init__(
        self,
        layout: Layout,
        seed: int,
        variant: one_plus_one.Variant = one_plus_one.DEFAULT,
        margin: float = 0.5,
    ) -> None:
        self.layout = layout
        high = as_row(np.where(layout.unordered, 1, layout.high))
        discrete = as_row(layout.on_grid).bool()
        domain = make_domain(torch.zeros_like(high), high, discrete, torch.device("cpu"))
        self.constants = one_plus_one.make_constants(domain, variant, min(margin / domain.n, 0.25))
        self.scales = as_row(np.where(layout.unordered, 1, layout.width))
        self._noise = as_row(np.random.default_rng(seed).standard_normal(domain.n))
        self.parent = layout.from_unit_cube(np.random.default_rng([seed, 0]).random(domain.n))
        self.restart(self.parent, None)

    def restart(self, point: Points, loss: float | None, sigma: float = INITIAL_SIGMA) -> None:
        """A fresh distribution round `point`; without a loss, the next trial told is the parent."""
        self.parent = np.where(np.isnan(point), self.parent, point)
        mean = as_row(np.where(self.layout.unordered, 0, self.parent))
        factor = covariance.make_factor(self.scales, diagonal=False)
        self.core = one_plus_one.start(self.constants, mean, as_row([sigma]), factor, self._noise)
        if loss is not None:
            first = one_plus_one.sample(self.constants, self.core, self._noise)
            self.core = one_plus_one.update(self.constants, self.core, first, as_row([loss]))

    def points(self, x: Tensor, random: np.random.Generator) -> Points:
        """The points that the core's samples, (1, P, N), stand for."""
        points = x[0].numpy()
        return self.layout.switch_options(points, self.parent, points != 0, random)

    def proposals(self, history: History, random: np.random.Generator) -> Iterator[Points]:
        if self.core.generation == 0:
            return
        for attempt in range(_ATTEMPTS):
            z = as_row(random.standard_normal(len(self.layout))) * (1 + attempt / 10)
            sample = one_plus_one.sample(self.constants, self.core, z)
            yield self.points(sample.x, random)[0]
            if sample.probing:  # it would come again, so it counts as failed
                self.core = one_plus_one.update(
                    self.constants, self.core, sample, as_row([math.inf])
                )
            self.core = self.core._replace(mirror=torch.full_like(z, math.nan))

    def tell(self, number: int, point: Points, loss: float, share: float) -> None:
        self.learn(point, loss)
        if self.core.generation % 8 == 7:
            spread = INITIAL_SIGMA * self.scales
            if stopping.one_plus_one_reasons(self.constants, self.core, spread)[0]:
                self.restart(self.parent, None)

    def learn(self, point: Points, loss: float, widest: float = math.inf) -> None:
        """`widest` caps σ, which screened proposals, succeeding often, would drive up."""
        if self.core.generation == 0:
            if loss < math.inf:
                self.restart(point, loss)
            return
        point = np.where(np.isnan(point), self.parent, point)
        x = as_row(np.where(self.layout.unordered, point != self.parent, point))
        accepted = loss <= self.core.best_value.item()
        sample = one_plus_one.retrace(self.constants, self.core, x)
        self.core = one_plus_one.update(self.constants, self.core, sample, as_row([loss]))
        if accepted:
            self.parent = point
            ordered = as_row(~self.layout.unordered)
            self.core = self.core._replace(
                mean=self.core.mean * ordered, best=self.core.best * ordered
            )
        if self.core.sigma.item() > widest:
            capped = self.core._replace(sigma=as_row([widest]))
            self.core = one_plus_one.correct_margin(self.constants, capped)

    def state(self) -> dict[str, Any]:
        return {"parent": self.parent, **self.core._asdict()}

    def load(self, state: dict[str, Any]) -> None:
        self.parent = state["parent"]
        self.core = one_plus_one.State(*(state[name] for name in one_plus_one.State._fields))
