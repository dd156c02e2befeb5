"""A small Gaussian process that ranks proposals. Its gradients are worked out by hand, because
autograd would cost more than all the rest of a trial."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cmawm.search.deciding.algorithms.warps import Warp
from torch_cmawm.space.layout import Box, Layout, Points


class Kernel:
    """The sum of three kernels, whose hyperparameters have log-normal priors (median, spread):

    - a Matérn 5/2 with a length scale for each dimension;
    - an additive one, which carries a parameter's effect to places far from the data;
    - a shared one for each set of dimensions with the same range, such as the blocks of a
      `Repeat`, because an operation that does well in one block is likely to in the next.
    """

    range_length, choice_length = (0.35, 0.7), (0.5, 0.7)  # the medians are times √N
    additive, shared = (2.5, 1.0), (3.5, 1.5)  # variances, whose medians are divided by N
    matern, noise = (2.5, 1.0), (0.004, 1.5)  # variances
    centres, width = np.linspace(-0.5, 0.5, 4), 0.55  # of the additive kernel's basis functions
    farthest, inactive = 3, 9.0  # where a distant trial is put, and an inactive dimension
    jitter, jitter_growth, attempts = 1e-6, 10, 15  # until the Cholesky factorisation succeeds


class Fitting:
    """RMSProp on the log posterior. Each trial takes a few steps, from where the last one ended."""

    rate, smoothing, epsilon = 0.25, 0.3, 0.3
    below, above = 9, 5  # how far the logarithm of a hyperparameter may move from its prior


class Fit(NamedTuple):
    """A process conditioned on data."""

    features: Tensor
    basis: Tensor
    root: Tensor  # the Cholesky factor of the kernel matrix
    weights: Tensor
    means: Tensor  # the posterior mean at the data


class Surrogate:
    """Options are one-hot. In the Matérn kernel an inactive dimension sits at the centre of its
    range, so two candidates that both lack it do not differ there."""

    def __init__(self, layout: Layout) -> None:
        n = len(layout)
        self._ordered = np.flatnonzero(~layout.unordered)
        counts = layout.width[layout.unordered].astype(int)
        self._option_owner = np.repeat(np.flatnonzero(layout.unordered), counts)
        self._option = np.concatenate([np.arange(0), *map(np.arange, counts)])
        self._owner = torch.from_numpy(np.concatenate([self._ordered, self._option_owner]))
        owners = np.concatenate([np.repeat(self._ordered, len(Kernel.centres)), self._option_owner])
        # For each set of like dimensions, a row of basis-function columns for each member.
        self._alike = [np.stack([np.flatnonzero(owners == i) for i in s]) for s in layout.alike]
        shared = [np.full(columns.shape[1], n + i) for i, columns in enumerate(self._alike)]
        self._basis_owner = n + torch.from_numpy(np.concatenate([owners, *shared]))
        lengths = np.where(layout.unordered[:, None], Kernel.choice_length, Kernel.range_length)
        variances = [Kernel.additive] * n + [Kernel.shared] * len(self._alike)
        scaled = lengths * [n**0.5, 1], np.divide(variances, [n, 1])
        medians, spreads = torch.from_numpy(np.vstack([*scaled, Kernel.matern, Kernel.noise])).T
        self._prior, self._precision = medians.log(), spreads**-2
        self._logs, self._squares = self._prior.clone(), torch.ones_like(self._prior)
        self.focus(layout.box)

    def focus(self, region: Box) -> None:
        """Stretches a region to the unit cube, so the same priors serve a converging search."""
        self._centre = ((region.low + region.high) / 2)[self._ordered]
        self._zoom = 1 / (region.high - region.low)[self._ordered]

    def _encode(self, points: Points) -> tuple[Tensor, Tensor]:
        """Scaled features, for distances, and basis functions, for the additive kernels."""
        ordered = (points[:, self._ordered] - self._centre) * self._zoom
        ordered, inactive = ordered.clip(-Kernel.farthest, Kernel.farthest), np.isnan(ordered)
        options = points[:, self._option_owner] == self._option
        places = np.where(inactive, Kernel.inactive, ordered)
        gaps = torch.from_numpy(places[..., None] - Kernel.centres)
        curves = gaps.square_().mul_(-0.5 / Kernel.width**2).clamp_(min=-30).exp_().flatten(1)
        basis = np.hstack([curves.numpy(), options])
        basis = np.hstack([basis, *(basis[:, columns].sum(1) for columns in self._alike)])
        features = np.hstack([np.where(inactive, 0.0, ordered), options * math.sqrt(0.5)])
        values = self._logs.exp()
        scaled = torch.from_numpy(features).div_(values.take(self._owner))
        return scaled, torch.from_numpy(basis).mul_(values.sqrt_().take(self._basis_owner))

    def _matern(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel, and (1 + r) e^-r times its variance, from which its gradient follows."""
        squares = torch.addmm(second.square().sum(1), first, second.T, beta=5, alpha=-10)
        squares.add_(first.square().sum(1, keepdim=True), alpha=5).clamp_(0, 900)
        r = squares.sqrt()
        decay = torch.sub(self._logs[-2], r).exp_()
        slope = r.add_(1).mul_(decay)
        return torch.addcmul(slope, squares, decay, value=1 / 3, out=squares), slope

    def _condition(self, x: Points, y: Points, variances: Any) -> tuple[Fit, Tensor, Tensor]:
        """`variances` are observation variances, which come on top of the learnt noise."""
        features, basis = self._encode(x)
        matern, slope = self._matern(features, features)
        noise = torch.from_numpy(np.full(len(x), variances + (self.noise + Kernel.jitter)))
        matrix = torch.addmm(matern, basis, basis.T)
        for _ in range(Kernel.attempts):
            matrix.diagonal().add_(noise)
            root, failed = torch.linalg.cholesky_ex(matrix)
            if not failed:
                break
            noise *= Kernel.jitter_growth
        values = torch.from_numpy(y)
        weights = torch.cholesky_solve(values[:, None], root)[:, 0]
        return Fit(features, basis, root, weights, values - noise * weights), matern, slope

    def fit(self, points: Points, targets: Points, variances: Any = 0.0) -> Fit:
        return self._condition(points, targets, variances)[0]

    def learn(self, points: Points, targets: Points, steps: int, variances: Any = 0.0) -> Fit:
        """`fit`, after some steps on the hyperparameters, each shorter than the last."""
        for step in range(steps):
            gradient = self._gradient(*self._condition(points, targets, variances))
            self._squares = torch.lerp(self._squares, gradient.square(), Fitting.smoothing)
            rate, scale = Fitting.rate * (1 - step / (steps + 1)), self._squares.sqrt()
            logs = torch.addcdiv(self._logs, gradient, scale.add_(Fitting.epsilon), value=rate)
            self._logs = logs.clamp_(self._prior - Fitting.below, self._prior + Fitting.above)
        return self.fit(points, targets, variances)

    @property
    def noise(self) -> float:
        return math.exp(self._logs[-1])

    def _gradient(self, fit: Fit, matern: Tensor, slope: Tensor) -> Tensor:
        # The log likelihood changes by ½ Σ (ααᵀ - K⁻¹) ∘ dK.
        outer = torch.cholesky_inverse(fit.root)
        outer.addr_(fit.weights, fit.weights, beta=-0.5, alpha=0.5)
        pull, x = slope.mul_(outer), fit.features
        by_feature = (x * torch.addmm(pull.sum(1, keepdim=True) * x, pull, x, alpha=-1)).sum(0)
        gradient = (self._prior - self._logs).mul_(self._precision)
        gradient.index_add_(0, self._owner, by_feature, alpha=10 / 3)
        gradient.index_add_(0, self._basis_owner, (outer @ fit.basis).mul_(fit.basis).sum(0))
        gradient[-2] += matern.mul_(outer).sum()
        gradient[-1] += outer.trace() * self.noise
        return gradient

    def predict(self, fit: Fit, points: Points) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation."""
        features, basis = self._encode(points)
        cross = self._matern(features, fit.features)[0].addmm_(basis, fit.basis.T)
        solved = torch.linalg.solve_triangular(fit.root.T, cross, upper=True, left=False)
        variance = basis.square_().sum(1).add_(math.exp(self._logs[-2]))
        variance -= solved.square_().sum(1)
        return cross @ fit.weights, variance.clamp_(min=1e-12).sqrt_()

    def state(self) -> dict[str, Any]:
        return {"logs": self._logs, "squares": self._squares}

    def load(self, state: dict[str, Any]) -> None:
        self._logs, self._squares = state["logs"], state["squares"]


class Posterior(NamedTuple):
    """Of one metric."""

    model: Surrogate
    warp: Warp
    fit: Fit

    def predict(self, points: Points) -> tuple[Tensor, Tensor]:
        return self.model.predict(self.fit, points)

    def quantiles(self, points: Points, normal_quantiles: Points) -> Points:
        """In the metric's own units."""
        mean, deviation = (each.numpy()[:, None] for each in self.predict(points))
        return self.warp.back(mean + deviation * normal_quantiles)
