"""`pruner="auto"`: which curves are hopeless, and what a pruned trial would have scored.

Learning curves cross: the best candidates are often not the fastest starters. So a trial is not
ranked where it stands. Its curve is carried on to the end, in a straight line against the
logarithm of the step. Most curves flatten faster than that, so the forecast is a kind one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Curve = list[tuple[float, float]]
_FIRST, _LAST = 0.05, 0.85  # of the best trial's steps: too soon to tell, too late to gain
_LOOK_BACK = 0.3  # the slope is taken from this share of the steps so far


class Losses(NamedTuple):
    """A curve as its least loss so far, against steps that count from above 0."""

    steps: NDArray[np.float64]
    least: NDArray[np.float64]

    @classmethod
    def of(cls, curve: Sequence[tuple[float, float]], sign: int) -> "Losses":
        steps, values = np.array(curve, dtype=np.float64).T
        order = np.argsort(steps, kind="stable")
        losses = np.where(np.isfinite(values), sign * values, math.inf).clip(-1e290, 1e290)
        first = steps.min()
        return cls(
            steps[order] + (0 if first > 0 else 1 - first), np.minimum.accumulate(losses[order])
        )

    def at(self, step: float) -> float:
        return float(np.interp(step, self.steps, self.least))

    def forecast(self, step: float, end: float, hope: float = 1.0) -> float:
        """The loss at `end`, as seen from `step`."""
        then = max(_LOOK_BACK * step, self.steps[0])
        if not then < step < end:
            return self.at(step)
        ahead = math.log(end / step) / math.log(step / then)
        now, before = self.at(step), self.at(then)
        if now > 0:  # a loss that nears zero falls by factors
            return float(now * (now / before) ** (hope * ahead))
        return now - hope * ahead * (before - now)


def is_hopeless(own: Losses, best: Losses) -> bool:
    """Behind the best trial at this step, and forecast to end behind it. If the best trial's own
    forecast fell short, as under a schedule that gains late, more is allowed to this one."""
    step, end = own.steps[-1], best.steps[-1]
    if (
        len(own.steps) < 2
        or not _FIRST * end <= step <= _LAST * end
        or own.least[-1] <= best.at(step)
    ):
        return False
    final = float(best.least[-1])
    return own.forecast(step, end) > final + 1.25 * max(best.forecast(step, end) - final, 0)


def as_if_finished(loss: float, own: Losses, best: Losses, best_loss: float) -> tuple[float, float]:
    """What the algorithm is told of a pruned trial: a loss that is comparable with those of
    complete trials, but never the best; and the share of a whole trial that it took."""
    step, end = own.steps[-1], best.steps[-1]
    guess = min(own.forecast(step, end, hope=0.8), loss)
    return max(guess, best_loss + abs(loss / 20 - best_loss / 20)), float(min(step / end, 1))
