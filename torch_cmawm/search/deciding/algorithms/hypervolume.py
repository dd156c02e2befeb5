"""Expected hypervolume improvement, the acquisition function for several objectives."""

import moocore
import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from torch_cmawm.search.deciding.algorithms.surrogate import Posterior
from torch_cmawm.search.deciding.algorithms.warps import is_multiplicative
from torch_cmawm.search.deciding.history import EARLY_TRIALS, HUGE, TINY, History, Rows
from torch_cmawm.space.layout import Points


class Hypervolume:
    """The reference point lies beyond the front and the early trials. Few people want a model
    that is worse than a random one, however cheap, so most trials bound the loss at the early
    trials' median. The expectation is a mean over quantiles, on a thinned front."""

    margin, bounded_share = 0.05, 0.8  # of each range, and of the trials
    widening_trials = EARLY_TRIALS  # whose costs count even over a limit, so the front can grow
    quantiles = np.append(-2.6, ndtri((np.arange(1, 16) + 0.5) / 16))  # the first is the far tail
    fantasy = 3  # the quantile, a little better than the mean, that a pending trial is given
    most_points = (64, 24, 9)  # with two, three and four objectives
    tie_break = 1e-12  # where no improvement is in sight, the least certain point goes first


def non_dominated(points: Points) -> Rows:
    return np.flatnonzero(moocore.is_nondominated(points))


class HypervolumeImprovement:
    def __init__(
        self, models: list[Posterior], history: History, seen: Rows, pending: Points, rng: Generator
    ) -> None:
        rows, self._models = history.eligible & np.isfinite(history.costs).all(1), models
        self._logarithmic = [False, *map(is_multiplicative, history.costs[rows].T)]
        values = self._scaled(np.column_stack([history.losses, history.costs]))
        early = values[rows][:EARLY_TRIALS]
        # A lucky loss would hide its neighbours, so those that the model has seen are denoised.
        values[seen, 0] = models[0].warp.back(models[0].fit.means.numpy()).clip(-HUGE, HUGE)
        least = (points := values[rows]).min(0)
        reference = np.vstack([points[non_dominated(points)], early]).max(0)
        reference[1:] = np.fmax.reduce([reference, *values[: Hypervolume.widening_trials]])[1:]
        if rng.random() < Hypervolume.bounded_share:
            reference[0] = np.median(early[:, 0])
        reference += Hypervolume.margin * (reference - least)
        # An objective that has had only one value has no range, and takes one from its size.
        reference += np.where(reference > least, 0, Hypervolume.tie_break * np.abs(least) + TINY)
        if len(pending):
            points = np.vstack([points, self._quantiles(pending)[:, Hypervolume.fantasy]])
        self._origin, self._unit = least, reference - least
        self._region = NonDominatedRegion((points - least) / self._unit, np.ones(len(least)))

    def _scaled(self, values: Points) -> Points:
        values = values.clip(-HUGE, HUGE)
        return np.where(self._logarithmic, np.log(values.clip(TINY)), values)

    def _quantiles(self, points: Points) -> Points:
        """Of shape (points, quantiles, objectives)."""
        values = [each.quantiles(points, Hypervolume.quantiles) for each in self._models]
        return self._scaled(np.stack(values, -1))

    def __call__(self, points: Points) -> Points:
        samples = ((self._quantiles(points) - self._origin) / self._unit).clip(-1, 2)
        gain = self._region.expected_improvement(list(np.moveaxis(samples, -1, 0)))
        return np.log((gain + Hypervolume.tie_break * np.ptp(samples, axis=1).sum(1)).clip(TINY))


class NonDominatedRegion:
    """A box decomposition of what lies below `reference` and is dominated by no point."""

    def __init__(self, points: Points, reference: Points) -> None:
        front = points[non_dominated(points)]
        front = front[(front < reference).all(1)]
        most = Hypervolume.most_points[len(reference) - 2]
        while len(front) > most:  # the eighth that contributes least is dropped
            shares = moocore.hv_contributions(front, ref=reference)
            front = front[np.argsort(-shares)[: max(most, len(front) * 7 // 8)]]
        self._edges = np.vstack([np.sort(front, axis=0), reference]).T
        # In each cell of the other objectives, the rank of the least last loss that reaches it.
        ranks = front.argsort(0, kind="stable").argsort(0)
        self._heights = np.full([len(front) + 1] * (len(reference) - 1), len(front))
        np.minimum.at(self._heights, tuple(ranks.T[:-1] + 1), ranks.T[-1])
        for axis in range(self._heights.ndim):
            self._heights = np.minimum.accumulate(self._heights, axis)

    def expected_improvement(self, samples: list[Points]) -> Points:
        """From each objective's quantiles, of shape (candidates, quantiles). The objectives'
        models are independent, so each box contributes a product of one term for each."""
        pairs = zip(self._edges, samples, strict=True)
        below = [np.maximum(edges - each[..., None], 0).mean(1) for edges, each in pairs]
        gain = below[-1][:, self._heights]
        for each in below[:-1]:
            gain = np.einsum("ci...,ci->c...", gain, np.diff(each, prepend=0))
        return np.asarray(gain)
