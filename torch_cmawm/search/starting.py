"""`start=earlier`: the best candidates of an earlier search, moved into the present space."""

import os
import warnings
from collections.abc import Callable
from typing import Protocol

from torch_cmawm.search.records.goal import ranking_loss
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.stored import load
from torch_cmawm.space.layout import Key
from torch_cmawm.space.nearest import nearest
from torch_cmawm.space.tree import Tree

COUNT = 3  # of the five trials that begin a search; the other two still explore


class Earlier(Protocol):
    """A `Search`, or what `load` returns."""

    @property
    def trials(self) -> list[Trial]: ...

    @property
    def front(self) -> list[Trial]: ...


def best_of(
    earlier: Earlier | str | os.PathLike[str], tree: Tree, is_feasible: Callable[[Key], bool]
) -> list[Key]:
    """The first `COUNT` candidates that are still distinct and feasible once they are moved."""
    if isinstance(earlier, str | os.PathLike):
        try:
            earlier = load(earlier)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"start must be a list of candidates, a search or its directory: {error}"
            ) from None
    if not (trials := _best_first(earlier)):
        raise ValueError("start is a search with no complete trial, so it has nothing to offer")
    keys: list[Key] = []
    shares_a_parameter = False
    for trial in trials:
        key, carried = nearest(tree, trial.params)
        shares_a_parameter |= carried > 0
        if carried and key not in keys and is_feasible(key):
            keys.append(key)
        if len(keys) == COUNT:
            break
    if not keys and len(tree.layout):
        cause = "no parameter of the earlier search is searched in this space"
        if shares_a_parameter:
            cause = "feasible rejects every candidate of the earlier search"
        warnings.warn(f"start has no effect, because {cause}", stacklevel=3)
    return keys


def _best_first(earlier: Earlier) -> list[Trial]:
    """The front comes first, beginning with its two ends and its middle. The other complete
    trials follow by their first objective, and those that broke a limit come last."""

    def rank(trial: Trial) -> float:
        goal = trial.attempt.assignment.goal
        assert trial.value is not None
        return ranking_loss(
            goal.loss(trial.value), goal.constraints(trial.metrics), goal.upper_bounds
        )

    front = earlier.front
    spread = [front[0], front[-1], front[len(front) // 2]] if front else []
    others = sorted((trial for trial in earlier.trials if trial.state == "complete"), key=rank)
    return list({trial.number: trial for trial in (*spread, *front, *others)}.values())
