"""The plain records that join the packages: one goes out for each trial, and one comes back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from torch_cmawm.literals import State
from torch_cmawm.search.records.curves import Course
from torch_cmawm.search.records.goal import Goal, Losses, Metrics
from torch_cmawm.search.records.models import SavedModel
from torch_cmawm.search.records.validation import ValidationSums


class StopRule(Protocol):
    def is_hopeless(self, course: Course, costs: Losses) -> bool:
        """`costs` are the trial's losses on the other objectives, or NaN while they may change."""


@dataclass(frozen=True)
class Assignment:
    """All that a trial needs, wherever it runs."""

    number: int
    params: Any
    seed: int = 0
    key: tuple[Any, ...] = ()
    search_id: str = ""
    goal: Goal = field(default_factory=Goal)
    started: float | None = None
    front: tuple[Losses, ...] = ()  # its weights are wanted unless one of these beats it
    stop_rule: StopRule | None = None
    home: Path | None = None  # the search's directory, or a temporary one in its place
    is_stored: bool = False  # whether `home` will still be there after an interruption
    is_noisy: bool = False  # whether a candidate may be trained again, for its new seed
    is_control: bool = False  # whether it only checks that a known candidate still trains
    timeout: float | None = None
    working_directory: str | None = None
    monitors: tuple[str, ...] = ()  # by which the search's other trials were scored


class Identity(NamedTuple):
    """What one of our objectives says of itself, as its `identity`, before any trial runs."""

    monitor: str | None = None
    command: str | None = None


class Failure(StrEnum):
    RAISED = "raised"
    OUT_OF_MEMORY = "out of memory"
    NOT_FINITE = "not finite"
    MISSING_METRIC = "missing metric"
    MISCONFIGURED = "misconfigured"
    TIMED_OUT = "timed out"
    DIED = "died"
    TERMINATED = "terminated"
    DEVICE_LOST = "device lost"  # for as long as its process lives
    DIFFERENT_SEARCH = "different search"  # which is never stored


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What came of a trial."""

    state: State = "running"
    value: float | None = None
    curve: Sequence[tuple[float, float]] = ()
    shares: Sequence[float] = ()  # see `Course`
    metrics: Metrics = field(default_factory=dict)
    failure: Failure | None = None
    error: str | None = None  # in full
    cause: str = ""  # in one line
    monitors: Sequence[str] = ()
    warnings: Sequence[str] = ()
    validation: ValidationSums | None = field(default=None, repr=False, compare=False)
    model: SavedModel | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Record:
    """What a search remembers of a trial. Its outcome holds no model."""

    number: int
    key: tuple[Any, ...]
    params: Any
    started: float
    finished: float | None = None
    outcome: Outcome = field(default_factory=Outcome)
    loss: float | None = None  # what the algorithm was told: for a pruned trial, a forecast
    is_outside: bool = False  # of the space, which has changed since; its key is then approximate

    def course(self, goal: Goal) -> Course:
        curve, value, least = self.outcome.curve, self.outcome.value, -math.inf
        if goal.limits and value is not None and any(value == each for _, each in curve):
            least = goal.loss(value)  # its better evaluations were beyond a limit
        losses = ((step, max(goal.loss(each), least)) for step, each in curve)
        return Course(losses, self.outcome.shares, goal.fits)


@dataclass(frozen=True)
class Standing:
    """Which trials lead, by number."""

    front: Sequence[int] = ()  # best first
    contenders: Sequence[int] = ()  # in a noisy search, those that may yet turn out best
    estimate: tuple[float, float] | None = None  # of the best one's value, with its error
    idle: int = 0  # trials that have ended since one improved the front

    @property
    def kept(self) -> set[int]:
        """The trials whose weights are worth keeping."""
        return {*self.front, *self.contenders}


AlgorithmState = Mapping[str, Any] | None


def seed_of(search_seed: int, number: int) -> int:
    return (search_seed * 1_000_003 + number) % 2**32
