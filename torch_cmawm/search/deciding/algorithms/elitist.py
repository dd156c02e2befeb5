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

# Under "auto", the surrogate does the work of the core's probes and mirrored steps.
SCREENED = one_plus_one.Variant(probes=False, mirrored=False, quick_step_size=False)


class Sampling:
    """A sample that was tried before, or is infeasible, is drawn again with a longer step."""

    initial_sigma = 0.25  # of each range
    attempts, doubled_after = 200, 10
    margin, screened_margin, most_margin = 0.5, 1.0, 0.25  # the first two are divided by N
    check_every = 8  # generations, after which a converged (1+1) restarts at its parent


def as_row(values: Any) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float64)).view(1, 1, -1)


def widening_noise(n: int, attempt: int, random: np.random.Generator) -> Tensor:
    return as_row(random.standard_normal(n)) * (1 + attempt / Sampling.doubled_after)


class Elitist:
    """To the core, a `Choice` is a bit that stays at 0. A sample that flips it, as the margin
    makes some do, takes any other option with equal chance, so options have no order."""

    def __init__(self, layout: Layout, seed: int, is_screened: bool = False) -> None:
        self.layout = layout
        high = as_row(np.where(layout.unordered, 1, layout.high))
        discrete = as_row(layout.on_grid).bool()
        domain = make_domain(torch.zeros_like(high), high, discrete, torch.device("cpu"))
        margin = Sampling.screened_margin if is_screened else Sampling.margin
        margin = min(margin / domain.n, Sampling.most_margin)
        variant = SCREENED if is_screened else one_plus_one.DEFAULT
        self.constants = one_plus_one.make_constants(domain, variant, margin)
        self.scales = as_row(np.where(layout.unordered, 1, layout.width))
        self._noise = as_row(np.random.default_rng(seed).standard_normal(domain.n))
        self.parent = layout.from_unit_cube(np.random.default_rng([seed, 0]).random(domain.n))
        self.restart(self.parent, None)

    def restart(self, point: Points, loss: float | None) -> None:
        """Starts anew at `point`. Without a loss, the next trial that is told is the parent."""
        self.parent = np.where(np.isnan(point), self.parent, point)
        mean = as_row(np.where(self.layout.unordered, 0, self.parent))
        sigma, factor = as_row([Sampling.initial_sigma]), covariance.make_factor(self.scales, False)
        self.core = one_plus_one.start(self.constants, mean, sigma, factor, self._noise)
        if loss is not None:
            self._update(one_plus_one.sample(self.constants, self.core, self._noise), loss)

    def _update(self, sample: one_plus_one.Sample, loss: float) -> None:
        self.core = one_plus_one.update(self.constants, self.core, sample, as_row([loss]))

    def proposals(self, history: History, random: np.random.Generator, _: Any) -> Iterator[Points]:
        if self.core.generation == 0:
            return
        for attempt in range(Sampling.attempts):
            z = widening_noise(len(self.layout), attempt, random)
            sample = one_plus_one.sample(self.constants, self.core, z)
            x = sample.x[0].numpy()
            yield self.layout.switch_options(x, self.parent, x != 0, random)[0]
            if sample.probing:  # it would come again, so it counts as failed
                self._update(sample, math.inf)
            self.core = self.core._replace(mirror=torch.full_like(z, math.nan))

    def tell(self, number: int, point: Points, loss: float, share: float) -> None:
        self.learn(point, loss)
        if (self.core.generation + 1) % Sampling.check_every == 0:
            spread = Sampling.initial_sigma * self.scales
            if stopping.one_plus_one_reasons(self.constants, self.core, spread)[0]:
                self.restart(self.parent, None)

    def learn(self, point: Points, loss: float, widest: float = math.inf) -> None:
        """`widest` caps σ, because screened proposals succeed often and would drive it up."""
        if self.core.generation == 0:
            if loss < math.inf:
                self.restart(point, loss)
            return
        point = np.where(np.isnan(point), self.parent, point)
        x = as_row(np.where(self.layout.unordered, point != self.parent, point))
        accepted = loss <= self.core.best_value.item()
        self._update(one_plus_one.retrace(self.constants, self.core, x), loss)
        if accepted:
            self.parent, core, ordered = point, self.core, as_row(~self.layout.unordered)
            self.core = core._replace(mean=core.mean * ordered, best=core.best * ordered)
        if self.core.sigma.item() > widest:
            capped = self.core._replace(sigma=as_row([widest]))
            self.core = one_plus_one.correct_margin(self.constants, capped)

    def state(self) -> dict[str, Any]:
        return {"parent": self.parent, **self.core._asdict()}

    def load(self, state: dict[str, Any]) -> None:
        self.parent = state["parent"]
        self.core = one_plus_one.State(*(state[name] for name in one_plus_one.State._fields))
