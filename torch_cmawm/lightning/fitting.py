"""One trial's `fit`, with a `Trainer` that we have made."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from lightning.pytorch import LightningDataModule, LightningModule, Trainer

from torch_cmawm.lightning import checkpoints, folders, internals, runs, trainers
from torch_cmawm.lightning.callback import CandidateCallback
from torch_cmawm.lightning.packages import package_of
from torch_cmawm.lightning.seeding import seeded
from torch_cmawm.search.records.errors import DifferentSearch
from torch_cmawm.search.records.trial import Trial


class OwnCallback(CandidateCallback):
    """Also moves the checkpoints of callbacks that the model brings, which come only in `fit`."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        folders.set_checkpoints_apart(trainer, self._trial)
        super().setup(trainer, pl_module, stage)

    def end_runs(self) -> None:
        """Without waiting for the end of the trial, which may start again."""
        self._end_runs()


class Parts(NamedTuple):
    trainer: Trainer
    model: LightningModule
    data: LightningDataModule | None
    arguments: internals.Arguments  # for `fit`


# It is given the callback to add, and a stack that lasts until the fit is over.
Build = Callable[[OwnCallback, ExitStack], Parts]


def train(trial: Trial, monitor: str | None, seconds: float | None, build: Build) -> None:
    """Goes on from the trial's checkpoint, if it has one. Should that fail, it starts again."""
    checkpoint = checkpoints.checkpoint_of(trial, seconds)
    if checkpoint is not None and checkpoint.saved is not None:
        try:
            return _fit(trial, monitor, checkpoint, build)
        except DifferentSearch:
            raise
        except Exception as error:
            checkpoint.discard(str(error) or repr(error))
    _fit(trial, monitor, checkpoint, build)


def _fit(
    trial: Trial, monitor: str | None, checkpoint: checkpoints.Checkpoint | None, build: Build
) -> None:
    callback = OwnCallback(trial, monitor)
    with seeded(trial.seed), ExitStack() as stack:
        trainer, model, data, arguments = build(callback, stack)
        trainers.check_launch(trainer)
        folders.set_apart(trainer, trial)
        for logger in trainer.loggers:
            runs.start(logger)
        if checkpoint is not None and (package := package_of(model)) is not None:
            kind = checkpoints.Resuming.joined_to(package.Callback)
            internals.callbacks_of(trainer).insert(0, kind(trial, checkpoint, callback))
        try:
            trainer.fit(model, datamodule=data, **arguments)
        finally:
            if data is not None:
                data.trainer = None  # or a shared one would keep the last model alive
            callback.end_runs()
