"""The range in which to search one parameter of a study, which may have changed over its trials."""

import math
from collections import deque
from functools import reduce
from typing import Any

from optuna.distributions import CategoricalDistribution, IntDistribution

_SETTLED, _SETTLED_AFTER_VARYING = 2, 12  # trials in a row with the same range
_RECENT = 20


class CurrentRange:
    """A range that the user has changed is the same from then on, and replaces the old one. One
    that depends on another parameter keeps changing, and is searched as the union of its forms."""

    def __init__(self) -> None:
        self.distribution: Any = None
        self._recent: deque[Any] = deque(maxlen=_RECENT)
        self._run = 0
        self._varies = False

    def widen(self, seen: Any) -> None:
        self.distribution = _union(self.distribution, seen)

    def note(self, seen: Any) -> None:
        """For each trial once."""
        self.widen(seen)
        if self._recent and seen != self._recent[-1]:
            self._varies |= self._run < _SETTLED or seen in self._recent
            self._run = 0
        self._run += 1
        self._recent.append(seen)
        if self._run >= (_SETTLED_AFTER_VARYING if self._varies else _SETTLED):
            self.distribution = seen
        elif len(self._recent) == _RECENT and not isinstance(seen, CategoricalDistribution):
            recent = reduce(_union, self._recent)
            if 3 * _width(recent) < _width(self.distribution):
                self.distribution = recent


def _width(distribution: Any) -> float:
    low, high = distribution.low, distribution.high
    return float(math.log(high / low) if distribution.log else high - low)


def _union(known: Any, seen: Any) -> Any:
    """A distribution that holds both. Optuna lets a name change only its ends and its step."""
    if known is None or known == seen or isinstance(seen, CategoricalDistribution):
        return seen
    shift = 0 if seen.step is None else (known.low - seen.low) / seen.step
    aligned = known.step == seen.step and math.isclose(shift, round(shift), abs_tol=1e-8)
    step = seen.step if aligned else 1 if isinstance(seen, IntDistribution) else None
    low, high = min(known.low, seen.low), max(known.high, seen.high)
    return type(seen)(low, high, log=seen.log, step=step)
