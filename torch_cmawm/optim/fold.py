"""Bounds on continuous values: the core samples freely, and the line is folded into the range.

Clipping would leave a plateau beyond each bound, on which a search that strays there learns
nothing. A mirror has none, and rounding its crease makes an optimum on the bound as smooth as
one inside. pycma's `BoundTransform` has the same idea.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cmawm.core.encoding import FAR


class Shape(NamedTuple):
    phase: Tensor
    frequency: Tensor  # 0 unless there is a mirror at both ends, so that the line repeats
    period: Tensor
    first: Tensor  # where the mirrors stand
    last: Tensor
    first_straight: Tensor  # between these, nothing changes
    last_straight: Tensor
    crease: Tensor


class Fold:
    """Changes nothing but near a bound. Built from float64 CPU tensors."""

    def __init__(
        self, low: Tensor, high: Tensor, continuous: Tensor, place: Callable[[Tensor], Tensor]
    ) -> None:
        self.below, self.above = continuous & (low > -FAR), continuous & (high < FAR)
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
        frequency = torch.where(closed, 1 / period, 0.0)
        phase = torch.where(closed, -(first + last) / 2 * frequency, 0.0)
        parts = phase, frequency, period, first, last, first + 2 * bend, last - 2 * bend, 4 * bend
        self.shape = Shape(*map(place, parts))

    def apply(self, v: Tensor) -> Tensor:
        """A new tensor, which is within a hair of the bounds."""
        shape = self.shape
        turns = torch.addcmul(shape.phase, v, shape.frequency).round_()
        v = torch.addcmul(v, turns, shape.period, value=-1)
        v.lerp_(v.clamp(shape.first, shape.last), 2.0)  # the mirror
        into = v.clamp(shape.first_straight, shape.last_straight).sub_(v)
        return v.addcmul_(into, into.abs().div_(shape.crease))

    def invert(self, x: Tensor) -> Tensor:
        first, last, bend, low, high = self._given
        up, down = (x - first - bend) * (x > low), (last - bend - x) * (x < high)
        x = torch.where(self.below & (up < bend), first + 2 * (bend * up).sqrt(), x)
        return torch.where(self.above & (down < bend), last - 2 * (bend * down).sqrt(), x)
