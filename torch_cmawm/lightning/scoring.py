"""The hooks that tie a `Trainer` to a trial, for a callback of either Lightning package."""

from __future__ import annotations

import signal
from typing import TYPE_CHECKING

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.fits import Fit, skip_training
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.trial import Trial

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.utilities.types import STEP_OUTPUT

_TERMINATED = 128 + signal.SIGTERM


class Scoring:
    """Hooks only decide whether to look. A `Fit` does the looking."""

    _every_fit_counts = True

    def __init__(self, trial: Trial, monitor: str | None) -> None:
        self._trial, self._attempt, self._monitor = trial, trial.attempt, monitor
        self._fit: Fit | None = None
        self._earlier_steps = 0  # that the Trainer had taken before this fit

    def _mistake(self, text: str) -> None:
        raise Misconfigured(text)

    def _is_in_charge(self, trainer: Trainer) -> bool:
        """A list that several Trainers were given may hold our callbacks of earlier fits."""
        ours = [each for each in internals.callbacks_of(trainer) if isinstance(each, Scoring)]
        return not self._attempt.is_over and ours[-1:] in ([], [self])

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and self._is_in_charge(trainer):
            internals.ignore_unasked_checkpoint(trainer, self._attempt.warn)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._let_go(keeps_logging=True)
        if trainer.world_size > 1:
            key = self._attempt.assignment.key
            if not trainer.strategy.reduce_boolean_decision(trainer.strategy.broadcast(key) == key):
                raise Misconfigured(
                    "the ranks hold different candidates; start the script once and let "
                    "Lightning launch the other ranks, or start it with torchrun"
                )
        self._earlier_steps = trainer.global_step
        if self._current_fit(trainer, pl_module) and self._attempt.is_declined:
            skip_training(trainer)

    def _current_fit(self, trainer: Trainer, module: LightningModule) -> Fit | None:
        """`Trainer.validate` fires the same hooks, and has none."""
        if self._fit is None and trainer.state.fn == "fit" and self._is_in_charge(trainer):
            self._attempt.catch_up()
            self._fit = Fit(trainer, module, self._attempt, self._monitor, self._every_fit_counts)
        return self._fit

    def on_sanity_check_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.after_sanity_check()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.close_epoch(trainer)

    def close_epoch(self, trainer: Trainer) -> None:
        """Not a hook: `Resuming` calls it too, so that a checkpoint holds the whole last epoch."""
        if self._fit is None:
            return
        was_pruned = self._attempt.is_pruned
        self._fit.begin_epoch()
        if self._fit.missed is not None and not self._attempt.evaluations.in_this_fit:
            self._miss_the_monitor(self._fit.missed)
        if self._attempt.is_pruned and not was_pruned and internals.can_stop(trainer):
            raise StopIteration  # which Lightning takes for the end of training

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int
    ) -> None:
        if self._fit is not None:
            self._fit.close_evaluation()
            if self._fit.look_at_costs(batch):  # there was no sanity check to do it in
                raise StopIteration  # which Lightning takes for the end of the epoch

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: STEP_OUTPUT,
        batch: object,
        batch_idx: int,
    ) -> None:
        # A later fit of a pruned trial. It gets one validation, which the user's code may read.
        if self._fit and self._attempt.is_pruned and trainer.check_val_every_n_epoch in (None, 1):
            trainer.should_stop = True

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking and (fit := self._current_fit(trainer, pl_module)):
            fit.begin_validation()

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._fit is not None:
            self._fit.note_batch(batch, dataloader_idx, batch_idx == dataloader_idx == 0)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.before_validation_epoch_end()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.end_validation()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if (fit := self._fit) is None:
            return
        if trainer.received_sigterm:  # after Lightning's last look at this flag
            raise SystemExit(_TERMINATED)
        attempt = self._attempt
        fit.end()
        self._let_go()
        if attempt.relay is not None:
            attempt.relay.send_models(attempt)
        if fit.missed is not None and not attempt.evaluations.in_this_fit:
            self._miss_the_monitor(fit.missed)
        elif not (attempt.curve or attempt.is_declined):
            self._mistake(self._why_no_validation(trainer))

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._let_go()
        if isinstance(exception, SystemExit) and trainer.received_sigterm:
            exception.code = _TERMINATED  # Lightning's own has none, which reads as success

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._let_go()

    def _miss_the_monitor(self, logged: list[str]) -> None:
        if self._monitor is None:
            self._mistake(f"set monitor to the metric to optimise, one of {logged}")
            return
        name = self._attempt.goal.logged_score(self._monitor)
        self._mistake(
            f"monitor={name!r} was not logged in validation; the metrics are {logged}. A value "
            "with on_epoch=False is that of one batch, and does not count"
        )

    def _why_no_validation(self, trainer: Trainer) -> str:
        if trainer.ckpt_path and trainer.fit_loop.done and not trainer.should_stop:
            limits = f"max_epochs={trainer.max_epochs}, max_steps={trainer.max_steps}"
            return (
                f"ckpt_path={str(trainer.ckpt_path)!r} leaves nothing to train and validate under "
                f"{limits}, since a checkpoint brings its epoch count along; raise the limit, or "
                "load only its weights in the model"
            )
        if 0 < self._earlier_steps == trainer.global_step:
            return "this Trainer has already reached its limit; make a new one in each trial"
        return (
            f"training ended without a validation, so {self._monitor!r} has no value; give "
            "the model a validation_step and validation data, and train until it runs"
        )

    def _let_go(self, keeps_logging: bool = False) -> None:
        """Lightning gives each callback two methods of the model, which would keep it alive."""
        if self._fit is not None:
            self._fit.let_go()
        self._fit = None
        for name in () if keeps_logging else ("log", "log_dict"):
            vars(self).pop(name, None)
