"""The hooks that tie a `Trainer` to a trial, for a callback of either Lightning package."""

import math
import signal
from typing import Any

from torch import Tensor

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.weights import ScoredWeights
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.trial import Trial

_TERMINATED = 128 + signal.SIGTERM
_MEASURABLE = ("parameters", "flops", "latency_ms")


class Scoring:
    """Hooks only decide whether to look. `_measure` and `_judge` do the looking."""

    def __init__(self, trial: Trial, monitor: str | None) -> None:
        self._trial, self._attempt, self._monitor = trial, trial.attempt, monitor
        self._validations = 0  # in this fit
        self._before: Tensor | None = None
        self._weights: ScoredWeights | None = None
        self._sample: Any = None  # a batch of the sanity check

    def _mistake(self, text: str, is_certain: bool = True) -> None:
        raise Misconfigured(text)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            internals.ignore_unasked_checkpoint(trainer)

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self._validations = 0
        if trainer.world_size > 1:
            key = self._attempt.assignment.key
            if not trainer.strategy.reduce_boolean_decision(trainer.strategy.broadcast(key) == key):
                self._mistake(
                    "the ranks hold different candidates; start the script once and let "
                    "Lightning launch the other ranks, or start it with torchrun"
                )
        self._attempt.catch_up()
        if self._attempt.is_declined:
            _skip_training(trainer)

    def on_sanity_check_end(self, trainer: Any, pl_module: Any) -> None:
        sample, self._sample = self._sample, None
        if sample is not None:
            self._measure(trainer, pl_module, sample)

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, index: int) -> None:
        if self._measure(trainer, pl_module, batch):  # there was no sanity check to do it in
            raise StopIteration  # which Lightning takes for the end of the epoch

    def on_train_batch_end(self, trainer: Any, *step: Any) -> None:
        # A later fit of a pruned trial. It gets one validation, which the user's code may read.
        if self._attempt.is_pruned and trainer.check_val_every_n_epoch in (None, 1):
            trainer.should_stop = True

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if _is_scored(trainer):
            # Metrics stay from one validation to the next; an old one must not count again.
            self._before = trainer.callback_metrics.get(self._monitor)
            self._weights = ScoredWeights(trainer, pl_module)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self._weights is not None:
            self._weights.before_batch()
        elif trainer.sanity_checking and self._sample is None:
            self._sample = batch

    def on_validation_batch_end(self, trainer: Any, *step: Any, **loader: Any) -> None:
        if self._weights is not None:
            self._weights.after_batch()

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        weights, self._weights = self._weights, None
        if weights is not None:
            self._judge(trainer, pl_module, weights)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        self._let_go()
        if trainer.received_sigterm:  # after Lightning's last look at this flag
            raise SystemExit(_TERMINATED)
        attempt = self._attempt
        if self._validations:
            attempt.record("note", "fits", attempt.notes.get("fits", 0) + 1)
        if attempt.relay is not None:
            attempt.relay.send_weights(attempt)
        if not (attempt.curve or attempt.is_declined):
            self._mistake(self._why_no_validation(trainer), is_certain=False)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._let_go()
        if isinstance(exception, SystemExit) and trainer.received_sigterm:
            exception.code = _TERMINATED  # Lightning's own has none, which reads as success

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._let_go()

    def _measure(self, trainer: Any, module: Any, batch: Any) -> bool:
        """Once for a trial, before its training. Returns whether that is now called off."""
        attempt = self._attempt
        if "measured" in attempt.notes or attempt.curve:
            return False
        logged = {*attempt.metrics, *trainer.callback_metrics}
        names = [n for n in attempt.goal.metrics if n in _MEASURABLE and n not in logged]
        found = {}
        if names:
            from torch_cmawm.lightning.measuring import measure

            found = trainer.strategy.broadcast(measure(trainer, module, batch, names))
        attempt.record("note", "measured", found)
        attempt.should_prune()
        if attempt.is_declined:
            _skip_training(trainer)
        return attempt.is_declined

    def _judge(self, trainer: Any, module: Any, weights: ScoredWeights) -> None:
        attempt, logged = self._attempt, trainer.callback_metrics  # read on every rank: it may sync
        if self._monitor not in logged:
            self._miss_the_monitor(sorted(logged))
            return
        if attempt.is_pruned or attempt.is_declined:  # min_epochs or another fit held the stop back
            trainer.should_stop = True
            return
        if self._validations and logged[self._monitor] is self._before:
            return  # this validation logged nothing new
        shared = {self._monitor, *attempt.goal.metrics}
        metrics = {}
        for name, value in sorted(logged.items()):
            if name in shared and trainer.world_size > 1:
                value = trainer.strategy.reduce(
                    value.to(module.device, copy=True), reduce_op="mean"
                )
            if not isinstance(value, Tensor) or value.numel() == 1:
                metrics[name] = float(value.detach() if isinstance(value, Tensor) else value)
        self._validations += 1
        share = attempt.notes.get("fits", 0) + _share_done(trainer)
        step = len(attempt.curve) + 1
        attempt.report(metrics[self._monitor], step, share, metrics, weights.finished())
        if trainer.strategy.reduce_boolean_decision(attempt.should_prune(), all=False):
            trainer.should_stop = True
            attempt.record("prune")

    def _miss_the_monitor(self, logged: list[str]) -> None:
        self._mistake(
            f"monitor={self._monitor!r} was not logged in validation; the metrics are {logged}"
        )

    def _why_no_validation(self, trainer: Any) -> str:
        if trainer.ckpt_path and trainer.fit_loop.done and not trainer.should_stop:
            limits = f"max_epochs={trainer.max_epochs}, max_steps={trainer.max_steps}"
            return (
                f"ckpt_path={str(trainer.ckpt_path)!r} leaves nothing to train and validate under "
                f"{limits}, since a checkpoint brings its epoch count along; raise the limit, or "
                "load only its weights in the model"
            )
        return (
            f"training ended without a validation, so {self._monitor!r} has no value; give "
            "the model a validation_step and validation data, and train until it runs"
        )

    def _let_go(self) -> None:
        """Lightning gives each callback two methods of the model, which would keep it alive."""
        if self._weights is not None:
            self._weights.stop_watching()
        self._weights = self._sample = self._before = None
        for name in ("log", "log_dict"):
            vars(self).pop(name, None)


def _is_scored(trainer: Any) -> bool:
    # The sanity check and Trainer.validate fire the same hooks.
    return bool(trainer.state.fn == "fit" and not trainer.sanity_checking)


def _skip_training(trainer: Any) -> None:
    trainer.should_stop = True
    trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None


def _share_done(trainer: Any) -> float:
    """Of the planned training. Where no end is planned, 1,000 epochs stand for it, as they do in
    Lightning; and where epochs have no known length either, a million steps."""
    batches, shares = trainer.num_training_batches, []
    done = trainer.fit_loop.epoch_loop.batch_progress.current.completed
    planned = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None
    if trainer.max_steps > 0:
        shares.append(trainer.global_step / trainer.max_steps)
    if planned or (not shares and math.isfinite(batches)):
        # An epoch of unknown length counts once it is over.
        within = done / batches if math.isfinite(batches) else float(trainer.is_last_batch)
        shares.append((trainer.current_epoch + within) / (planned or 1000))
    return float(max(shares, default=0) or trainer.global_step / 1e6 or 1e-9)
