"""From measured numbers to the standardised targets of a Gaussian process, and back."""

import math
from typing import Any

import numpy as np

from torch_cmawm.space.layout import Points


class Warp:
    """A logarithm of the gap to the least value, plus an offset. A small offset spreads out the
    good values and tames the outliers; a large one is nearly a straight line.

    Infinite values count as a little worse than the worst. All are quartered first, so that
    nothing overflows.
    """

    def __init__(self, values: Points, offset: float) -> None:
        ordered = np.sort(values[np.isfinite(values)] / 4)
        self._least, self._offset = ordered[0], offset / 4 or 1.0
        worst, quartile = self._logarithm(ordered[[-1, (len(ordered) - 1) * 3 // 4]])
        self._ceiling = min(worst, 4 * quartile + 3)
        self._failure = self._ceiling + (0.2 * min(self._ceiling, 1) or 0.2)
        self._centre, self._spread = 0.0, 1.0
        targets = self(values)
        self._spread = float(targets.std()) or 1.0
        self._centre = targets.mean()

    @classmethod
    def for_losses(cls, losses: Points, share: float, leader: float = -math.inf) -> "Warp":
        """The offset is the gap within which `share` of the losses lie, or that of the `leader`
        if better ones are ruled out."""
        ordered = np.sort(losses[np.isfinite(losses)] / 4)
        gaps = ordered - ordered[0]
        offset = gaps[math.ceil(share * (len(gaps) - 1))] or gaps[gaps > 0][:1].sum()
        offset = max(offset, leader / 4 - ordered[0])
        return cls(losses, 4 * min(float(offset), 1e307))

    @classmethod
    def for_costs(cls, costs: Points) -> "Warp":
        """Sizes and times are positive and made of factors, so they get a plain logarithm."""
        least, most = float(costs.min()), float(costs.max())
        return cls(costs, least if is_multiplicative(costs) else min(10 * (most - least), 1e307))

    def _logarithm(self, quarters: Any) -> Any:
        gaps = np.maximum(quarters - self._least + self._offset, 1e-3 * self._offset)
        return np.log(np.maximum(gaps, 5e-324)) - math.log(self._offset)

    def __call__(self, values: Points) -> Points:
        finite = np.minimum(self._logarithm(values / 4), self._ceiling)
        return (np.where(np.isfinite(values), finite, self._failure) - self._centre) / self._spread

    def bound(self, value: float) -> float:
        """As for a value, but it may lie beyond all of them."""
        return float((self._logarithm(value / 4) - self._centre) / self._spread)

    def back(self, targets: Any) -> Any:
        logarithms = np.minimum(targets * self._spread + self._centre, 50)
        with np.errstate(over="ignore"):
            return (4 * (self._least + self._offset * np.expm1(logarithms))).clip(-1e300, 1e300)

    def slope(self, value: float) -> float:
        """Of the targets against the values."""
        return float(1 / (self._spread * 4 * (max(value / 4 - self._least, 0) + self._offset)))


def is_multiplicative(costs: Points) -> bool:
    return bool(0 < costs.min() < costs.max() / 4)
