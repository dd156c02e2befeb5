"""Gives each trial its own place for logs and checkpoints, which bears its number."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.internals import is_a
from torch_cmawm.search.records.trial import Trial

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

_PLACED = "torch_cmawm_trial"
_LETTERS = str.maketrans("0123456789", "ghkmnpqrst")


def name_of(trial: Trial) -> str:
    """Such as `kfqa_trial_3`. The letters tell apart searches that log to one folder."""
    assignment = trial.attempt.assignment
    kind = "control" if assignment.is_control else "trial"
    return f"{assignment.search_id[:4].translate(_LETTERS)}_{kind}_{trial.number}"


def is_shared(folder: str | os.PathLike[str], trial: Trial) -> bool:
    folder = os.fspath(folder)
    return name_of(trial) not in folder and not Path(folder).resolve().is_relative_to(
        trial.directory.resolve()
    )


def set_apart(trainer: Trainer, trial: Trial) -> None:
    """Before anything has been logged. What already lies in the trial's directory stays there."""
    name = name_of(trial)
    for logger in trainer.loggers:
        if vars(logger).get(_PLACED) == name:  # several Trainers of one trial share it
            continue
        vars(logger)[_PLACED] = name
        if not is_a(logger, "CSVLogger", "TensorBoardLogger"):
            internals.name_the_run(logger, name)
        elif is_shared(folder := logger.root_dir or "", trial):
            fixed = internals.fixed_version(logger)
            version = name if fixed in (None, "") else f"{fixed}_{name}"
            internals.start_anew(logger, _unused(version, Path(folder).joinpath))
    if not trainer.loggers and is_shared(root := trainer.default_root_dir, trial):
        internals.set_root_folder(trainer, os.path.join(root, _unused(name, Path(root).joinpath)))
    set_checkpoints_apart(trainer, trial)


def set_checkpoints_apart(trainer: Trainer, trial: Trial) -> None:
    """Those with no folder of their own follow the logger."""
    writers: list[Any] = [
        each for each in internals.callbacks_of(trainer) if is_a(each, "Checkpoint")
    ]
    writers.append(getattr(trainer, "profiler", None))  # a Trainer being made has none yet
    for writer in writers:
        if getattr(writer, "dirpath", None) is not None and is_shared(writer.dirpath, trial):
            writer.dirpath = os.path.join(writer.dirpath, name_of(trial))


def _unused(name: str, place: Callable[[str], Path]) -> str:
    """A trial may hold several fits, and may be run again; LightningCLI refuses a used folder."""
    names = itertools.chain([name], (f"{name}_again_{count}" for count in itertools.count(1)))
    return next(each for each in names if not place(each).exists())
