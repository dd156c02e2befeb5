"""Scores a Lightning script that knows nothing of us, inside a trial's command."""

from __future__ import annotations

import functools
from importlib import import_module
from typing import TYPE_CHECKING

import torch

from torch_cmawm.lightning import folders, internals
from torch_cmawm.lightning.packages import EitherPackage
from torch_cmawm.lightning.scoring import Scoring
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.events import Fact, ScriptErred
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.command.inside import check_the_flags, own_trial

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.loggers import Logger

_OLDEST = (2, 6)


class ScriptScoring(EitherPackage, Scoring):
    """A script may fit other things too, as in pretraining, or report by hand. So what looks like
    a mistake is only noted, and is named if the script ends without a result."""

    _every_fit_counts = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        folders.set_checkpoints_apart(trainer, self._trial)  # a model may have brought its own
        super().setup(trainer, pl_module, stage)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if isinstance(exception, torch.OutOfMemoryError | MemoryError):
            self._attempt.note(Fact.RAN_OUT_OF_MEMORY)
        elif isinstance(exception, Misconfigured):
            self._attempt.record(ScriptErred(str(exception), is_fatal=True))
        super().on_exception(trainer, pl_module, exception)

    def _is_in_charge(self, trainer: Trainer) -> bool:
        script = self._attempt.script
        assert script is not None
        return Fact.MADE_A_CALLBACK not in script.facts and super()._is_in_charge(trainer)

    def _mistake(self, text: str) -> None:
        if self._attempt.script is not None and self._attempt.script.mistake is None:
            self._attempt.record(ScriptErred(text, is_fatal=False))


def join_trainers(package: str) -> None:
    """Called as each `Trainer` is made, in a trial's command."""
    if (trial := own_trial()) is None or (script := trial.attempt.script) is None:
        return
    if Fact.MADE_A_TRAINER not in script.facts:
        trial.attempt.note(Fact.MADE_A_TRAINER)
        check_the_flags(trial)
    if not script.is_read_from_outside:  # or else it runs just as it does without us
        _take_over(package, trial)


@functools.cache
def _take_over(name: str, trial: Trial) -> None:
    """We step in where a Trainer takes its loggers, in a process that is the trial's own. Loggers
    choose their folder before any hook runs, and trials that run at once would choose the same.
    And by then the Trainer has a list of callbacks of its own, which is no longer the script's."""
    package, script = import_module(name), trial.attempt.script
    assert script is not None
    if tuple(map(int, package.__version__.split(".")[:2])) < _OLDEST:
        text = (
            f"the script uses {name} {package.__version__}, but we can follow a Trainer only from "
            f"{'.'.join(map(str, _OLDEST))} on; upgrade it, or read its score with metrics_from"
        )
        trial.attempt.record(ScriptErred(text, is_fatal=True))
        raise Misconfigured(text)
    loggers, kind = package.Trainer.loggers, ScriptScoring.joined_to(package.Callback)

    def set_loggers(trainer: Trainer, given: list[Logger] | None) -> None:
        loggers.fset(trainer, given)
        if hasattr(trainer, "state") and trainer.state.fn == "fit" and not trainer.state.stopped:
            return  # a tuner takes them away for a while
        folders.set_apart(trainer, trial)
        callbacks = internals.callbacks_of(trainer)
        if not any(isinstance(each, Scoring) for each in callbacks):
            before_savers = sum(not internals.is_a(each, "Checkpoint") for each in callbacks)
            callbacks.insert(before_savers, kind(trial, script.monitor))

    package.Trainer.loggers = property(loggers.fget, set_loggers)
