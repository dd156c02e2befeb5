"""`pruner="auto"`: which curves are hopeless, and what a pruned trial would have scored.

Learning curves cross: the best candidates are often not the fastest starters. So a trial is not
ranked where it stands. Its curve is carried on to the end, in a straight line against the
logarithm of the step. Most curves flatten faster than that, so the forecast is a kind one.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch_cmawm.search.records.curves import Course, Descent
from torch_cmawm.search.records.goal import Losses

_FIRST, _LAST = 0.05, 0.85  # of the best trial's steps: too soon to tell, too late to gain
_LOOK_BACK = 0.3  # the slope is taken from this share of the steps so far


class Rival(NamedTuple):
    """A trial of the front."""

    losses: Losses
    course: Course


class Forecast(NamedTuple):
    loss: float  # comparable with those of complete trials, but never the best
    share: float  # of a whole trial, that was spent


@dataclass(frozen=True)
class Pruner:
    rivals: Sequence[Rival]  # best first
    others: Sequence[Course] = ()  # of more complete trials

    def _rival(self, costs: Losses) -> Rival | None:
        """The best one that costs no more, so that nothing is dropped only for being cheap."""
        for rival in self.rivals:
            if all(theirs <= own for theirs, own in zip(rival.losses[1:], costs, strict=True)):
                return rival if len(rival.course) else None
        return None

    def is_hopeless(self, course: Course, costs: Losses) -> bool:
        """Behind the rival at this step, and forecast to end behind it, surprises allowed for."""
        if len(course) < 2 or course.is_cut or (rival := self._rival(costs)) is None:
            return False
        if rival.course.is_cut and course.fits == "last":  # this fit is not the one that counts
            return False
        own, best = course.beside(rival.course)
        step, end, final = own.steps[-1], best.steps[-1], best.least[-1]
        too_soon = step < max(_FIRST * end, best.steps[0])
        if too_soon or step > _LAST * end or own.least[-1] <= best.at(step):
            return False
        return _carry_on(own, step, end) > final + 1.25 * self._surprise(course, rival, step)

    def _surprise(self, course: Course, rival: Rival, step: float) -> float:
        """By how much a curve may beat its forecast from this step, as under a schedule that gains
        late: as much as the rival's did, or as is usual among the complete ones."""
        alike = [each for each in self.others if each.has_shares == rival.course.has_shares]
        curves = [course.beside(each)[1] for each in (rival.course, *alike)]
        surprises = [
            _carry_on(c, step, c.steps[-1]) - c.least[-1] for c in curves if c.steps[-1] > step
        ]
        return max(0.0, surprises[0], statistics.median_low(surprises))

    def forecast(self, loss: float, course: Course, costs: Losses) -> Forecast:
        """What the algorithm is told of a pruned trial."""
        if not len(course) or (rival := self._rival(costs)) is None:
            return Forecast(loss, 1.0)
        own, best = course.beside(rival.course)
        step, end, best_loss = own.steps[-1], best.steps[-1], rival.losses[0]
        guess = min(_carry_on(own, step, end, hope=0.8), loss)
        return Forecast(max(guess, best_loss + abs(loss / 20 - best_loss / 20)), min(step / end, 1))


def _carry_on(curve: Descent, step: float, end: float, hope: float = 1.0) -> float:
    """The loss at `end`, as seen from `step`."""
    then = max(_LOOK_BACK * step, curve.steps[0])
    if not then < step < end:
        return curve.at(step)
    ahead = math.log(end / step) / math.log(step / then)
    now, before = curve.at(step), curve.at(then)
    if now > 0:  # a loss that nears zero falls by factors
        return float(now * (now / before) ** (hope * ahead))
    return now - hope * ahead * (before - now)
