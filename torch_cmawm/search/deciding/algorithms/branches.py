"""Tunes the branches of a `Switch` that trail behind the best one."""

import numpy as np

from torch_cmawm.search.deciding.history import History
from torch_cmawm.space.layout import Box, Branch, Layout, Points


class BranchTuning:
    """A model family that looks poor untuned may be the best once it is tuned. A surrogate cannot
    foresee that, so a share of the trials tunes the trailing families. Each starts at the middle
    of its ranges, and takes short steps from its own best trial until it stalls."""

    share, most_share = 0.2, 0.7  # of the trials, for each that the leader has had per parameter
    own_step, shared_step = 0.25, 0.1  # the trust region, as a share of each range
    patience, patience_per_parameter = 3, 2  # trials in which a branch must make progress
    progress = 0.3  # as a share of its gap to the leader
    patience_growth = 5  # the patience grows once the leader has had so many per parameter
    without_leader = 9  # trials per parameter, where the leading option has no parameters


def to_tune(history: History, first: int, random: np.random.Generator) -> Branch | None:
    """The trailing branch that gets this trial, if any. Trials before `first` do not count."""
    branches, losses = history.layout.branches, np.where(history.eligible, history.losses, np.inf)
    losses, points, rule = losses[first:], history.points[first:], BranchTuning
    if not branches or not np.isfinite(losses).any():
        return None
    best, leader = losses.min(), points[losses.argmin()]
    # The more trials the leading branch has had, the less another one there is worth.
    spent = [b.holds(points).sum() / (len(b.own) + 2) for b in branches if b.holds(leader)]
    effort = min(spent, default=rule.without_leader)
    if random.random() > min(rule.most_share, rule.share * effort):
        return None
    waiting = []
    for branch in branches:
        own = losses[branch.holds(points)]
        record = np.minimum.accumulate(np.append(np.inf, own))
        patience = rule.patience + rule.patience_per_parameter * len(branch.own)
        patience = int(patience * max(1, effort / rule.patience_growth))
        needed = record[-1] + rule.progress * (record[-1] - best)
        if not branch.holds(leader) and (len(own) < patience or record[-patience] > needed):
            waiting.append(((len(own) + 1) / (len(branch.own) + 1), branch))
    return min(waiting, key=lambda each: each[0])[1] if waiting else None


def middle(branch: Branch, parent: Points, history: History) -> Points | None:
    """`parent` with the branch's own ranges at their middles, unless those have been tried."""
    layout, point = history.layout, parent.copy()
    own = branch.own[~layout.unordered[branch.own]]
    point[own] = layout.from_unit_cube(np.full(len(layout), 0.5))[own]
    tried = history.points[branch.holds(history.points)]
    same = np.isclose(tried[:, own], layout.as_tried(point[None])[:, own], equal_nan=True)
    return None if not len(own) or same.all(1).any() else point


def trust_region(branch: Branch, parent: Points, layout: Layout) -> Box:
    """Knowing little of the branch, the surrogate would otherwise try its corners."""
    steps = BranchTuning.shared_step * layout.high
    steps[branch.own] = BranchTuning.own_step * layout.high[branch.own]
    steps = np.where(layout.unordered, np.inf, np.where(layout.on_grid, np.ceil(steps), steps))
    steps[branch.parent] = 0
    return Box(parent - steps, parent + steps)
