"""`minimize`: the optimizers, restarted until a budget or a target is reached."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cmawm import arguments
from torch_cmawm.core import covariance, population
from torch_cmawm.optim.base import MarginOptimizer, as_values
from torch_cmawm.optim.optimizers import CMAESwM, OnePlusOneCMAESwM

K = dict(grow=2.0, flat=0.03, win=0.5, local=1, elite=1, near=0.5, keep=0, comp=0, heat=1.0, hand=0, ewin=1.0, lsize=1, frozen=0.5, reuse=0)
_LARGEST_FULL = 2000  # dimensions; beyond it a full covariance learns too slowly to pay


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
    first = OnePlusOneCMAESwM(params, sigma, covariance="diagonal", seed=seed)
    restarts = _Restarts(fn, first, max_evals, -math.inf if target is None else target)
    try:
        restarts.run(method)
    finally:
        with torch.no_grad():
            first._write(restarts.x)
    reached = target is not None and restarts.value <= target
    return Result(restarts.x, restarts.value, restarts.evals, "target" if reached else "max_evals")


class _Restarts:
    def __init__(self, fn, template, budget, target) -> None:
        self._fn, self._template, self._budget, self._target = fn, template, budget, target
        self._coordinates = template._coordinates
        self.x, self.value, self.evals = template.best_x, math.inf, 0
        self._best = template._state.best
        self._diagonal = self._coordinates.domain.n > _LARGEST_FULL

    @property
    def _over(self) -> bool:
        return self.evals >= self._budget or self.value <= self._target

    def run(self, method: str) -> None:
        c = self._coordinates
        usual = population.default_size(c.domain.n)
        size, start = usual, c.start
        _, sigma, factor = self._template._initial_distribution()
        if not self._diagonal:
            factor = covariance.make_factor(factor, False)
        self._warm = None
        if method == "auto" and K["elite"]:
            self._descend(self._new(None, start, sigma, factor))
        while not self._over:
            before = self.evals
            shape = factor
            if K["reuse"] and self._warm is not None and float(self._uniform().flatten()[0]) < K["reuse"]:
                shape = self._warm[1] * (covariance.deviations(factor) / covariance.deviations(self._warm[1])).log().mean().exp()
            self._descend(self._new(int(size), start, sigma, shape))
            spent, before = self.evals - before, self.evals
            while not self._over and self.evals - before < K["local"] * spent:
                if self._warm is not None and float(self._uniform().flatten()[0]) < K["keep"]:
                    self._descend(self._new(int(usual * K["lsize"]), self._best, self._warm[0] * K["heat"], self._warm[1]))
                else:
                    self._descend(self._new(int(usual * K["lsize"]), self._best, sigma * K["near"], factor))
            size = min(size * K["grow"], usual * 64)
            start = self._elsewhere()

    def _uniform(self) -> Tensor:
        return torch.special.ndtr(self._template._normal(1))

    def _elsewhere(self) -> Tensor:
        c = self._coordinates
        low = torch.maximum(c.domain.low, c.start - 2 * c.spread)
        high = torch.minimum(c.domain.high, c.start + 2 * c.spread)
        return torch.lerp(low, high, self._uniform())

    def _new(self, size, mean, sigma, factor) -> MarginOptimizer:
        groups = self._template.param_groups
        options: dict[str, Any] = {
            "seed": int(float(self._uniform().flatten()[0]) * 2**53),
            "covariance": "diagonal" if self._diagonal else "full",
        }
        if size is None:
            optimizer = OnePlusOneCMAESwM(groups, **options)
        else:
            optimizer = CMAESwM(groups, population_size=size, **options)
        optimizer._start(mean, sigma, factor)
        return optimizer

    def _descend(self, optimizer: MarginOptimizer) -> None:
        domain, size = self._coordinates.domain, optimizer._size
        n = domain.n
        window = int(K["win"] * (10 + 10 * n / size)) if size > 1 else int(K["ewin"] * (5 * n + 20))
        leaders: list[float] = []
        while not self._over:
            optimizer.ask()
            if K["comp"] and size > 1:
                st, pe = optimizer._state, optimizer._pending
                v = st.mean + st.sigma * (pe.z @ st.factor)
                d = (domain.discrete & (st.sigma * st.deviations > K["comp"]))[0, 0]; cc = ~domain.discrete[0, 0]
                if d.any():
                    F = st.factor[0]
                    B = torch.linalg.lstsq(F[:, d], F[:, cc]).solution
                    xx = pe.x.clone()
                    xx[0][:, cc] += (xx - v)[0][:, d] @ B
                    optimizer._pending = pe._replace(x=xx.clamp(domain.low, domain.high))
            x = optimizer.ask()[: self._budget - self.evals]
            with torch.no_grad():
                values = as_values(self._fn(x.clone()), x.device, "fn's result")
            if values.shape != (len(x),):
                raise ValueError(f"fn must return shape ({len(x)},), got {tuple(values.shape)}")
            self.evals += len(x)
            least, index = values.nan_to_num(math.inf, math.inf, -math.inf).min(0)
            leader = least.item()
            if leader < self.value:
                self.x, self.value = x[index], leader
                self._best = optimizer._pending.x[:, index, None].clone()
            if self._over:
                return
            optimizer.tell(values)
            state = optimizer._state
            if size > 1:
                free = int((domain.discrete & (state.sigma * state.deviations > 0.3)).sum())
                if free >= K["frozen"] * domain.n_discrete:
                    self._warm = state.sigma, state.factor
                if K["hand"] and bool(((state.sigma * state.deviations < K["hand"]) | ~domain.discrete | domain.two_valued).all()):
                    return self._descend(self._new(None, state.best, state.sigma, state.factor))
            leaders.append(min(leader, leaders[-1]) if size == 1 and leaders else leader)
            if len(leaders) >= window and len(leaders) % 2 == 0:
                recent = sorted(leaders[-window:])
                scatter = recent[-1 if size == 1 else len(recent) * 3 // 4] - recent[0]
                if scatter <= max(K["flat"] * (recent[0] - self.value), 1e-12 * abs(recent[0])):
                    return
                if len(leaders) % 16 == 0 and optimizer.stop_reason():
                    return
