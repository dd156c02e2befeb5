"""`noisy=True`: estimates which candidate is really best, and picks those to train again."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr

from torch_cmawm.search.deciding.algorithms import small_tensors
from torch_cmawm.search.deciding.algorithms.surrogate import Surrogate
from torch_cmawm.search.deciding.algorithms.warps import Warp
from torch_cmawm.search.deciding.history import EARLY_TRIALS, HUGE, TINY, History, Mask
from torch_cmawm.space.layout import Key, Layout, Points


class Pooling:
    """A Gaussian process shrinks each candidate's mean towards those of its neighbours, so one
    lucky run counts for less. Repeats give the observation variance."""

    candidates, spare = 100, 20  # the best so many are modelled, and a few more within the limits
    least_candidates = 3
    warp_quantile, noise_quantile = 0.4, 0.05  # of the means: for the offset, and for variances
    fit_steps = 2  # on the hyperparameters, after each trial


class Repeats:
    """The knowledge gradient picks the candidate to train again. Early in a search a new
    candidate gains more than a repeat, so the share of repeats starts small."""

    schedule = ((12, 0.035), (40, 0.35))  # from this trial on, this much more of them are repeats
    candidates = 30  # the best so many are considered
    least_gain = 0.002  # for which a repeat is made, as a share of the noise
    to_know_the_noise = 6  # repeats, before which the noise is not taken to be small
    agreeing = 4  # repeats that must agree for the objective to count as free of noise
    most_runs = 10  # of a leader that has no rival, or is only checked for bad runs


class BadRuns:
    """A bad run failed, diverged or broke a limit. It would swamp a mean, so it is left out, and
    the candidate is ranked with a penalty for its share of bad runs."""

    divergence = 10  # times as far behind the early trials' median as the best is ahead of it
    prior_runs = 2  # the weight of the overall share of bad runs, beside a candidate's own
    few_runs = 3  # a leader with no more is trained again, if any candidate has had a bad run
    margin = 1.3  # standard errors, by which the leader should be within a noisy limit


class Estimate(NamedTuple):
    key: Key
    runs: list[int]  # its complete trials that are not bad runs
    mean: float  # of its true loss
    error: float
    bad_runs: int
    rank: tuple[bool, float]  # whether it is unreliable, and its mean with the penalty


class Ranking(NamedTuple):
    estimates: list[Estimate]  # best first
    noise: float  # the standard deviation of one run
    repeats: int


class Race:
    @small_tensors()
    def __init__(self, layout: Layout) -> None:
        self.model = Surrogate(layout) if len(layout) else None

    @small_tensors()
    def rank(self, history: History, fit_steps: int = 0) -> Ranking:
        """`fit_steps` move the hyperparameters, which are all that the race remembers."""
        is_usual = _not_diverged(history.losses)
        runs, is_good = _by_candidate(history, is_usual), history.complete & ~history.over_limit
        values = {key: history.losses[rows].clip(-HUGE, HUGE) for key, rows in runs.items()}
        keys = sorted(runs, key=lambda key: values[key].min())
        spare = [key for key in keys[Pooling.candidates :] if is_good[runs[key]].any()]
        if not (keys := keys[: Pooling.candidates] + spare[: Pooling.spare]):
            return Ranking([], 0.0, 0)
        counts = np.array([len(runs[key]) for key in keys])
        means = np.array([values[k][0] + (values[k] - values[k][0]).mean() for k in keys])
        squares = sum(float(np.square(values[k] - means[i]).sum()) for i, k in enumerate(keys))
        repeats = int(counts.sum()) - len(keys)
        noise = math.sqrt(squares / repeats) if repeats else math.inf
        errors = noise / np.sqrt(counts)
        # A bad run costs as much as a typical candidate lies behind the best.
        scale = float(np.median(history.losses[is_usual][:EARLY_TRIALS]) - means.min())
        if self.model is not None and len(keys) >= Pooling.least_candidates and noise > 0:
            data = history.points[[runs[key][0] for key in keys]], means, counts, squares
            means, errors, noise = _pooled(self.model, *data, fit_steps)
        ended = Counter(history.key_of[n] for n in np.flatnonzero(~np.isnan(history.losses)))
        good = {key: own for key in keys if (own := [n for n in runs[key] if is_good[n]])}
        bad = {key: ended[key] - len(own) for key, own in good.items()}
        # Each of these is here because of one good run, so that run is no evidence.
        overall = sum(bad.values()) / max(sum(ended[key] - 1 for key in good), 1)
        estimates, prior = [], BadRuns.prior_runs
        for key, mean, error in zip(keys, means.tolist(), errors.tolist(), strict=True):
            if key in good:
                penalty = (bad[key] + prior * overall) / (ended[key] - 1 + prior) * max(scale, 0)
                measured = history.constraints[runs[key]]
                is_over = bad[key] and (measured.mean(0) > history.upper_bounds).any()
                rank = bool(is_over or bad[key] > len(good[key])), mean + penalty
                estimates.append(Estimate(key, good[key], mean, error, bad[key], rank))
        return Ranking(sorted(estimates, key=lambda each: each.rank), noise, repeats)

    def repeat(
        self, history: History, feasible: Callable[[Key], bool], is_last_resort: bool = False
    ) -> Key | None:
        """The candidate to train again, if a repeat is due and any is worth it."""
        runs = Counter(history.key_of)
        repeats = len(history) - len(runs)
        allowed = sum(share * max(len(history) - first, 0) for first, share in Repeats.schedule)
        is_due = is_last_resort or repeats < allowed
        if not is_due and not 0 < repeats < Repeats.agreeing:
            return None
        ranking = self.rank(history)
        if not is_due and ranking.noise != 0:  # Runs that agree may do so by chance: find out now.
            return None
        leaders = [each for each in ranking.estimates[: Repeats.candidates] if feasible(each.key)]
        if not (keys := [each.key for each in leaders]):
            return None
        if is_due and _may_hide_bad_runs(leaders, history):
            return keys[0]
        if ranking.noise == 0 and ranking.repeats >= Repeats.agreeing:
            return None
        if len(leaders) == 1:
            return keys[0] if runs[keys[0]] < Repeats.most_runs else None
        if ranking.noise == 0 or ranking.repeats < 2:  # the noise is not yet known
            least_run = min(keys[: Repeats.agreeing], key=runs.__getitem__)
            return least_run if repeats < 2 * Repeats.agreeing else None
        gains = _knowledge_gradients(leaders, ranking.noise, history)
        if max(gains) > Repeats.least_gain * ranking.noise:
            return keys[int(np.argmax(gains))]
        return min(keys[:2], key=runs.__getitem__) if repeats < Repeats.to_know_the_noise else None


def _by_candidate(history: History, chosen: Mask) -> dict[Key, list[int]]:
    runs: dict[Key, list[int]] = {}
    for number in np.flatnonzero(chosen).tolist():
        runs.setdefault(history.key_of[number], []).append(number)
    return runs


def _pooled(
    model: Surrogate, points: Points, means: Points, counts: Points, squares: float, steps: int
) -> tuple[Points, Points, float]:
    """The posterior means, their standard errors, and the standard deviation of one run."""
    warp = Warp.for_losses(means, Pooling.warp_quantile)
    slope, targets = warp.slope(float(np.quantile(means, Pooling.noise_quantile))), warp(means)
    # The process's own noise, which is the candidates' scatter, stands in for one more repeat.
    run_variance = (squares * slope**2 + model.noise) / (counts.sum() - len(counts) + 1)
    variances = run_variance / counts
    fit = model.learn(points, targets, steps, variances)
    pooled = targets - variances * fit.weights.numpy()
    precision = torch.cholesky_inverse(fit.root).diagonal().numpy()
    deviations = np.sqrt((variances - variances**2 * precision).clip(0))
    return warp.back(pooled), deviations / slope, math.sqrt(run_variance) / slope


def _knowledge_gradients(leaders: list[Estimate], noise: float, history: History) -> list[float]:
    """For each, by how much one more run of it is expected to improve the final pick."""
    pending = Counter(history.key_of[n] for n in np.flatnonzero(np.isnan(history.losses)))
    gains = []
    for each in leaders:
        variance = 1 / (1 / (each.error**2 + TINY) + pending[each.key] / noise**2)
        shift = variance / math.sqrt(variance + noise**2) + TINY
        z = -min(abs(each.mean - leaders[1 if each is leaders[0] else 0].mean) / shift, HUGE)
        gain = shift * (z * ndtr(z) + math.exp(-z * z / 2) / math.sqrt(2 * math.pi))
        gains.append(0 if each.bad_runs > len(each.runs) else gain)
    return gains


def _not_diverged(losses: Points) -> Mask:
    is_finite = np.isfinite(losses)
    early = np.sort(losses[is_finite][:EARLY_TRIALS].clip(-HUGE, HUGE))
    if len(early) < EARLY_TRIALS:
        return is_finite
    median = early[len(early) // 2]
    lead = median - losses[is_finite].min()
    return is_finite & ~(losses > median + BadRuns.divergence * lead) if lead > 0 else is_finite


def _may_hide_bad_runs(leaders: list[Estimate], history: History) -> bool:
    """Whether the best candidate needs another run to show that its good ones were not luck."""
    key = leaders[0].key
    own = np.array([each == key for each in history.key_of])
    if own.sum() >= Repeats.most_runs or np.isnan(history.losses[own]).any():
        return False
    if any(each.bad_runs for each in (leaders if own.sum() <= BadRuns.few_runs else leaders[:1])):
        return True
    values = history.constraints
    runs = _by_candidate(history, np.asarray(np.isfinite(values).all(1)))
    if not (repeats := sum(map(len, runs.values())) - len(runs)) or key not in runs:
        return False
    squares = sum(len(rows) * (values[rows] - values[rows[0]]).var(0) for rows in runs.values())
    errors = np.sqrt(squares / repeats / len(runs[key]))
    return bool((history.upper_bounds - values[runs[key]].mean(0) < BadRuns.margin * errors).any())
