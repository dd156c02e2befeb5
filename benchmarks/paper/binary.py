"""The paper's three binary baselines, batched behind the same `ask` and `tell` as ours.

Learning rates, margins and the mutation rate are all 1/N, as in the paper.
"""

import math

import torch
from torch import Tensor

from benchmarks.paper.problems import Problem


class Bernoulli:
    """The compact GA (Harik et al. 1999) with two samples, or PBIL (Baluja 1994) with λ.

    The chances move towards the better of two samples and away from the worse, or towards the
    mean of the best quarter. The paper does not say how many samples its PBIL selects.
    """

    def __init__(self, problem: Problem, size: int) -> None:
        self._random = torch.Generator().manual_seed(problem.seed)
        self._chances = torch.full((problem.runs, 1, problem.n), 0.5, dtype=torch.float64)
        best = (torch.arange(size) < size / 4).double()
        self._weights = 2 * best - 1 if size == 2 else best / best.sum()

    def ask(self) -> Tensor:
        runs, _, n = self._chances.shape
        draws = torch.rand(runs, len(self._weights), n, generator=self._random)
        self._x = (draws < self._chances).double()
        return self._x

    def tell(self, values: Tensor) -> None:
        rate = 1 / self._x.shape[-1]
        weights = self._weights[values.argsort().argsort()]
        pull = weights[:, None] @ (self._x - self._chances)
        self._chances = (self._chances + rate * pull).clamp(rate, 1 - rate)


class OnePlusOneEA:
    def __init__(self, problem: Problem) -> None:
        self._random = torch.Generator().manual_seed(problem.seed)
        self.best_x = torch.randint(2, (problem.runs, problem.n), generator=self._random).double()
        self.best_value = torch.full((problem.runs,), math.inf, dtype=torch.float64)

    def ask(self) -> Tensor:
        flips = torch.rand(self.best_x.shape, generator=self._random) < 1 / self.best_x.shape[-1]
        self._x = torch.where(flips, 1 - self.best_x, self.best_x)
        return self._x[:, None]

    def tell(self, values: Tensor) -> None:
        self.best_x = torch.where(values <= self.best_value[:, None], self._x, self.best_x)
        self.best_value = torch.minimum(values[:, 0], self.best_value)


BASELINES = {
    "cGA": lambda problem: Bernoulli(problem, 2),
    "PBIL": lambda problem: Bernoulli(problem, 4 + int(3 * math.log(problem.n))),
    "(1+1)-EA": OnePlusOneEA,
}
