"""`minimize`: the optimizers, restarted until a budget or a target is reached."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cmawm import arguments
from torch_cmawm.core import covariance, one_plus_one, population
from torch_cmawm.optim.base import as_values, read_groups
from torch_cmawm.optim.coordinates import Coordinates
from torch_cmawm.optim.engine import Engine, generator_for

_LARGEST_FULL = 2000  # dimensions; beyond it a full covariance learns too slowly to pay
_MOST_GROWTH = 64  # of the population
_SETTLED = 0.1  # of a step: below this deviation, only the margin moves a discrete value


@dataclass(frozen=True)
class Result:
    """What `minimize` found. `reason` is `"target"` or `"max_evals"`."""

    x: Tensor
    value: float
    evals: int
    reason: str


def minimize(
    fn: Callable[[Tensor], Any],
    params: ParamsT,
    *,
    max_evals: int,
    target: float | None = None,
    sigma: float = 1.0,
    method: str = "auto",
    seed: int | None = None,
) -> Result:
    """Minimises `fn` with restarts, and leaves the best point in `params`.

    Args:
        fn: Maps float64 candidates, (λ, N), to their values, (λ,). λ varies between calls.
        params: Tensors or groups, as for `CMAESwM`. Their values are the first start.
        max_evals: The most candidates that `fn` is given in all.
        target: Stop at a value of this or less.
        sigma: The initial standard deviation.
        method: `"one-plus-one"`, `"population"`, or `"auto"`, which uses both.
        seed: Makes the result repeatable.

    >>> k = torch.zeros(4, dtype=torch.int64)
    >>> result = minimize(lambda x: (x - 3).abs().sum(-1), [k], max_evals=1000, target=0, seed=0)
    >>> result.reason, k.tolist()
    ('target', [3, 3, 3, 3])
    """
    arguments.function("fn", fn)
    max_evals = arguments.whole_number("max_evals", max_evals, 1)
    if target is not None and math.isnan(target := arguments.number("target", target)):
        raise ValueError("target must be a number, got nan")
    arguments.one_of("method", method, ("auto", "one-plus-one", "population"))
    seed = None if seed is None else arguments.seed(seed)
    coordinates = Coordinates(read_groups(params, sigma), False, None)
    goal = -math.inf if target is None else target
    restarts = _Restarts(fn, coordinates, generator_for(coordinates, seed), max_evals, goal)
    try:
        restarts.run(method)
    finally:
        coordinates.write(restarts.x)
    reached = target is not None and restarts.value <= target
    return Result(restarts.x, restarts.value, restarts.evals, "target" if reached else "max_evals")


class _Restarts:
    """Runs from afar, with a population that doubles (IPOP), take turns with small runs from the
    best point, which get as many evaluations. "auto" begins with a (1+1) run, which is all that an
    easy function needs, and lets one finish each run whose discrete values have settled."""

    def __init__(
        self,
        fn: Callable[[Tensor], Any],
        coordinates: Coordinates,
        generator: torch.Generator,
        budget: int,
        target: float,
    ) -> None:
        self._fn, self._budget, self._target = fn, budget, target
        self._coordinates, self._generator = coordinates, generator
        self._diagonal = coordinates.domain.n > _LARGEST_FULL
        self._first = self._new(1, *coordinates.initial_distribution(True))
        self._best = self._first.state.best  # `x` in the core's coordinates
        self.x, self.value, self.evals = coordinates.candidates(self._best)[0, 0], math.inf, 0

    @property
    def _over(self) -> bool:
        return self.evals >= self._budget or self.value <= self._target

    def run(self, method: str) -> None:
        start, sigma, scales = self._coordinates.initial_distribution(True)
        factor = covariance.make_factor(scales, self._diagonal)
        usual = 1 if method == "one-plus-one" else population.default_size(start.shape[-1])
        size, finish = usual, method == "auto"
        if method == "auto":
            self._descend(self._new(1, start, sigma, factor), finish)
        while not self._over:
            before = self.evals
            self._descend(self._new(size, start, sigma, factor), finish)
            until = 2 * self.evals - before
            while not self._over and self.evals < until:
                self._descend(self._new(usual, self._best, sigma / 2, factor), finish)
            size = 1 if usual == 1 else min(2 * size, _MOST_GROWTH * usual)
            start = self._elsewhere()

    def _elsewhere(self) -> Tensor:
        c = self._coordinates
        low, high = ((c.start + side * c.spread).clamp(*c.box) for side in (-2, 2))
        return torch.lerp(low, high, torch.special.ndtr(self._first.normal(1)))

    def _new(self, size: int, mean: Tensor, sigma: Tensor, factor: Tensor) -> Engine:
        c, diagonal = self._coordinates, self._diagonal
        constants: Any = (
            one_plus_one.make_constants(c.domain, one_plus_one.DEFAULT, diagonal=diagonal)
            if size == 1
            else population.make_constants(c.domain, population.DEFAULT, size, diagonal=diagonal)
        )
        algorithm = "one_plus_one" if size == 1 else "population"
        return Engine(algorithm, constants, c, self._generator).start(mean, sigma, factor)

    def _descend(self, optimizer: Engine, finish: bool) -> None:
        """One run, until it stops, or gains too little to catch up with the best run."""
        domain, size = self._coordinates.domain, optimizer.size
        window = 5 * domain.n + 20 if size == 1 else 5 + 5 * domain.n // size
        leaders: deque[float] = deque(maxlen=window)
        # Bits are left out: they settle by their mean's moving away, not by narrowing.
        integers = domain.discrete & ~domain.two_valued
        finish = finish and size > 1 and bool(integers.any())
        for generation in itertools.count(1):
            leader = self._generation(optimizer)
            if self._over:
                return
            state = optimizer.state
            if finish and not (integers & (state.sigma * state.deviations >= _SETTLED)).any():
                return self._descend(self._new(1, state.best, state.sigma, state.factor), False)
            leaders.append(min(leader, leaders[-1]) if size == 1 and leaders else leader)
            if generation >= window and generation % 2 == 0:
                recent = sorted(leaders)
                least, usual = recent[0], recent[-1 if size == 1 else window * 3 // 4]
                if not usual - least > max(0.03 * (least - self.value), 1e-12 * abs(least)):
                    return
                if generation % 16 == 0 and optimizer.reasons()[0]:
                    return

    def _generation(self, optimizer: Engine) -> float:
        """Returns the best value of the generation. The budget may cut the last one short."""
        if self._over:
            return math.inf
        x = optimizer.ask()[0, : self._budget - self.evals]
        values = as_values(self._fn(x.clone()), x.device, "fn's result")
        if values.shape != (len(x),):
            raise ValueError(f"fn must return shape ({len(x)},), got {tuple(values.shape)}")
        self.evals += len(x)
        least, index = values.nan_to_num(math.inf, math.inf, -math.inf).min(0)
        if (leader := float(least)) < self.value:
            self.x, self.value = x[index], leader
            self._best = optimizer.pending.x[:, index, None].clone()
        if not self._over:
            optimizer.tell(values)
        return leader
