"""A budget of latency, which no formula gives: it is measured beside the original's."""

import statistics
from collections.abc import Sequence

from torch_cmawm.measuring.latency import seconds_of
from torch_cmawm.shrinking.anatomy import Anatomy
from torch_cmawm.shrinking.costs import Counts
from torch_cmawm.shrinking.planning import Budget, Planner

_ALIGNMENTS = (16, 8, 4)  # vector units and tensor cores work on multiples of these
_LEAST_SIZES = 4  # that an alignment must leave
_LEAST_PAIRS, _MOST_PAIRS, _SECONDS = 7, 60, 0.3
_MARGIN = 0.97  # of the budget, so that another measurement agrees
_BISECTIONS = 6
_BACK_OFF = 0.95  # of the FLOPs, when a second measurement does not confirm the first


def aligned(sizes: range) -> Sequence[int]:
    """The sizes that hardware runs well, and the whole."""
    for multiple in _ALIGNMENTS:
        if len(found := [size for size in sizes[:-1] if size % multiple == 0]) >= _LEAST_SIZES - 1:
            return [*found, sizes[-1]]
    return sizes


class Timer:
    def __init__(self, anatomy: Anatomy, planner: Planner) -> None:
        self._anatomy, self._planner = anatomy, planner
        self._original = anatomy.skeleton(anatomy.full)

    def share(self, counts: Counts) -> float:
        """The two models take turns, so that a busy moment slows both alike."""
        anatomy, pairs = self._anatomy, list[list[float]]()
        if (counts == anatomy.full).all():
            return 1.0
        run, models = anatomy.run, (anatomy.skeleton(counts), self._original)
        while len(pairs) < _LEAST_PAIRS or (
            len(pairs) < _MOST_PAIRS and sum(map(sum, pairs)) < _SECONDS
        ):
            passes = [run.prepared(model, anatomy.sample.inputs) for model in models]
            pairs.append([seconds_of(each, run.device) for each in passes])
        return statistics.median(small / large for small, large in pairs)

    def fitted(self, counts: Counts, budget: Budget, latency: float) -> Counts | None:
        """`counts`, made as wide as both budgets allow; `None` if its blocks are too slow."""
        flops, planner = self._anatomy.flops, self._planner
        allowed = 1.0 if latency == 1 else latency * _MARGIN

        def within(share: float) -> Counts:
            tighter = {**budget.shares, flops: min(share, budget.shares.get(flops, 1))}
            return planner.greedy(counts, Budget(tighter))

        smallest = planner.smallest(counts)
        if self.share(smallest) > allowed:
            return None
        least, most = float(flops(smallest)), float(flops(within(1)))
        low, high = most if self.share(within(most)) <= allowed else least, most
        for _ in range(_BISECTIONS if low < high else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if self.share(within(middle)) <= allowed else (low, middle)
        while low > least and self.share(within(low)) > allowed:
            low *= _BACK_OFF
        return within(max(low, least))
