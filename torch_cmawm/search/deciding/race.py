"""`noisy=True`: which candidate is really best, and which is worth training again.

A Gaussian process pools each candidate's runs with its neighbours'. Repeats show how much of the
scatter is luck. The rest, which the process learns as its own noise, belongs to the candidate.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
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


class Entrant(NamedTuple):
    key: Key
    runs: list[int]  # its complete trials within the limits
    mean: float  # of its true loss
    error: float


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
        for number in np.flatnonzero(np.isfinite(losses)).tolist():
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
            float(np.median(losses[np.isfinite(losses)][:12]) - means.min()),
        )
        if self._model is not None and len(keys) > 2 and noise > 0:
            firsts = [runs[key][0] for key in keys]
            means, errors, noise = self._pooled(history, firsts, means, counts, squares, steps)
        entrants = [
            Entrant(key, own, float(mean), float(error))
            for key, mean, error in zip(keys, means, errors, strict=True)
            if (own := [number for number in runs[key] if contends[number]])
        ]
        return Field(sorted(entrants, key=lambda each: each.mean), noise, repeats, scale)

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

    def repeat(self, history: History, is_last_resort: bool = False) -> Key | None:
        """The candidate to train again, if it is the turn of one and any is worth it."""
        count, repeats = len(history), len(history) - len(set(history.key_of))
        is_due = is_last_resort or repeats < _allowance(count)
        if not is_due and not 0 < repeats < _AGREEING:
            return None
        field = self.survey(history, steps=0)
        if not is_due and field.noise != 0:  # Runs that agree may do so by chance: find out now.
            return None
        if not field.entrants or (field.noise == 0 and field.repeats >= _AGREEING):
            return None
        best, *others = field.entrants
        waiting = [history.key_of[n] for n in np.flatnonzero(np.isnan(history.losses))]
        if not others:
            return best.key if history.key_of.count(best.key) < _RUNS_ALONE else None
        if field.noise == 0 or field.repeats < 2:
            leaders = [entrant.key for entrant in field.entrants[:_AGREEING]]
            return min(leaders, key=history.key_of.count) if repeats < 2 * _AGREEING else None
        gains = []
        for entrant in field.entrants[:30]:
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


def _allowance(trials: int) -> float:
    """The most repeats among so many trials. Early on, new candidates gain more than certainty."""
    return 0.035 * max(trials - _FIRST_REPEAT, 0) + 0.35 * max(trials - 40, 0)
