"""Gives each option that has parameters of its own a fair trial.

A model family that looks poor untuned may be the best once tuned. A surrogate cannot foresee
that, so a share of the trials goes to tuning the families that trail, each against its own best.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_cmawm.search.deciding.algorithms.mutations import Region
from torch_cmawm.search.deciding.history import History
from torch_cmawm.space.layout import Layout, Points

_SHARE, _MOST_SHARE = 0.2, 0.7  # of the trials, for each that the leader has had per parameter
_OWN_REACH, _SHARED_REACH = 0.25, 0.1  # of a visit, as a share of each range


class Branch(NamedTuple):
    parent: int  # the dimension that chooses it
    option: int
    own: NDArray[np.intp]  # the dimensions that are active only in it


def branches_of(layout: Layout) -> list[Branch]:
    members: dict[tuple[int, int], list[int]] = {}
    for index, dimension in enumerate(layout.dimensions):
        condition = dimension.condition
        if condition is not None and layout.unordered[condition.parent]:
            for option in range(
                int(condition.first), int(min(condition.last, layout.high[condition.parent])) + 1
            ):
                members.setdefault((condition.parent, option), []).append(index)
    # A choice within a `Repeat` or another option is a detail, which the surrogate can judge.
    return [
        Branch(parent, option, np.array(own))
        for (parent, option), own in members.items()
        if layout.dimensions[parent].condition is None
    ]


def to_visit(
    branches: list[Branch], history: History, first: int, random: np.random.Generator
) -> Branch | None:
    """The trailing branch that deserves this trial, if any. Trials before `first` do not count."""
    if not branches:
        return None
    losses = np.where(history.eligible, history.losses, np.inf)[first:]
    if not np.isfinite(losses).any():
        return None
    points, leader = history.points[first:], int(losses.argmin())
    spread = float(np.median(losses[np.isfinite(losses)][:12])) - losses[leader] + 1e-300
    leading = [b for b in branches if points[leader, b.parent] == b.option]
    # The more the leading branch has had, the less another trial there is worth.
    had = min(
        [(points[:, b.parent] == b.option).sum() / (len(b.own) + 2) for b in leading], default=9
    )
    if random.random() > min(_MOST_SHARE, _SHARE * had):
        return None
    hopes = []
    for branch in branches:
        own = losses[points[:, branch.parent] == branch.option]
        record = np.minimum.accumulate(np.append(np.inf, own))
        gap = record[-1] - losses[leader]
        patience = int((3 + 2 * len(branch.own)) * max(1, had / 5))
        # It has stalled once so many trials have closed less than a share of its gap.
        has_stalled = len(own) >= patience and not record[-patience] > record[-1] + 0.3 * gap
        if branch.option != points[leader, branch.parent] and not has_stalled:
            behind = min(gap / spread, 1) if len(own) else 0
            hopes.append(((len(own) + 1) / (len(branch.own) + 1) * (0.5 + behind), branch))
    return min(hopes, key=lambda hope: hope[0])[1] if hopes else None


def middle(branch: Branch, parent: Points, history: History) -> Points | None:
    """`parent` with the branch's own ranges at their middles, unless those have been tried."""
    layout, point = history.layout, parent.copy()
    own = branch.own[~layout.unordered[branch.own]]
    point[own] = layout.from_unit_cube(np.full(len(layout), 0.5))[own]
    tried = history.points[history.points[:, branch.parent] == branch.option]
    same = np.isclose(tried[:, own], layout.as_tried(point[None])[:, own], equal_nan=True)
    return None if not len(own) or same.all(1).any() else point


def reach(branch: Branch, parent: Points, layout: Layout) -> Region:
    """How far a visit may go. Knowing little of the branch, the surrogate would try its corners."""
    steps = _SHARED_REACH * layout.high
    steps[branch.own] = _OWN_REACH * layout.high[branch.own]
    steps = np.where(layout.unordered, np.inf, np.where(layout.on_grid, np.ceil(steps), steps))
    return Region(parent - steps, parent + steps)
