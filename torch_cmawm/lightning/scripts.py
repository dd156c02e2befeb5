"""Scores a Lightning script that knows nothing of us, inside a trial's command."""

import difflib
import functools
from importlib import import_module
from typing import Any

import torch

from torch_cmawm.lightning import folders
from torch_cmawm.lightning.packages import EitherPackage
from torch_cmawm.lightning.scoring import Scoring
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.command.inside import own_trial


class ScriptScoring(EitherPackage, Scoring):
    """A script may fit other things too, as in pretraining, or report by hand. So what looks like
    a mistake is only noted, and is named if the script ends without a result."""

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        folders.set_checkpoints_apart(trainer, self._trial)  # a model may have brought its own
        super().setup(trainer, pl_module, stage)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        if isinstance(exception, torch.OutOfMemoryError | MemoryError):
            self._attempt.record("note", "out of memory", True)
        elif isinstance(exception, Misconfigured):
            self._attempt.record("note", "fatal mistake", str(exception))
        super().on_exception(trainer, pl_module, exception)

    def _mistake(self, text: str, is_certain: bool = True) -> None:
        if is_certain:
            raise Misconfigured(text)
        if "mistake" not in self._attempt.notes:
            self._attempt.record("note", "mistake", text)

    def _miss_the_monitor(self, logged: list[str]) -> None:
        text = f"monitor={self._monitor!r} was not logged in validation; the metrics are {logged}"
        if self._monitor is None:
            text = f"set monitor to the metric to optimise, one of {logged}"
        is_misspelt = difflib.get_close_matches(self._monitor or "", logged, 1, 0.85)
        self._mistake(text, is_certain=bool(is_misspelt) and not self._attempt.curve)


def callbacks_for(package: str) -> list[object]:
    if (trial := own_trial()) is None:
        return []
    _set_trainers_apart(package, trial)
    if "own callback" in trial.attempt.notes:
        return []
    trial.attempt.record("note", "trainer", True)
    kind = ScriptScoring.joined_to(import_module(package).Callback)
    return [kind(trial, trial.attempt.notes["monitor"])]


@functools.cache
def _set_trainers_apart(package: str, trial: Trial) -> None:
    """Loggers choose their folder before any hook runs, and trials that run at once would choose
    the same. So we step in where a Trainer takes them. This process is the trial's own."""
    kind = import_module(package).Trainer
    loggers = kind.loggers

    def set_loggers(trainer: Any, given: Any) -> None:
        loggers.fset(trainer, given)
        folders.set_apart(trainer, trial)

    kind.loggers = property(loggers.fget, set_loggers)
