"""Learning curves in the form in which they are compared."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence

Curve = list[tuple[float, float]]
_LARGEST = 1e290


class Descent:
    """The least loss so far, against steps that count from above 0. No method reads it all."""

    def __init__(self) -> None:
        self.steps: list[float] = []
        self.least: list[float] = []
        self._shift = 0.0

    def add(self, step: float, loss: float) -> None:
        if not self.steps or step + self._shift < self.steps[-1]:
            # Steps that begin again are those of another fit, which follows on from the last.
            self._shift = (self.steps[-1] if self.steps else 0) + (0 if step > 0 else 1 - step)
        loss = min(max(loss, -_LARGEST), _LARGEST) if math.isfinite(loss) else _LARGEST
        self.steps.append(step + self._shift)
        self.least.append(min(loss, self.least[-1]) if self.least else loss)

    def at(self, step: float) -> float:
        steps, least = self.steps, self.least
        after = bisect_right(steps, step)
        if after in (0, len(steps)):
            return least[min(after, len(steps) - 1)]
        slope = (least[after] - least[after - 1]) / (steps[after] - steps[after - 1])
        return slope * (step - steps[after - 1]) + least[after - 1]


class Course:
    """A curve against its steps; and, where each report gave it, against the share of the planned
    training that was done. Shares mean the same in all trials, whatever their batch size.

    Where the best fit is not what counts, the least loss of several says nothing about the result.
    Then only the first fit is kept, and `is_cut` tells whether there was another.
    """

    def __init__(
        self,
        losses: Iterable[tuple[float, float]] = (),
        shares: Sequence[float] = (),
        fits: str | None = None,
    ) -> None:
        self.by_step, self.by_share = Descent(), Descent()
        self.fits, self.is_cut = fits, False
        self._step = -math.inf
        for index, (step, loss) in enumerate(losses):
            self.add(step, loss, shares[index] if index < len(shares) else None)

    def __len__(self) -> int:
        return len(self.by_step.steps)

    def add(self, step: float, loss: float, share: float | None) -> None:
        is_later_fit, self._step = step < self._step or (share or 0) > 1, step
        self.is_cut |= is_later_fit and self.fits in ("mean", "last")
        if self.is_cut:
            return
        self.by_step.add(step, loss)
        if share is not None:
            self.by_share.add(share, loss)

    @property
    def has_shares(self) -> bool:
        return len(self.by_share.steps) == len(self)

    def beside(self, other: "Course") -> tuple[Descent, Descent]:
        """Both curves, on the best axis that they have in common."""
        if self.has_shares and other.has_shares:
            return self.by_share, other.by_share
        return self.by_step, other.by_step
