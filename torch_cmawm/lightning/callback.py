"""The callback that users add to a `Trainer` of their own."""

import functools
from typing import Any

from lightning.pytorch import Callback

from torch_cmawm.lightning import quiet
from torch_cmawm.lightning.packages import callback_classes
from torch_cmawm.lightning.scoring import Scoring
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.trial import Trial, temporary_folder
from torch_cmawm.search.running.journal import Journal
from torch_cmawm.search.running.ranks import RANKS


class CandidateCallback(Scoring, Callback):
    """Reports `monitor` to `trial` after each validation, and stops training if it is pruned.

    The trial's value is its best validation, and the weights and metrics of that moment are kept
    with it. Where the search has `objectives`, `monitor` is the first, and may be left out. Make
    a new callback for each trial, before its `Trainer`: until the trial ends, Lightning's banners
    are not printed.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> "CandidateCallback":
        return super().__new__(_for_packages(cls, callback_classes()))  # type: ignore[arg-type]

    def __init__(self, trial: Trial, monitor: str | None = None) -> None:
        if not isinstance(trial, Trial):
            raise TypeError(f"trial must be a torch_cmawm Trial, got {trial!r}")
        if not isinstance(monitor, str | None):
            raise TypeError(f"monitor must be the name of a logged metric, got {monitor!r}")
        attempt = trial.attempt
        if (monitor := attempt.goal.monitor(monitor)) is None:
            raise Misconfigured("monitor is needed: the name of the logged metric to optimise")
        super().__init__(trial, monitor)
        if attempt.relay is None:
            folder, remove = temporary_folder(attempt)
            attempt.relay = Journal(folder)
            attempt.cleanups.append(remove)
        if "monitor" in attempt.notes:  # in a command, where Lightning would add another of us
            attempt.record("note", "own callback", True)
        attempt.holds_a_model = True
        attempt.cleanups.append(quiet.silence())
        RANKS.offer(attempt.assignment)

    def __reduce__(self) -> tuple[Any, ...]:
        declared = vars(type(self)).get("_declared", type(self))
        return declared.__new__, (declared,), vars(self)


@functools.cache
def _for_packages(cls: type, bases: tuple[type, ...]) -> Any:
    """`cls`, or a subclass that is a callback to each of the Lightning packages in use."""
    missing = [base for base in bases if not issubclass(cls, base)]
    return type(cls.__name__, (cls, *missing), {"_declared": cls}) if missing else cls
