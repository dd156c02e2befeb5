"""`noisy=True`: which candidate is really best, and which is worth training again.

A Gaussian process pools each candidate's runs with its neighbours'. Repeats show how much of the
scatter is luck. The rest, which the process learns as its own noise, belongs to the candidate.

A *bad run* is one that failed, diverged or broke a limit. A candidate's mean is that of its usual
losses, which one diverged run would swamp. Its share of bad runs counts against it separately.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import ndtr

from torch_cmawm.search.deciding.algorithms.surrogate import Surrogate
from torch_cmawm.search.deciding.algorithms.warps import Warp
from torch_cmawm.search.deciding.history import History
from torch_cmawm.space.layout import Key, Layout, Points

_MOST_CANDIDATES = 100
_FIRST_REPEAT = 12
_LOOK_AHEAD = 5  # runs; one alone seldom changes the pick, and would look worthless
_RUNS_ALONE = 10  # of a candidate that has no rival
_TO_KNOW_THE_NOISE = 6  # repeats, before which it is not taken to be small
_AGREEING = 4  # repeats that must agree for the objective to count as free of noise
_DIVERGED = 10  # a loss this many spreads of the first trials behind their median has diverged
_FIRST_TRIALS = 12  # which are spread over the space, and so show the scale of the loss
_PRIOR_RUNS = 2  # the weight of the overall share of bad runs, beside a candidate's own
_RUNS_UNDER_SUSPICION = 3  # a leader with no more is run again, if any rival has had a bad run
_SURE = 1.3  # standard errors, by which the leader should be inside a noisy limit


class Entrant(NamedTuple):
    key: Key
    runs: list[int]  # its complete trials within the limits, other than diverged ones
    mean: float  # of its true loss
    error: float
    bad_runs: int
    rank: tuple[bool, float]  # whether it is unreliable, and its mean with a penalty for bad runs


class Field(NamedTuple):
    entrants: list[Entrant]  # best first
    noise: float  # the deviation of one run
    repeats: int
    scale: float  # how far a typical candidate lies behind the best


class Race:
    def __init__(self, layout: Layout) -> None:
        self._model = Surrogate(layout) if len(layout) else None
        if self._model is not None:
            self._model.focus(np.zeros(len(layout)), layout.high)

    def survey(self, history: History, steps: int) -> Field:
        """`steps` move the hyperparameters, which are all that the race remembers."""
        losses, runs = history.losses, dict[Key, list[int]]()
        is_usual = _usual(losses)
        for number in np.flatnonzero(is_usual).tolist():
            runs.setdefault(history.key_of[number], []).append(number)
        values = {key: losses[numbers].clip(-1e150, 1e150) for key, numbers in runs.items()}
        keys = sorted(runs, key=lambda key: values[key].min())
        contends = history.scored_fully & ~(history.loads > history.ceilings).any(1)
        keys = (
            keys[:_MOST_CANDIDATES]
            + [k for k in keys[_MOST_CANDIDATES:] if contends[runs[k]].any()][:20]
        )
        if not keys:
            return Field([], 0.0, 0, 0.0)
        counts = np.array([len(runs[key]) for key in keys])
        means = np.array([values[k][0] + (values[k] - values[k][0]).mean() for k in keys])
        squares = sum(
            float(np.square(values[k] - m).sum()) for k, m in zip(keys, means, strict=True)
        )
        repeats = int(counts.sum()) - len(keys)
        squares *= 1 + 3 / max(repeats, 1)  # a few repeats often agree better than the next will
        noise = math.sqrt(squares / repeats) if repeats else math.inf
        errors, scale = (
            noise / np.sqrt(counts),
            float(np.median(losses[is_usual][:_FIRST_TRIALS]) - means.min()),
        )
        if self._model is not None and len(keys) > 2 and noise > 0:
            firsts = [runs[key][0] for key in keys]
            means, errors, noise = self._pooled(history, firsts, means, counts, squares, steps)
        ended = Counter(history.key_of[n] for n in np.flatnonzero(~np.isnan(losses)))
        good = {key: own for key in keys if (own := [n for n in runs[key] if contends[n]])}
        bad = {key: ended[key] - len(own) for key, own in good.items()}
        # Each of these is here because of one good run, so that one is no evidence.
        overall = sum(bad.values()) / max(sum(ended[key] - 1 for key in good), 1)
        entrants = []
        for key, mean, error in zip(keys, means.tolist(), errors.tolist(), strict=True):
            if key in good:
                share = (bad[key] + _PRIOR_RUNS * overall) / (ended[key] - 1 + _PRIOR_RUNS)
                is_over = bad[key] and (history.loads[runs[key]].mean(0) > history.ceilings).any()
                rank = bool(is_over or bad[key] > len(good[key])), mean + share * max(scale, 0)
                entrants.append(Entrant(key, good[key], mean, error, bad[key], rank))
        return Field(sorted(entrants, key=lambda each: each.rank), noise, repeats, scale)

    def _pooled(
        self,
        history: History,
        firsts: list[int],
        means: Points,
        counts: Points,
        squares: float,
        steps: int,
    ) -> tuple[Points, Points, float]:
        assert self._model is not None
        warp, model = Warp.for_losses(means, 0.4), self._model
        slope, repeats = warp.slope(float(np.quantile(means, 0.05))), counts.sum() - len(counts)
        # Until repeats say otherwise, luck and the candidates' own scatter are taken to be equal.
        luck = (squares * slope**2 + model.noise) / (repeats + 1)
        variances, targets = luck / counts, warp(means)
        doubts = variances + history.doubts[firsts]
        fit = model.learn(history.points[firsts], targets, doubts, steps)
        pooled = targets - variances * fit.weights.numpy()
        precision = torch.cholesky_inverse(fit.root).diagonal().numpy()
        deviations = np.sqrt((variances - variances**2 * precision).clip(0))
        return warp.back(pooled), deviations / slope, math.sqrt(luck) / slope

    def repeat(
        self, history: History, feasible: Callable[[Key], bool], is_last_resort: bool = False
    ) -> Key | None:
        """The candidate to train again, if it is the turn of one and any is worth it."""
        count, repeats = len(history), len(history) - len(set(history.key_of))
        is_due = is_last_resort or repeats < _allowance(count)
        if not is_due and not 0 < repeats < _AGREEING:
            return None
        field = self.survey(history, steps=0)
        if not is_due and field.noise != 0:  # Runs that agree may do so by chance: find out now.
            return None
        field = field._replace(entrants=[e for e in field.entrants[:30] if feasible(e.key)])
        if not field.entrants:
            return None
        if is_due and _may_be_lucky(field, history):
            return field.entrants[0].key
        if field.noise == 0 and field.repeats >= _AGREEING:
            return None
        best, *others = field.entrants
        waiting = [history.key_of[n] for n in np.flatnonzero(np.isnan(history.losses))]
        if not others:
            return best.key if history.key_of.count(best.key) < _RUNS_ALONE else None
        if field.noise == 0 or field.repeats < 2:
            leaders = [entrant.key for entrant in field.entrants[:_AGREEING]]
            return min(leaders, key=history.key_of.count) if repeats < 2 * _AGREEING else None
        gains = []
        for entrant in field.entrants:
            # The knowledge gradient: by how much more runs are expected to better the pick.
            variance = 1 / (
                1 / (entrant.error**2 + 1e-300) + waiting.count(entrant.key) / field.noise**2
            )
            shift = variance / math.sqrt(variance + field.noise**2 / _LOOK_AHEAD) + 1e-300
            z = -min(abs(entrant.mean - (others[0] if entrant is best else best).mean) / shift, 30)
            gain = shift * (z * ndtr(z) + math.exp(-z * z / 2) / math.sqrt(2 * math.pi))
            is_failing = history.key_of.count(entrant.key) - waiting.count(entrant.key) > 2 * len(
                entrant.runs
            )
            gains.append(0 if is_failing else gain)
        worth = max(0.002 * field.noise, 1e-4 * field.scale)
        if max(gains) > worth:
            return field.entrants[int(np.argmax(gains))].key
        if repeats < _TO_KNOW_THE_NOISE:
            return min(best.key, others[0].key, key=history.key_of.count)
        return None

    def state(self) -> dict[str, Any]:
        return {} if self._model is None else self._model.state()

    def load(self, state: dict[str, Any]) -> None:
        if self._model is not None:
            self._model.load(state)


def _usual(losses: Points) -> NDArray[np.bool_]:
    """Which runs have a loss that has not diverged."""
    is_finite = np.isfinite(losses)
    first = np.sort(losses[is_finite][:_FIRST_TRIALS].clip(-1e150, 1e150))
    if len(first) < _FIRST_TRIALS:
        return is_finite
    middle = first[len(first) // 2]
    spread = middle - losses[is_finite].min()
    return is_finite & ~(losses > middle + _DIVERGED * spread) if spread > 0 else is_finite


def _may_be_lucky(field: Field, history: History) -> bool:
    """Whether the leader needs another run to show that its good ones were not luck."""
    key = field.entrants[0].key
    own = np.array([each == key for each in history.key_of])
    if own.sum() >= _RUNS_ALONE or np.isnan(history.losses[own]).any():
        return False
    has_few_runs = own.sum() <= _RUNS_UNDER_SUSPICION
    if field.entrants[0].bad_runs or (has_few_runs and any(e.bad_runs for e in field.entrants)):
        return True
    measured = np.isfinite(history.loads).all(1)
    groups = dict[Key, list[int]]()
    for number in np.flatnonzero(measured).tolist():
        groups.setdefault(history.key_of[number], []).append(number)
    if not (repeats := measured.sum() - len(groups)) or key not in groups:
        return False
    shifted = [history.loads[rows] - history.loads[rows[0]] for rows in groups.values()]
    deviations = np.sqrt(sum(len(each) * each.var(0) for each in shifted) / repeats)
    margins = history.ceilings - history.loads[groups[key]].mean(0)
    return bool((margins < _SURE * deviations / math.sqrt(len(groups[key]))).any())


def _allowance(trials: int) -> float:
    """The most repeats among so many trials. Early on, new candidates gain more than certainty."""
    return 0.035 * max(trials - _FIRST_REPEAT, 0) + 0.35 * max(trials - 40, 0)
