"""The acquisition function: expected improvement, times the probability of keeping the limits."""

import math

import numpy as np
import torch
from numpy.random import Generator
from scipy.special import log_ndtr, ndtr

from torch_cmawm.search.deciding.algorithms.hypervolume import HypervolumeImprovement
from torch_cmawm.search.deciding.algorithms.surrogate import Posterior, Surrogate
from torch_cmawm.search.deciding.algorithms.warps import LogWarping, Warp
from torch_cmawm.search.deciding.history import History, Rows
from torch_cmawm.space.layout import Points


class Improvement:
    """A process that is fitted to few data is too sure of itself, so its variance is inflated.
    Pending trials are fantasised to bring no improvement, so that the next one goes elsewhere."""

    inflation = 1.2  # of the standard deviation
    fantasises = True
    fit_steps, other_fit_steps = 4, 2  # for each trial, on the loss and on each other metric


class CostAwareness:
    """Under a pruner a poor candidate is cheap, and a safe small gain takes a full training. So
    the expected improvement is divided by the expected cost."""

    near_miss = 0.3  # a trial that ends within so much of the best target is seldom pruned
    least_cost = 0.02  # as a share of a full training


class Acquisition:
    """`models` are for the loss, then each cost, then each constraint. They are fitted to `rows`.
    `share` is the part of a full training that a hopeless candidate takes."""

    def __init__(
        self, models: list[Surrogate], history: History, rows: Rows, share: float, random: Generator
    ) -> None:
        self._least_cost, cost_count = share, history.costs.shape[1]
        columns = zip(models[1:], [*history.costs.T, *history.constraints.T], strict=True)
        others = [_fit_metric(model, history.points[rows], each[rows]) for model, each in columns]
        costs = [each for each in others[:cost_count] if each is not None]
        limits = zip(others[cost_count:], history.upper_bounds, strict=True)
        self._limits = [(each, each.warp.bound(top)) for each, top in limits if each is not None]
        self._loss: Posterior | None = None
        self._hypervolume: HypervolumeImprovement | None = None

        losses, eligible = history.losses, history.eligible
        # A trial that was over a limit before training has no loss, but it is no failure.
        done = rows[~(np.isnan(losses) | (np.isinf(losses) & history.over_limit))[rows]]
        if np.isfinite(losses[done]).sum() < 2 or not eligible[done].any():
            return
        model, points = models[0], history.points[done]
        best = -math.inf if cost_count else losses[done][eligible[done]].min()
        quantile = LogWarping.front_quantile if cost_count else LogWarping.quantile
        warp = Warp.for_losses(losses[done], quantile, best)
        fit = model.learn(points, targets := warp(losses[done]), Improvement.fit_steps)
        self._loss = Posterior(model, warp, fit)
        self._best = fit.means.numpy()[eligible[done]].min()  # a lucky value counts for less
        pending = history.points[rows[np.isnan(losses[rows])]]
        if 0 < cost_count == len(costs) and np.isfinite(history.costs[eligible]).all(1).any():
            objectives = [self._loss, *costs]
            self._hypervolume = HypervolumeImprovement(objectives, history, done, pending, random)
        elif len(pending) and Improvement.fantasises:
            fantasies = np.maximum(model.predict(fit, pending)[0].numpy(), self._best)
            fit = model.fit(np.vstack([points, pending]), np.append(targets, fantasies))
            self._loss = Posterior(model, warp, fit)

    def __call__(self, points: Points) -> Points:
        """The logarithm of the acquisition function."""
        scores = np.zeros(len(points))
        if self._hypervolume is not None:
            scores = self._hypervolume(points)
        elif self._loss is not None:
            mean, deviation = self._loss.predict(points)
            deviation *= Improvement.inflation
            scores = _log_expected_improvement(self._best - mean, deviation)
            if self._least_cost < 1:
                z = (self._best + CostAwareness.near_miss - mean) / deviation
                scores -= np.log(self._least_cost + (1 - self._least_cost) * ndtr(z.numpy()))
        return scores + self.log_feasibility(points)

    def log_feasibility(self, points: Points) -> Points:
        """The logarithm of the probability that each point keeps all measured limits."""
        total = np.zeros(len(points))
        for posterior, upper_bound in self._limits:
            mean, deviation = posterior.predict(points)
            total += log_ndtr(((upper_bound - mean) / deviation).numpy())
        return total


def _fit_metric(model: Surrogate, points: Points, values: Points) -> Posterior | None:
    """For a cost or a constraint. It is `None` until two values are known."""
    if (known := np.isfinite(values)).sum() < 2:
        return None
    warp, steps = Warp.for_costs(values[known]), Improvement.other_fit_steps
    return Posterior(model, warp, model.learn(points[known], warp(values[known]), steps))


def _log_expected_improvement(lead: torch.Tensor, deviation: torch.Tensor) -> Points:
    """LogEI, which still ranks proposals where the improvement underflows. The clamps keep the
    Mills ratio within float64."""
    z = lead.div_(deviation).clamp_(-1e4, 20)
    mills = torch.special.erfcx(z * -math.sqrt(0.5)).mul_(math.sqrt(math.pi / 2))
    scaled = mills.mul_(z).add_(1).clamp_(min=1e-200).mul_(deviation)
    return scaled.log_().addcmul_(z, z, value=-0.5).numpy()
