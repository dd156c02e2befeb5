"""Candidates that meet a budget, worked out from the cost formulas and the expected losses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torch_cmawm.shrinking.costs import Cost, Counts

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Budget:
    """For each cost, the share of the original's that is allowed."""

    shares: Mapping[Cost, float]

    def uses(self, counts: Counts) -> NDArray[np.float64]:
        """For each cost, how much of its allowance the candidate takes."""
        return np.array([cost(counts) / share for cost, share in self.shares.items()])

    def allows(self, counts: Counts) -> NDArray[np.bool_]:
        return np.asarray((self.uses(counts) <= 1 + _ROUNDING).all(0))


class Planner:
    """Moves candidates one size at a time. It never changes which blocks they keep.

    Args:
        sizes: Those that each set may have, in ascending order.
        losses: For each set, the expected distance at each number of units.
    """

    def __init__(
        self, sizes: Sequence[Sequence[int]], losses: Sequence[Sequence[float]] = ()
    ) -> None:
        self.sizes, self.losses = sizes, losses

    def smallest(self, counts: Counts) -> Counts:
        return np.array([*(own[0] for own in self.sizes), *counts[len(self.sizes) :]])

    def _neighbours(self, counts: Counts, step: int) -> tuple[Counts, list[int]]:
        """Each candidate with one set a size larger or smaller, and which set that is."""
        rows, changed = [], []
        for index, own in enumerate(self.sizes):
            if 0 <= (level := own.index(counts[index]) + step) < len(own):
                rows.append(counts.copy())
                rows[-1][index] = own[level]
                changed.append(index)
        return np.array(rows, dtype=np.int64).reshape(-1, len(counts)), changed

    def _loss_changes(
        self, counts: Counts, rows: Counts, changed: list[int]
    ) -> NDArray[np.float64]:
        pairs = zip(rows, changed, strict=True)
        return np.array([self.losses[k][row[k]] - self.losses[k][counts[k]] for row, k in pairs])

    def _reduced(
        self, counts: Counts, budget: Budget, choose: Callable[[Counts, Counts, list[int]], int]
    ) -> Counts:
        while not budget.allows(counts):
            rows, changed = self._neighbours(counts, -1)
            if not changed:
                break
            counts = rows[choose(counts, rows, changed)]
        return counts

    def even(self, counts: Counts, budget: Budget) -> Counts:
        """Takes from whichever set keeps the largest fraction, until the budget is met."""

        def choose(counts: Counts, rows: Counts, changed: list[int]) -> int:
            pairs = zip(rows, changed, strict=True)
            return int(np.argmax([(row[k] + counts[k]) / self.sizes[k][-1] for row, k in pairs]))

        return self._reduced(counts, budget, choose)

    def greedy(self, counts: Counts, budget: Budget) -> Counts:
        """Takes from whichever set loses least for what it saves, until the budget is met."""

        def choose(counts: Counts, rows: Counts, changed: list[int]) -> int:
            now = budget.uses(counts)
            saved = (now[:, None] - budget.uses(rows))[now > 1].sum(0)
            losses = self._loss_changes(counts, rows, changed) + _ROUNDING
            return int(np.argmax(saved / losses))

        return self.filled(self._reduced(counts, budget, choose), budget)

    def filled(self, counts: Counts, budget: Budget) -> Counts:
        """Spends what is left of the budget where it gains most."""
        while True:
            rows, changed = self._neighbours(counts, 1)
            if not (allowed := budget.allows(rows)).any():
                return counts
            spent = (budget.uses(rows) - budget.uses(counts)[:, None]).sum(0) + _ROUNDING
            gains = -self._loss_changes(counts, rows, changed) / spent
            counts = rows[np.where(allowed, gains, -np.inf).argmax()]
