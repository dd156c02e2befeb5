"""Bounds on continuous values: the core samples freely, and the line is folded into the range.

Clipping would leave a plateau beyond each bound, on which a search that strays there learns
nothing. A mirror has none, and rounding its crease makes an optimum on the bound as smooth as
one inside. pycma's `BoundTransform` has the same idea.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_FAR = 1e29  # a bound beyond this is only the limit of a type


class Fold:
    """Changes nothing further than `_bend` from a bound. Built from float64 CPU tensors."""

    def __init__(
        self, low: Tensor, high: Tensor, continuous: Tensor, place: Callable[[Tensor], Tensor]
    ) -> None:
        self.below, self.above = continuous & (low > -_FAR), continuous & (high < _FAR)
        self.needed = bool((self.below | self.above).any())
        if not self.needed:
            return
        nearer = torch.minimum(low.abs(), high.abs())
        bend = torch.where(continuous, torch.minimum((high - low) / 200, (1 + nearer) / 50), 1.0)
        # The crease lies a hair outside the range, so that the bound itself is reached.
        outside = bend + 1e-7 * bend.clamp(max=0.01)
        first = torch.where(self.below, low - outside, -math.inf)
        last = torch.where(self.above, high + outside, math.inf)
        closed = self.below & self.above
        period = torch.where(closed, 2 * (last - first), 0.0)
        self._given = (first, last, bend, low, high)
        self._middle = place(torch.where(closed, (first + last) / 2, 0.0))
        self._period, self._frequency = place(period), place(torch.where(closed, 1 / period, 0.0))
        self._first, self._last = place(first), place(last)
        self._straight = place(first + 2 * bend), place(last - 2 * bend)
        self._bend = place(4 * bend)

    def apply(self, v: Tensor) -> Tensor:
        """A new tensor, which is within a hair of the bounds."""
        turns = (v - self._middle).mul_(self._frequency).round_()
        v = torch.addcmul(v, turns, self._period, value=-1)
        inside = v.clamp(self._first, self._last)
        v = inside.add_(inside - v)
        into = v.clamp(*self._straight).sub_(v)
        return v.addcmul_(into, into.abs().div_(self._bend))

    def invert(self, x: Tensor) -> Tensor:
        first, last, bend, low, high = self._given
        up, down = (x - first - bend) * (x > low), (last - bend - x) * (x < high)
        x = torch.where(self.below & (up < bend), first + 2 * (bend * up).sqrt(), x)
        return torch.where(self.above & (down < bend), last - 2 * (bend * down).sqrt(), x)
