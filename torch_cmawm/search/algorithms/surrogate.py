"""A small Gaussian process that ranks proposals. Its gradients are worked out by hand, because
autograd would cost more than all the rest of a trial."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_cmawm.space.layout import Layout, Points

K = dict(ls=0.5, lsd=1.0, cat=1.5, lr=0.15, steps=1, noise=-4.0, nsd=1.5, add=0.5, asd=1.0, q=0.25, bw=0.35, mean=0.0, ssd=1.0, top=1.0, xi=0.0, pw=0.5, hier=0.0)
_BUMPS = 4


class Fit(NamedTuple):
    """A process conditioned on data."""

    features: Tensor
    bumps: Tensor
    root: Tensor  # the Cholesky factor of the kernel matrix
    weights: Tensor
    fitted: Tensor  # the posterior mean at the data


def warp(losses: Points) -> Points:
    """Standardised targets. A logarithm spreads out the good losses and tames the outliers.

    Failures count as a little worse than the worst result.
    """
    finite = np.isfinite(losses)
    ordered = np.sort(losses[finite] / 2)  # halved, so that no difference overflows
    gaps = ordered - ordered[0]
    offset = gaps[int(K["q"] * (len(gaps) - 1))] or (gaps[gaps > 0][:1].sum() or 1.0)
    targets = np.log(losses / 2 - ordered[0] + offset) - math.log(offset)
    good = np.log(gaps + offset) - math.log(offset)
    ceiling = min(good[-1], 4 * good[len(good) * 3 // 4] + 3)
    targets = np.where(finite, np.minimum(targets, ceiling), ceiling + 0.2)
    return (targets - targets.mean()) / (targets.std() or 1.0)


class Surrogate:
    """The kernel is a Matérn 5/2 with a length scale for each dimension, plus a sum of one kernel
    for each dimension, which carries what a setting does in general to places far from the data.

    Options are equally far apart. An inactive dimension sits at the centre of its range, so two
    candidates that both lack it do not differ there.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, n = layout, len(layout)
        self._ordered = np.flatnonzero(~layout.unordered)
        counts = layout.width[layout.unordered].astype(int)
        self._option_owner = np.repeat(np.flatnonzero(layout.unordered), counts)
        self._option = np.concatenate([np.arange(0), *map(np.arange, counts)])
        self._owner = torch.from_numpy(np.concatenate([self._ordered, self._option_owner]))
        bump_owner = np.concatenate([np.repeat(self._ordered, _BUMPS), self._option_owner])
        self._bump_owner = torch.from_numpy(bump_owner)
        # Logarithms of: the length scales, each additive variance, the Matérn's, the noise's.
        lengths = np.log(np.where(layout.unordered, K["cat"], 1) * K["ls"] * n ** K["pw"])
        prior = [*lengths, *[math.log(K["add"] / n)] * n, 0.0, K["noise"]]
        self._prior = torch.tensor(prior, dtype=torch.float64, device="cpu")
        spreads = [K["lsd"]] * n + [K["asd"]] * n + [K["ssd"], K["nsd"]]
        self._precision = self._prior.new_tensor(spreads) ** -2
        self._logs = self._prior.clone()
        self._squares = torch.ones_like(self._prior)
        self._centre, self._zoom = np.zeros(len(self._ordered)), np.ones(len(self._ordered))

    def focus(self, points: Points) -> None:
        """Stretches the region that the data cover, so the same priors serve a converging search."""
        unit = points[:, self._ordered] / self._layout.high[self._ordered]
        low, high = np.fmin.reduce(unit, initial=1.0), np.fmax.reduce(unit, initial=0.0)
        self._centre = (low + high) / 2
        self._zoom = 1 / np.where(high > low, np.maximum(high - low, 1e-13), 1.0)

    def _encode(self, points: Points) -> tuple[Tensor, Tensor]:
        """Scaled features, for distances, and basis functions, for the additive kernel."""
        unit = points[:, self._ordered] / self._layout.high[self._ordered]
        ordered = torch.from_numpy((unit - self._centre) * self._zoom)
        options = torch.from_numpy(points[:, self._option_owner] == self._option).double()
        places = torch.linspace(-0.5, 0.5, _BUMPS, dtype=torch.float64, device="cpu")
        bumps = (ordered[..., None] - places).square_().mul_(-0.5 / K["bw"] ** 2).clamp_(min=-30).exp_().flatten(1)
        n = len(self._layout)
        features = torch.cat((ordered.nan_to_num_(0.0), options * math.sqrt(0.5)), 1)
        bumps = torch.cat((bumps.nan_to_num_(0.0), options), 1)
        return (
            features.mul_((-self._logs[:n]).exp_()[self._owner]),
            bumps.mul_((self._logs[n : 2 * n] / 2).exp_()[self._bump_owner]),
        )

    def _matern(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel, and (1 + r) e^-r times its variance, from which its gradient follows."""
        squares = torch.addmm(second.square().sum(1), first, second.T, beta=5, alpha=-10)
        squares.add_(first.square().sum(1, keepdim=True), alpha=5).clamp_(0, 900)
        r = squares.sqrt()
        decay = torch.sub(self._logs[-2], r).exp_()
        slope = torch.addcmul(decay, r, decay)
        return torch.addcmul(slope, squares, decay, value=1 / 3), slope

    def _condition(self, points: Points, targets: Tensor) -> tuple[Fit, Tensor, Tensor]:
        features, bumps = self._encode(points)
        matern, slope = self._matern(features, features)
        noise = self._logs[-1].exp().item() + 1e-6
        matrix = torch.addmm(matern, bumps, bumps.T).add_(K["top"])
        matrix.diagonal().add_(noise)
        root, failed = torch.linalg.cholesky_ex(matrix)
        while failed:
            noise *= 10
            matrix.diagonal().add_(noise)
            root, failed = torch.linalg.cholesky_ex(matrix)
        weights = torch.cholesky_solve(targets[:, None], root)[:, 0]
        return Fit(features, bumps, root, weights, targets - noise * weights), matern, slope

    def fit(self, points: Points, targets: Points) -> Fit:
        return self._condition(points, torch.from_numpy(targets))[0]

    def learn(self, points: Points, targets: Points) -> Fit:
        """`fit`, and from its by-products the gradient that `advance` will follow."""
        fit, matern, slope = self._condition(points, torch.from_numpy(targets))
        n = len(self._layout)
        # The log likelihood changes by ½ Σ (ααᵀ - K⁻¹) ∘ dK.
        outer = torch.addr(torch.cholesky_inverse(fit.root), fit.weights, fit.weights, beta=-0.5, alpha=0.5)
        pull = outer * slope
        x = fit.features
        by_feature = (x * torch.addcmul(-(pull @ x), pull.sum(1, keepdim=True), x)).sum(0)
        gradient = (self._prior - self._logs).mul_(self._precision)
        gradient[:n].index_add_(0, self._owner, by_feature, alpha=10 / 3)
        gradient[n : 2 * n].index_add_(0, self._bump_owner, (fit.bumps * (outer @ fit.bumps)).sum(0))
        gradient[-2] += torch.vdot(outer.flatten(), matern.flatten())
        gradient[-1] += outer.trace() * self._logs[-1].exp()
        self._gradient = gradient
        return fit

    def advance(self) -> None:
        """One step up the posterior of the hyperparameters. It makes earlier fits stale."""
        self._squares = torch.lerp(self._squares, self._gradient.square(), 0.3)
        step = self._gradient / (self._squares.sqrt() + 0.3)
        self._logs = torch.add(self._logs, step, alpha=K["lr"]).clamp_(self._prior - 9, self._prior + 5)

    def predict(self, fit: Fit, points: Points) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation."""
        features, bumps = self._encode(points)
        cross = self._matern(features, fit.features)[0].addmm_(bumps, fit.bumps.T).add_(K["top"])
        solved = torch.linalg.solve_triangular(fit.root.T, cross, upper=True, left=False)
        variance = bumps.square_().sum(1).add_(self._logs[-2].exp() + K["top"]).sub_(solved.square_().sum(1))
        return cross @ fit.weights, variance.clamp_(min=1e-12).sqrt_()

    def state(self) -> dict[str, Any]:
        return {"logs": self._logs, "squares": self._squares}

    def load(self, state: dict[str, Any]) -> None:
        self._logs, self._squares = state["logs"], state["squares"]


def expected_improvement(mean: Tensor, deviation: Tensor, incumbent: float) -> Points:
    """Its logarithm, which still ranks proposals where the improvement itself underflows."""
    z = (incumbent - K["xi"] - mean) / deviation
    mills = torch.special.erfcx(z.clamp(-1e4, 20) * -math.sqrt(0.5)) * math.sqrt(math.pi / 2)
    z = z.clamp(-1e4, 20)
    return ((z * mills + 1).clamp(min=1e-300).mul_(deviation).log_() - z.square() / 2).numpy()
