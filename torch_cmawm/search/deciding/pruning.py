"""`pruner="auto"`: stops a trial whose extrapolated learning curve ends behind the best trial."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch_cmawm.search.records.curves import Course, Descent
from torch_cmawm.search.records.goal import Losses


class Extrapolation:
    """Learning curves cross, so a trial is not ranked where it stands. Its curve is extended as a
    power law. Most curves flatten sooner than that, so the forecast is optimistic."""

    first, last = 0.05, 0.85  # the shares of a full training between which a trial may be stopped
    look_back = 0.3  # the slope is measured from this share of the steps so far
    allowance = 1.25  # times what the best trial gained beyond its own forecast
    damping = 0.8  # of the slope, in the forecast that the surrogate is told
    least_gap = 0.05  # that forecast keeps this share of the gap to the best


class Rival(NamedTuple):
    """A trial of the front."""

    losses: Losses
    course: Course


class Forecast(NamedTuple):
    loss: float  # comparable with those of complete trials, but never the best
    share: float  # of a full training, that was spent


@dataclass(frozen=True)
class Pruner:
    rivals: Sequence[Rival]  # best first

    def _rival(self, costs: Losses) -> Rival | None:
        """The best one that costs no more, so that no trial is stopped only for being cheap."""
        for rival in self.rivals:
            if all(theirs <= own for theirs, own in zip(rival.losses[1:], costs, strict=True)):
                return rival if len(rival.course) else None
        return None

    def is_hopeless(self, course: Course, costs: Losses) -> bool:
        """Whether the trial is behind its rival at this step, and forecast to end behind it."""
        if len(course) < 2 or course.is_cut or (rival := self._rival(costs)) is None:
            return False
        if rival.course.is_cut and course.fits == "last":  # this fit is not the one that counts
            return False
        own, best = course.beside(rival.course)
        step, end = own.steps[-1], best.steps[-1]
        too_soon = step < max(Extrapolation.first * end, best.steps[0])
        if too_soon or step > Extrapolation.last * end or own.least[-1] <= best.at(step):
            return False
        # After a warm-up the best trial beats its own forecast, and this trial may do so too.
        late_gain = max(0.0, _extrapolate(best, step, end) - best.least[-1])
        return _extrapolate(own, step, end) > best.least[-1] + Extrapolation.allowance * late_gain

    def forecast(self, loss: float, course: Course, costs: Losses) -> Forecast:
        """What the algorithm is told of a pruned trial."""
        if not len(course) or (rival := self._rival(costs)) is None:
            return Forecast(loss, 1.0)
        own, best = course.beside(rival.course)
        step, end, best_loss = own.steps[-1], best.steps[-1], rival.losses[0]
        guess = min(_extrapolate(own, step, end, Extrapolation.damping), loss)
        gap = abs(loss * Extrapolation.least_gap - best_loss * Extrapolation.least_gap)
        return Forecast(max(guess, best_loss + gap), min(step / end, 1))


def _extrapolate(curve: Descent, step: float, end: float, damping: float = 1) -> float:
    """The loss at `end`, as seen from `step`."""
    then = max(Extrapolation.look_back * step, curve.steps[0])
    if not then < step < end:
        return curve.at(step)
    ahead = damping * math.log(end / step) / math.log(step / then)
    now, before = curve.at(step), curve.at(then)
    if now > 0:  # a loss that nears zero falls by factors
        return float(now * (now / before) ** ahead)
    return now - ahead * (before - now)
