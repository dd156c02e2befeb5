"""Every candidate so far, as arrays for the algorithms."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_cmawm.space.layout import Key, Layout, Points


class History:
    """Row i is trial i. Its loss is NaN while it runs, and infinite if it failed.

    `costs` are the losses on the objectives after the first. Each of `loads` must not exceed its
    entry of `ceilings`. Both are NaN where unknown.
    """

    def __init__(self, layout: Layout, costs: int = 0, ceilings: Sequence[float] = ()) -> None:
        self.layout, self.ceilings = layout, np.array(ceilings, dtype=np.float64)
        self.keys: set[Key] = set()  # that need not be tried again
        self.key_of: list[Key] = []
        self._widths = {"points": len(layout), "costs": costs, "loads": len(ceilings)}
        self._widths |= {"losses": 1, "doubts": 1, "outside": 1}
        self._columns = {name: np.empty((16, width)) for name, width in self._widths.items()}

    def __len__(self) -> int:
        return len(self.key_of)

    def _column(self, name: str) -> Points:
        return self._columns[name][: len(self)]

    @property
    def points(self) -> Points:
        return self._column("points")

    @property
    def losses(self) -> Points:
        return self._column("losses")[:, 0]

    @property
    def doubts(self) -> Points:
        """1 where the loss is only a forecast, else 0."""
        return self._column("doubts")[:, 0]

    @property
    def costs(self) -> Points:
        return self._column("costs")

    @property
    def loads(self) -> Points:
        return self._column("loads")

    @property
    def scored_fully(self) -> NDArray[np.bool_]:
        """Which are complete."""
        return np.isfinite(self.losses) & (self.doubts == 0)

    @property
    def eligible(self) -> NDArray[np.bool_]:
        """Which have a loss, keep the limits, and lie in the space as it is now."""
        within = ~(self.loads > self.ceilings).any(1)
        return np.isfinite(self.losses) & within & (self._column("outside")[:, 0] == 0)

    def place(self, number: int, key: Key, is_outside: bool = False) -> None:
        """Trial `number` runs this candidate, and has no result. Rows before it are filled in."""
        while len(self) <= number:
            if len(self) == len(self._columns["points"]):
                self._columns = {n: np.concatenate([c, c]) for n, c in self._columns.items()}
            self.key_of.append((None,) * len(self.layout))
            self._write(len(self) - 1, **dict.fromkeys(self._widths, math.nan))
        self.key_of[number] = key
        self._write(number, points=self.layout.point(key), outside=is_outside)
        self.score(number, math.nan, 0.0, math.nan, math.nan)
        if not is_outside:
            self.keys.add(key)

    def score(self, number: int, loss: float, doubt: float, costs: Any, loads: Any) -> None:
        self._write(number, losses=loss, doubts=doubt, costs=costs, loads=loads)

    def _write(self, number: int, **values: Any) -> None:
        for name, value in values.items():
            self._columns[name][number] = value
