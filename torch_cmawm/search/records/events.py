"""All that can happen to a running trial. Another process, or a resumed trial, replays them."""

from enum import StrEnum
from typing import Any, NamedTuple, get_args

from torch_cmawm.search.records.validation import ValidationSums


class Reported(NamedTuple):
    """An evaluation: the score, and the metrics that are known to belong to it."""

    step: float
    value: float
    share: float | None  # see `Course`
    metrics: dict[str, float]


class Amended(NamedTuple):
    """More metrics of the latest evaluation, such as those logged at the end of its epoch."""

    metrics: dict[str, float]


class Logged(NamedTuple):
    """By `trial.log`, which does not say to which report they belong."""

    metrics: dict[str, float]


class Measured(NamedTuple):
    """The costs of the model that is about to be scored."""

    metrics: dict[str, float]


class Monitored(NamedTuple):
    """The name of the metric that is reported."""

    name: str


class Validated(NamedTuple):
    """What the first validation's batches add up to."""

    sums: ValidationSums


class FitBegan(NamedTuple):
    is_new_model: bool


class FitEnded(NamedTuple):
    """`checksums` are of tensors that it trained. A later fit that has one continues the model."""

    checksums: list[int]


class Pruned(NamedTuple):
    """The trial was told to stop."""


class Declined(NamedTuple):
    """The candidate is over a limit before its training."""


class Warned(NamedTuple):
    """For the search's own process to show, since a worker's or a command's output goes unread."""

    text: str


class Fact(StrEnum):
    ASKED_FOR_THE_TRIAL = "asked for the trial"
    MADE_A_TRAINER = "made a Trainer"
    MADE_A_CALLBACK = "made a CandidateCallback"
    RAN_OUT_OF_MEMORY = "ran out of memory"


class ScriptDid(NamedTuple):
    fact: Fact


class ScriptErred(NamedTuple):
    """A mistake in a command's script. Unless fatal, it is shown only if there is no result."""

    text: str
    is_fatal: bool


Event = (
    Reported
    | Amended
    | Logged
    | Measured
    | Monitored
    | Validated
    | FitBegan
    | FitEnded
    | Pruned
    | Declined
    | Warned
    | ScriptDid
    | ScriptErred
)
_KINDS = {kind.__name__: kind for kind in get_args(Event)}


def as_plain(event: Event) -> list[Any]:
    """As JSON can hold it."""
    return [type(event).__name__, *(str(f) if isinstance(f, Fact) else f for f in event)]


def from_plain(plain: list[Any]) -> Event:
    event: Event = _KINDS[plain[0]](*plain[1:])
    return event
