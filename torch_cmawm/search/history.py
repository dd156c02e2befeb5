"""Every candidate so far, as arrays for the algorithms."""

import numpy as np

from torch_cmawm.space.layout import Key, Layout, Points


class History:
    """Row i is trial i. Its loss is NaN while it runs, and infinite if it failed."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.keys: set[Key] = set()
        self._rows = np.empty((16, len(layout) + 2))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def points(self) -> Points:
        return self._rows[: self._count, :-2]

    @property
    def losses(self) -> Points:
        return self._rows[: self._count, -1]

    @property
    def pruned(self) -> Points:
        """1 where the loss is only a forecast, else 0."""
        return self._rows[: self._count, -2]

    def add(self, key: Key, loss: float | None = None, pruned: bool = False) -> None:
        if self._count == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
        self._count += 1
        self.losses[-1], self.pruned[-1] = np.nan if loss is None else loss, pruned
        self.move(self._count - 1, key)

    def move(self, number: int, key: Key) -> None:
        self.points[number] = self.layout.point(key)
        self.keys.add(key)
