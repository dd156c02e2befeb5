"""Every candidate so far, as arrays for the algorithms."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_cmawm.space.layout import Key, Layout, Points

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]
Feasible = Callable[[Points], bool] | None  # the user's check, if there is one
TINY, HUGE = 1e-300, 1e150  # guards against division by zero, and against overflow in a square
EARLY_TRIALS = 12  # are still spread over the space, so they show the scale of a metric


class History:
    """Row i is trial i. Its loss is NaN while it runs, infinite if it failed, and a forecast if
    it was pruned. `costs` are the losses on the objectives after the first, and `constraints`
    must not exceed `upper_bounds`. Both are NaN where they are unknown."""

    def __init__(self, layout: Layout, costs: int = 0, upper_bounds: Sequence[float] = ()) -> None:
        self.layout, self.upper_bounds = layout, np.array(upper_bounds, dtype=np.float64)
        self.keys: set[Key] = set()  # that need not be tried again
        self.infeasible: set[Key] = set()  # in a finite space, where they would come up again
        self.key_of: list[Key] = []
        self._ends = np.cumsum([1, 1, 1, costs, len(upper_bounds)])
        self._table = np.full((1, self._ends[-1] + len(layout)), math.nan)
        self._split_columns()

    def _split_columns(self) -> None:
        columns = np.split(self._table[: len(self)], self._ends, axis=1)
        self.losses, self._pruned, self._outside = (each[:, 0] for each in columns[:3])
        self.costs, self.constraints, self.points = columns[3:]

    def __len__(self) -> int:
        return len(self.key_of)

    @property
    def complete(self) -> Mask:
        return np.isfinite(self.losses) & (self._pruned == 0)

    @property
    def over_limit(self) -> Mask:
        return np.asarray((self.constraints > self.upper_bounds).any(1))

    @property
    def eligible(self) -> Mask:
        """The trials that have a loss, are within the limits, and lie in the present space."""
        return np.isfinite(self.losses) & ~self.over_limit & (self._outside == 0)

    def place(self, number: int, key: Key, is_outside: bool = False) -> None:
        """Notes that trial `number` runs this candidate. Any rows before it are filled in."""
        while len(self._table) <= number:
            self._table = np.vstack([self._table, np.full_like(self._table, math.nan)])
        self.key_of += [(None,) * len(self.layout)] * (number + 1 - len(self))
        self._split_columns()
        self.key_of[number], self._table[number] = key, math.nan
        self.points[number], self._outside[number] = self.layout.point(key), is_outside
        if not is_outside:
            self.keys.add(key)

    def score(self, number: int, loss: float, pruned: bool, costs: Any, constraints: Any) -> None:
        self.losses[number], self._pruned[number] = loss, pruned
        self.costs[number], self.constraints[number] = costs, constraints
