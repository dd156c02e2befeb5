"""A small Gaussian process that ranks proposals. Its gradients are worked out by hand, because
autograd would cost more than all the rest of a trial."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cmawm.space.layout import Layout, Points

_BUMPS = np.linspace(-0.5, 0.5, 4)  # where the basis functions of an ordered dimension lie
_BUMP_WIDTH = 0.55
OVERCONFIDENCE = 1.2  # fitted to few data, the process is too sure of itself


class Fit(NamedTuple):
    """A process conditioned on data."""

    features: Tensor
    bumps: Tensor
    root: Tensor  # the Cholesky factor of the kernel matrix
    weights: Tensor
    fitted: Tensor  # the posterior mean at the data


class Surrogate:
    """The kernel is the sum of three, whose weights are learnt:

    - a Matérn 5/2 with a length scale for each dimension;
    - one for each dimension alone, which carries a setting's effect to places far from the data;
    - one for each set of dimensions with the same range or options, such as the blocks of a
      `Repeat`: an operation that does well in one block is likely to in the next.

    Options are equally far apart. An inactive dimension sits at the centre of its range, so two
    candidates that both lack it do not differ there.
    """

    def __init__(self, layout: Layout) -> None:
        n = len(layout)
        self._ordered = np.flatnonzero(~layout.unordered)
        counts = layout.width[layout.unordered].astype(int)
        self._option_owner = np.repeat(np.flatnonzero(layout.unordered), counts)
        self._option = np.concatenate([np.arange(0), *map(np.arange, counts)])
        self._owner = torch.from_numpy(np.concatenate([self._ordered, self._option_owner]))
        owners = np.concatenate([np.repeat(self._ordered, len(_BUMPS)), self._option_owner])
        # For each set of like dimensions, a row of basis-function columns for each member.
        self._alike = [np.stack([np.flatnonzero(owners == i) for i in s]) for s in _alike(layout)]
        shared = [np.full(columns.shape[1], n + i) for i, columns in enumerate(self._alike)]
        self._bump_owner = n + torch.from_numpy(np.concatenate([owners, *shared]))
        # The logarithms of the hyperparameters have normal priors: (median, spread) of each.
        priors = [
            *(((0.5 if choice else 0.35) * n**0.5, 0.7) for choice in layout.unordered),  # lengths
            *[(2.5 / n, 1.0)] * n,  # the variance of each dimension's own kernel
            *[(3.5 / n, 1.5)] * len(self._alike),  # of each set's
            (2.5, 1.0),  # of the Matérn kernel
            (0.004, 1.5),  # of the noise
        ]
        medians, spreads = torch.tensor(priors, dtype=torch.float64, device="cpu").T
        self._prior, self._precision = medians.log(), spreads**-2
        self._logs, self._squares = self._prior.clone(), torch.ones_like(self._prior)

    def focus(self, low: Points, high: Points) -> None:
        """Stretches a region to the unit cube, so the same priors serve a converging search.
        It comes before any fit."""
        self._centre = ((low + high) / 2)[self._ordered]
        self._zoom = 1 / (high - low)[self._ordered]

    def _encode(self, points: Points) -> tuple[Tensor, Tensor]:
        """Scaled features, for distances, and basis functions, for the additive kernels."""
        ordered = ((points[:, self._ordered] - self._centre) * self._zoom).clip(-3, 3)
        options = points[:, self._option_owner] == self._option
        # An inactive dimension is put far from every basis function.
        inactive = np.isnan(ordered)
        gaps = torch.from_numpy(np.where(inactive, 9.0, ordered)[..., None] - _BUMPS)
        curves = gaps.square_().mul_(-0.5 / _BUMP_WIDTH**2).clamp_(min=-30).exp_().flatten(1)
        bumps = np.hstack([curves.numpy(), options])
        bumps = np.hstack([bumps, *(bumps[:, columns].sum(1) for columns in self._alike)])
        features = np.hstack([np.where(inactive, 0.0, ordered), options * math.sqrt(0.5)])
        values = self._logs.exp()
        return (
            torch.from_numpy(features).div_(values.take(self._owner)),
            torch.from_numpy(bumps).mul_(values.sqrt_().take(self._bump_owner)),
        )

    def _matern(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel, and (1 + r) e^-r times its variance, from which its gradient follows."""
        squares = torch.addmm(second.square().sum(1), first, second.T, beta=5, alpha=-10)
        squares.add_(first.square().sum(1, keepdim=True), alpha=5).clamp_(0, 900)
        r = squares.sqrt()
        decay = torch.sub(self._logs[-2], r).exp_()
        slope = r.add_(1).mul_(decay)
        return torch.addcmul(slope, squares, decay, value=1 / 3, out=squares), slope

    def _condition(
        self, points: Points, targets: Points, doubts: Points
    ) -> tuple[Fit, Tensor, Tensor]:
        """`doubts` are variances that come on top of the noise."""
        features, bumps = self._encode(points)
        matern, slope = self._matern(features, features)
        noise = torch.from_numpy(doubts + (self.noise + 1e-6))
        matrix = torch.addmm(matern, bumps, bumps.T)
        for _ in range(15):
            matrix.diagonal().add_(noise)
            root, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                break
            noise *= 10
        values = torch.from_numpy(targets)
        weights = torch.cholesky_solve(values[:, None], root)[:, 0]
        return Fit(features, bumps, root, weights, values - noise * weights), matern, slope

    def fit(self, points: Points, targets: Points, doubts: Points) -> Fit:
        return self._condition(points, targets, doubts)[0]

    def learn(self, points: Points, targets: Points, doubts: Points, steps: int) -> Fit:
        """`fit`, after some steps up the posterior of the hyperparameters, each shorter than the
        last. They go on from where the last trial left them."""
        for step in range(steps):
            gradient = self._gradient(*self._condition(points, targets, doubts))
            self._squares = torch.lerp(self._squares, gradient.square(), 0.3)
            length = 0.25 * (1 - step / (steps + 1))
            logs = torch.addcdiv(self._logs, gradient, self._squares.sqrt().add_(0.3), value=length)
            self._logs = logs.clamp_(self._prior - 9, self._prior + 5)
        return self.fit(points, targets, doubts)

    @property
    def noise(self) -> float:
        return math.exp(self._logs[-1])

    def _gradient(self, fit: Fit, matern: Tensor, slope: Tensor) -> Tensor:
        # The log likelihood changes by ½ Σ (ααᵀ - K⁻¹) ∘ dK.
        outer = torch.cholesky_inverse(fit.root).addr_(
            fit.weights, fit.weights, beta=-0.5, alpha=0.5
        )
        pull, x = slope.mul_(outer), fit.features
        by_feature = (x * torch.addmm(pull.sum(1, keepdim=True) * x, pull, x, alpha=-1)).sum(0)
        gradient = (self._prior - self._logs).mul_(self._precision)
        gradient.index_add_(0, self._owner, by_feature, alpha=10 / 3)
        gradient.index_add_(0, self._bump_owner, (outer @ fit.bumps).mul_(fit.bumps).sum(0))
        gradient[-2] += matern.mul_(outer).sum()
        gradient[-1] += outer.trace() * self.noise
        return gradient

    def predict(self, fit: Fit, points: Points) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation."""
        features, bumps = self._encode(points)
        cross = self._matern(features, fit.features)[0].addmm_(bumps, fit.bumps.T)
        solved = torch.linalg.solve_triangular(fit.root.T, cross, upper=True, left=False)
        variance = (
            bumps.square_().sum(1).add_(math.exp(self._logs[-2])).sub_(solved.square_().sum(1))
        )
        return cross @ fit.weights, variance.clamp_(min=1e-12).sqrt_()

    def state(self) -> dict[str, Any]:
        return {"logs": self._logs, "squares": self._squares}

    def load(self, state: dict[str, Any]) -> None:
        self._logs, self._squares = state["logs"], state["squares"]


def _alike(layout: Layout) -> list[list[int]]:
    sets: dict[tuple[str, float], list[int]] = {}
    for index, dimension in enumerate(layout.dimensions):
        sets.setdefault((repr(dimension.spec), layout.width[index]), []).append(index)
    return [members for members in sets.values() if len(members) > 1]


def expected_improvement(mean: Tensor, deviation: Tensor, incumbent: float) -> Points:
    """Its logarithm, which still ranks proposals where the improvement itself underflows."""
    deviation = deviation * OVERCONFIDENCE
    z = (incumbent - mean).div_(deviation).clamp_(-1e4, 20)
    mills = torch.special.erfcx(z * -math.sqrt(0.5)).mul_(math.sqrt(math.pi / 2))
    gain = mills.mul_(z).add_(1).clamp_(min=1e-200).mul_(deviation)
    return gain.log_().addcmul_(z, z, value=-0.5).numpy()
