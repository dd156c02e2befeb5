"""`pruner="auto"`: which curves are hopeless, and what a pruned trial would have scored."""

import math
from collections import deque

import numpy as np

from torch_cmawm.search.trial import Curve, Trial

K = dict(q=0.25, first=3, top=1, grace=0.03, carry=1, imp=1, slack=0.0)
_MEMORY = 64  # the latest finished trials that a new one is compared with
_MOST_RUNGS = 64


class Pruner:
    """Compares best-so-far losses at the steps that the best trial reported."""

    def __init__(self) -> None:
        self._recent: deque[tuple[np.ndarray, np.ndarray, bool, float]] = deque(maxlen=_MEMORY)
        self._best: list[tuple[np.ndarray, np.ndarray, bool, float]] = []
        self._completed = 0

    def add(self, trial: Trial) -> None:
        if trial.value is None or not trial.curve:
            return
        steps, values = np.array(sorted(trial.curve, key=lambda pair: pair[0]), dtype=float).T
        losses = np.minimum.accumulate(np.where(np.isfinite(values), trial._sign * values, np.inf))
        entry = (steps, losses, trial.state == "complete", trial._sign * trial.value)
        self._recent.append(entry)
        if trial.state == "complete":
            self._completed += 1
            self._best = sorted([*self._best, entry], key=lambda e: e[3])[: K["top"]]

    def limits(self) -> Curve:
        if self._completed < K["first"]:
            return []
        steps = self._best[0][0]
        steps = steps[int(K["grace"] * len(steps)) : -1]
        if not len(steps):
            return []
        steps = steps[np.unique(np.linspace(0, len(steps) - 1, _MOST_RUNGS).astype(int))]
        table = np.array([_at(e, steps) for e in self._recent])
        if not K["carry"]:
            table = np.where(np.array([e[0][-1] for e in self._recent])[:, None] >= steps, table, np.nan)
        table.sort(axis=0)
        count = (~np.isnan(table)).sum(0)
        limits = table[(K["q"] * np.maximum(count - 1, 0)).astype(int), np.arange(len(steps))]
        for e in self._best:
            limits = np.fmax(limits, _at(e, steps * (1 - K["slack"])))
        return [*zip(steps.tolist(), limits.tolist(), strict=True), (float(self._best[0][0][-1]), math.inf)]

    def final_loss(self, loss: float, step: float) -> float:
        if not K["imp"] or not self._best:
            return loss
        whole = [e for e in self._recent if e[2]] or self._best
        at = np.array([_at(e, np.array([step]))[0] for e in whole])
        final = np.array([e[1][-1] for e in whole])
        ok = np.isfinite(at)
        at, final = at[ok], final[ok]
        best = self._best[0][1][-1]
        if not len(at):
            return loss
        if K["imp"] == 1:
            near = np.argsort(np.abs(at - loss))[:3]
            guess = loss - np.median(at[near] - final[near])
            return float(min(loss, max(guess, best + 0.25 * (loss - best))))
        ratio = np.median(final - best) / max(np.median(at - best), 1e-300)
        return float(best + (loss - best) * np.clip(ratio, 0.1 * K["imp"], 1))


def _at(entry, steps):
    index = np.searchsorted(entry[0], steps, side="right") - 1
    return np.where(index >= 0, entry[1][index], np.nan)
