"""The callback that users add to a `Trainer` of their own."""

from __future__ import annotations

import functools
from typing import Self, cast

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger

from torch_cmawm.lightning import leftovers, quiet, runs, seeding
from torch_cmawm.lightning.packages import callback_classes
from torch_cmawm.lightning.scoring import Scoring
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.events import Fact
from torch_cmawm.search.records.trial import Trial, temporary_folder
from torch_cmawm.search.running.journal import Journal
from torch_cmawm.search.running.ranks import RANKS


class CandidateCallback(Scoring, Callback):
    """Reports `monitor` to `trial` after each validation, and stops training if it is pruned.

    The trial's result is its best validation within the limits, with the weights and metrics of
    that moment. Make a new callback for each trial, before its `Trainer`: until the trial ends,
    Lightning's banners are not printed.

    Args:
        trial: The trial that the objective was given.
        monitor: The name of the logged metric. By default the search's first objective.

    >>> from nas_examples import digits
    >>> from torch_cmawm import Float, Search
    >>> def objective(trial):
    ...     callbacks = [CandidateCallback(trial, monitor="val_acc")]
    ...     trainer = Trainer(max_epochs=1, callbacks=callbacks, enable_progress_bar=False,
    ...                       enable_model_summary=False)
    ...     trainer.fit(digits.Net(**trial.params), digits.Data())
    >>> search = Search({**digits.FIXED, "lr": Float(1e-3, 1e-1, log=True)}, mode="max")
    >>> search.run(objective, trials=1)
    >>> search.best.state, len(search.best.curve)
    ('complete', 1)
    """

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        return cast(Self, object.__new__(_for_packages(cast(type, cls), callback_classes())))

    def __init__(self, trial: Trial, monitor: str | None = None) -> None:
        if not isinstance(trial, Trial):
            raise TypeError(f"trial must be a torch_cmawm Trial, got {trial!r}")
        if not isinstance(monitor, str | None):
            raise TypeError(f"monitor must be the name of a logged metric, got {monitor!r}")
        attempt = trial.attempt
        if (monitor := attempt.use_monitor(monitor)) is None:
            raise Misconfigured("monitor is needed: the name of the logged metric to optimise")
        super().__init__(trial, monitor)
        if attempt.relay is None:
            folder, remove = temporary_folder(attempt)
            attempt.relay = Journal(folder)
            attempt.cleanups.append(remove)
        attempt.note(Fact.MADE_A_CALLBACK)  # in a command, Lightning would add another of us
        attempt.holds_a_model = True
        attempt.cleanups += [quiet.silence(), seeding.note_switches(), self._end_runs]
        self._open_run = id(runs.open_wandb_run())  # the run itself could not go to other ranks
        self._loggers: list[Logger] = []
        self._check: leftovers.LeftoverCheck | None = None
        RANKS.offer(attempt.assignment)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if stage == "fit" and self._is_in_charge(trainer):
            leftovers.reset_reused_callbacks(trainer, self._attempt)
            leftovers.check_the_streams(trainer, self._attempt)
            self._loggers += [each for each in trainer.loggers if each not in self._loggers]

    def _end_runs(self) -> None:
        while self._loggers:
            runs.end(self._loggers.pop(), self._open_run)

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        super().on_validation_batch_start(trainer, pl_module, batch, batch_idx, dataloader_idx)
        if self._fit is not None and trainer.sanity_checking and batch_idx == dataloader_idx == 0:
            leftovers.check_the_model(pl_module, self._attempt)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None and self._attempt.script is None:  # a command has no earlier trial
            self._check = leftovers.LeftoverCheck(trainer, pl_module, self._attempt)

    def _let_go(self, keeps_logging: bool = False) -> None:
        super()._let_go(keeps_logging)
        check, self._check = self._check, None
        if check is not None:
            check.finish()

    def __reduce__(self) -> tuple[object, ...]:
        declared = vars(type(self)).get("_declared", type(self))
        return declared.__new__, (declared,), {**vars(self), "_fit": None, "_check": None}


@functools.cache
def _for_packages(cls: type, bases: tuple[type, ...]) -> type:
    """`cls`, or a subclass that is a callback to each of the Lightning packages in use."""
    missing = [base for base in bases if not issubclass(cls, base)]
    return type(cls.__name__, (cls, *missing), {"_declared": cls}) if missing else cls
