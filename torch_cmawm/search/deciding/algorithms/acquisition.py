"""The acquisition function: expected improvement, times the probability of keeping the limits."""

import math
from typing import Any

import numpy as np
import torch

from torch_cmawm.search.deciding.algorithms.surrogate import Posterior, Surrogate
from torch_cmawm.search.deciding.algorithms.warps import LogWarping, Warp
from torch_cmawm.search.deciding.history import History, Mask, Rows
from torch_cmawm.space.layout import Points


class Improvement:
    """A process that is fitted to few data is too sure of itself, so its variance is inflated.
    Pending trials are fantasised to bring no improvement, so that the next one goes elsewhere."""

    inflation = 1.2  # of the standard deviation
    leaders = 6  # the best trials by posterior mean, from which proposals start
    fit_steps, other_fit_steps = 4, 2  # for each trial, on the loss and on each other metric


class PrunedTrials:
    """A pruned trial's loss is a forecast, so it gets observation variance. Under a pruner a poor
    candidate is also cheap, so the acquisition function is divided by the expected cost."""

    variance = 0.5  # of a forecast that is as good as the mean
    least_variance = 0.05  # of one that is far behind, and so is poor whatever its error
    explored = 0.05  # the share of that variance which still counts as unexplored
    near_miss = 0.3  # a trial that ends within so many deviations of the best is seldom pruned
    least_cost = 0.02  # as a share of a full training


class Acquisition:
    """`models` are for the loss, then each cost, then each constraint. They are fitted to `rows`.
    `least_cost` is the share of a full training that a hopeless candidate takes."""

    def __init__(
        self,
        models: list[Surrogate],
        history: History,
        rows: Rows,
        random: np.random.Generator,
        least_cost: float,
    ) -> None:
        self._least_cost, cost_count = least_cost, history.costs.shape[1]
        columns = zip(models[1:], [*history.costs.T, *history.constraints.T], strict=True)
        others = [_fit_metric(model, history.points[rows], each[rows]) for model, each in columns]
        costs = [each for each in others[:cost_count] if each is not None]
        limits = zip(others[cost_count:], history.upper_bounds, strict=True)
        self._limits = [(each, each.warp.bound(top)) for each, top in limits if each is not None]
        self._loss: Posterior | None = None
        self._hypervolume: Any = None
        self._means = np.full(len(history), np.inf)  # the posterior mean at each eligible trial
        self.leaders = _least_violation(history, rows)

        losses, eligible = history.losses, history.eligible
        # A trial that was over a limit before training has no loss, but it is no failure.
        done = rows[~(np.isnan(losses) | (np.isinf(losses) & history.over_limit))[rows]]
        if np.isfinite(losses[done]).sum() < 2 or not eligible[done].any():
            return
        if cost_count:
            warp = Warp.for_losses(losses[done], LogWarping.front_quantile)
        else:
            best = losses[done][eligible[done]].min()
            warp = Warp.for_losses(losses[done], LogWarping.quantile, best)
        model, points, targets = models[0], history.points[done], warp(losses[done])
        variances = (PrunedTrials.variance * (1 - targets)).clip(PrunedTrials.least_variance, 1)
        variances *= history.pruned[done]
        fit = model.learn(points, targets, variances, Improvement.fit_steps)
        self._means[done] = np.where(eligible[done], fit.means.numpy(), np.inf)
        count = min(Improvement.leaders, eligible[done].sum())
        self.leaders = np.argsort(self._means, kind="stable")[:count]
        self._loss = Posterior(model, warp, fit)
        pending = history.points[rows[np.isnan(losses[rows])]]
        if cost_count and len(costs) == cost_count:
            from torch_cmawm.search.deciding.algorithms.hypervolume import HypervolumeImprovement

            if (eligible & np.isfinite(history.costs).all(1)).any():
                objectives = [self._loss, *costs]
                self._hypervolume = HypervolumeImprovement(
                    objectives, history, done, pending, random
                )
                self.leaders = self._hypervolume.front
            return
        if len(pending):
            fantasies = np.maximum(model.predict(fit, pending)[0].numpy(), self._means.min())
            points, targets = np.vstack([points, pending]), np.append(targets, fantasies)
            variances = np.append(variances, np.zeros(len(pending)))
            fit = model.fit(points, targets, variances)
        if variances.any():
            explored = model.fit(points, targets, variances * PrunedTrials.explored)
            fit = fit._replace(root=explored.root)
        self._loss = Posterior(model, warp, fit)

    def best_among(self, chosen: Mask) -> float:
        """The least posterior mean of these trials, or the prior mean if none is eligible."""
        return float(np.nan_to_num(self._means[chosen].min(initial=np.inf), posinf=0.0))

    def __call__(self, points: Points, incumbent: float | None = None) -> Points:
        """The logarithm of the acquisition function. The incumbent is the best, by default."""
        scores = np.zeros(len(points))
        if self._hypervolume is not None:
            scores = self._hypervolume(points)
        elif self._loss is not None:
            best = self._means.min() if incumbent is None else incumbent
            mean, deviation = self._loss.predict(points)
            deviation *= Improvement.inflation
            scores = _log_expected_improvement(best - mean, deviation)
            if incumbent is None and self._least_cost < 1:
                survival = torch.special.ndtr((best + PrunedTrials.near_miss - mean) / deviation)
                scores -= np.log(self._least_cost + (1 - self._least_cost) * survival.numpy())
        return scores + self.log_feasibility(points)

    def log_feasibility(self, points: Points) -> Points:
        """The logarithm of the probability that each point keeps all measured limits."""
        total = np.zeros(len(points))
        for posterior, upper_bound in self._limits:
            mean, deviation = posterior.predict(points)
            total += torch.special.log_ndtr((upper_bound - mean) / deviation).numpy()
        return total


def _fit_metric(model: Surrogate, points: Points, values: Points) -> Posterior | None:
    """For a cost or a constraint. It is `None` until two values are known."""
    points, values = points[known := np.isfinite(values)], values[known]
    if len(values) < 2:
        return None
    warp, steps = Warp.for_costs(values), Improvement.other_fit_steps
    return Posterior(model, warp, model.learn(points, warp(values), np.zeros(len(values)), steps))


def _least_violation(history: History, rows: Rows) -> Rows:
    """The leaders, as long as no trial is within the limits."""
    excess = (history.constraints[rows] - history.upper_bounds).clip(0)
    # A limit of zero has no scale of its own, so the largest excess gives it one.
    largest = np.fmax.reduce(excess, initial=np.finfo(float).tiny)
    excess /= np.where(history.upper_bounds == 0, largest, np.abs(history.upper_bounds))
    order = np.lexsort([~np.isfinite(history.losses[rows]), excess.sum(1)])
    return rows[order[: Improvement.leaders]]


def _log_expected_improvement(lead: torch.Tensor, deviation: torch.Tensor) -> Points:
    """LogEI, which still ranks proposals where the improvement underflows. The clamps keep the
    Mills ratio within float64."""
    z = lead.div_(deviation).clamp_(-1e4, 20)
    mills = torch.special.erfcx(z * -math.sqrt(0.5)).mul_(math.sqrt(math.pi / 2))
    scaled = mills.mul_(z).add_(1).clamp_(min=1e-200).mul_(deviation)
    return scaled.log_().addcmul_(z, z, value=-0.5).numpy()
