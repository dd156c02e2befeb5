"""Output warping: from measured values to the targets of a Gaussian process, and back."""

import math
from typing import Any

import numpy as np

from torch_cmawm.space.layout import Points


class LogWarping:
    """The process models the logarithm of the gap to the best value, plus an offset. That spreads
    out the good values and tames the outliers. With a large offset it is nearly linear."""

    quantile, front_quantile = 0.15, 0.55  # of the gaps, is the offset; a front spans more of them
    cap_factor, cap_offset = 4, 3  # an outlier is capped so far above the upper quartile
    failure = 0.2  # a failed trial counts as so much worse than the worst
    log_ratio, linear_offset = 4, 10  # a cost is logarithmic from this ratio on, or else linear
    floor = 1e-3  # of the offset, for a limit that lies far below all values


class Warp:
    """Values are divided by four throughout, so that no difference overflows."""

    def __init__(self, values: Points, offset: float) -> None:
        ordered = np.sort(values[np.isfinite(values)] / 4)
        self._least, self._offset = ordered[0], offset / 4 or 1.0
        worst, quartile = self._logarithm(ordered[[-1, (len(ordered) - 1) * 3 // 4]])
        self._cap = min(worst, LogWarping.cap_factor * quartile + LogWarping.cap_offset)
        self._failure = self._cap + LogWarping.failure * (min(self._cap, 1) or 1)
        self._centre, self._spread = 0.0, 1.0
        targets = self(values)
        self._spread = float(targets.std()) or 1.0
        self._centre = targets.mean()

    @classmethod
    def for_losses(cls, losses: Points, quantile: float, leader: float = -math.inf) -> "Warp":
        """The offset is the gap of that quantile, or at least that of the best eligible trial."""
        ordered = np.sort(losses[np.isfinite(losses)] / 4)
        gaps = ordered - ordered[0]
        offset = gaps[math.ceil(quantile * (len(gaps) - 1))] or gaps[gaps > 0][:1].sum()
        offset = max(offset, leader / 4 - ordered[0])
        return cls(losses, 4 * min(float(offset), 1e307))

    @classmethod
    def for_costs(cls, costs: Points) -> "Warp":
        """Sizes and times are positive and made of factors, so they get a plain logarithm."""
        least, most = float(costs.min()), float(costs.max())
        linear = min(LogWarping.linear_offset * (most - least), 1e307)
        return cls(costs, least if is_multiplicative(costs) else linear)

    def _logarithm(self, quarters: Any) -> Any:
        gaps = np.maximum(quarters - self._least + self._offset, LogWarping.floor * self._offset)
        return np.log(np.maximum(gaps, 5e-324)) - math.log(self._offset)

    def __call__(self, values: Points) -> Points:
        finite = np.minimum(self._logarithm(values / 4), self._cap)
        return (np.where(np.isfinite(values), finite, self._failure) - self._centre) / self._spread

    def bound(self, value: float) -> float:
        """The target for a limit, which is not capped."""
        return float((self._logarithm(value / 4) - self._centre) / self._spread)

    def back(self, targets: Any) -> Any:
        logarithms = np.minimum(targets * self._spread + self._centre, 50)
        with np.errstate(over="ignore"):
            return (4 * (self._least + self._offset * np.expm1(logarithms))).clip(-1e300, 1e300)

    def slope(self, value: float) -> float:
        """The derivative of the target by the value."""
        return float(1 / (self._spread * 4 * (max(value / 4 - self._least, 0) + self._offset)))


def is_multiplicative(costs: Points) -> bool:
    return bool(0 < costs.min() < costs.max() / LogWarping.log_ratio)
