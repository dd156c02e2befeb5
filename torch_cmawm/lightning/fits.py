"""One `fit` of a trial: makes an evaluation of each validation, and stops it when told to."""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.attributes import ScoredAttributes
from torch_cmawm.lightning.costs import Costs
from torch_cmawm.lightning.exporting import Exporter
from torch_cmawm.lightning.metrics import Logged, NewMetrics, as_numbers
from torch_cmawm.lightning.samples import SampleSums
from torch_cmawm.lightning.weights import ScoredWeights, State
from torch_cmawm.measuring.snapshots import checksum
from torch_cmawm.search.records import events
from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.goal import COSTS

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

_TRACED_TENSORS = 8  # by which a later fit is seen to continue this one's model


@dataclass
class _Open:
    """An evaluation to which the end of the training epoch may still add metrics."""

    validated: Logged
    trained: Logged  # in the training steps before it
    share: float
    progress: State
    waiting: tuple[State, dict[str, float]] | None  # weights and costs, until its score is logged


class Fit:
    """`is_scored` says that the fit is known to count. In a script, it may be pretraining."""

    def __init__(
        self,
        trainer: Trainer,
        module: LightningModule,
        attempt: Attempt,
        monitor: str | None,
        is_scored: bool,
    ) -> None:
        self._trainer, self._module, self._attempt = trainer, module, attempt
        self._monitor, self._is_scored = monitor, is_scored
        self._new, self._costs = NewMetrics(), Costs(attempt)
        self._exporter = Exporter(trainer, attempt) if attempt.assignment.is_stored else None
        self._weights: ScoredWeights | None = None
        self._open: _Open | None = None
        self._trained: Logged = {}
        self._claimed: set[str] = set()  # the metrics that some evaluation has
        self._batch: object = None  # the first of a validation, to measure with
        self._has_looked_at_costs = self._scores_in_validation = False
        self.missed: list[str] | None = None  # what a validation logged in place of the monitor
        self._attributes, self._watching = ScoredAttributes(module), ExitStack()
        self._sums: SampleSums | None = None  # during the trial's first validation
        self._initial = self._checksums(dict(module.named_parameters()))
        attempt.record(
            events.FitBegan(attempt.trained_checksums.isdisjoint(self._initial.values()))
        )

    def _checksums(self, state: State) -> dict[str, int]:
        names = [name for name, _ in self._module.named_parameters() if name in state]
        return {name: checksum(state[name]) for name in names}  # type: ignore[arg-type]

    def note_batch(self, batch: object, loader: int, is_first: bool) -> None:
        if self._batch is None:
            self._batch = batch
        if is_first:
            self._costs.note_the_attributes(self._module)
        self._attributes.before_batch()
        if self._sums is not None:
            self._sums.add(batch, loader)
        if self._weights is not None:
            self._weights.before_batch(loader)

    def after_sanity_check(self) -> None:
        batch, self._batch = self._batch, None
        logged = internals.logged_metrics(self._trainer)
        self._is_scored |= self._has_the_score(logged) and self._monitor not in COSTS
        if batch is not None:
            self.look_at_costs(batch, logged)

    def look_at_costs(self, batch: object, logged: Collection[str] = ()) -> bool:
        """Once, before training. Returns whether that is now called off."""
        attempt = self._attempt
        if self._has_looked_at_costs or attempt.curve or not self._is_scored:
            return False
        self._has_looked_at_costs = True
        attempt.record(events.Measured(self._costs.of(self._trainer, self._module, batch, logged)))
        attempt.should_prune()
        if attempt.is_declined:
            skip_training(self._trainer)
        return attempt.is_declined

    def begin_validation(self) -> None:
        self.close_evaluation()
        self._trained = self._new.take(self._trainer)
        self._attributes.begin_validation()
        self._sums = SampleSums() if self._attempt.validation is None else None
        self._weights = ScoredWeights(self._trainer, self._module, self._attempt.warn)

    def before_validation_epoch_end(self) -> None:
        if self._weights is not None:
            self._attributes.after_steps()
            self._watching.enter_context(internals.before_logging(self._trainer, self._see_logged))
            self._weights.before_epoch_end()

    def _see_logged(self, name: str) -> None:
        if name == self._score_name([name]):
            self._attributes.note_the_score()

    def end_validation(self) -> None:
        trainer, attempt = self._trainer, self._attempt
        if (weights := self._weights) is None:  # as in the sanity check
            return
        batch, self._weights, self._batch = self._batch, None, None
        weights.stop_watching()
        self._watching.close()
        validated = self._new.take(trainer)
        has_the_score = self._has_the_score(validated)
        if attempt.is_pruned or attempt.is_declined:  # min_epochs or another fit held the stop back
            trainer.should_stop = True
            return
        if self._scores_in_validation and not has_the_score:
            return  # this validation logged nothing new
        self._scores_in_validation = has_the_score
        self._is_scored |= has_the_score
        logged = internals.logged_metrics(trainer)
        if self.look_at_costs(batch, logged):
            return
        costs = self._costs.of(trainer, self._module, batch, logged) if self._is_scored else {}
        progress: State = {"epoch": trainer.current_epoch, "global_step": trainer.global_step}
        state = weights.finished(self._score_name(validated))
        self._attributes.add_to(state)
        if self._sums is not None and self._is_scored:
            attempt.record(events.Validated(self._sums.totals()))
        self._sums = None
        self._open = _Open(validated, self._trained, _share_done(trainer), progress, (state, costs))
        if has_the_score:
            self._report(self._open, {**self._trained, **validated})
        elif not self._is_scored:  # its costs can only be measured now, should it count after all
            self._batch = batch

    def _score_name(self, logged: Collection[str]) -> str:
        monitor = self._monitor or ""
        return monitor if monitor in logged else self._attempt.goal.logged_score(monitor)

    def _has_the_score(self, logged: Collection[str]) -> bool:
        name = self._score_name(logged)
        is_by_hand = name in self._attempt.metrics and self._monitor in COSTS
        return name in logged or is_by_hand or (not name and self._monitor is not None)

    def close_evaluation(self) -> None:
        """Before training goes on: what was logged since the validation is of the same weights."""
        if (evaluation := self._open) is None:
            return
        self._open, late = None, self._new.take(self._trainer)
        late = {name: value for name, value in late.items() if name not in evaluation.validated}
        if evaluation.waiting is None:
            if late:
                self._attempt.record(events.Amended(self._numbers(late)))
            return
        logged = {**evaluation.trained, **late, **evaluation.validated}
        if not self._has_the_score(logged):
            is_known = self._has_the_score(internals.logged_metrics(self._trainer))
            self.missed = None if is_known else sorted(internals.logged_metrics(self._trainer))
        else:
            if not self._is_scored:
                self._is_scored, costs = True, evaluation.waiting[1]
                costs |= self._costs.of(self._trainer, self._module, self._batch, logged)
            self._report(evaluation, logged)
        self._batch = None

    def begin_epoch(self) -> None:
        self.close_evaluation()
        self._new.take(self._trainer)  # what an epoch without a validation logged belongs to none

    def _numbers(self, logged: Logged) -> dict[str, float]:
        self._claimed.update(logged)
        return as_numbers(self._trainer, logged, {self._monitor, *self._attempt.goal.metrics})

    def _report(self, evaluation: _Open, logged: Logged) -> None:
        trainer, attempt = self._trainer, self._attempt
        assert evaluation.waiting is not None
        (weights, costs), evaluation.waiting, self.missed = evaluation.waiting, None, None
        name = self._score_name(logged)
        if name not in evaluation.validated and internals.is_of_one_training_batch(trainer, name):
            attempt.warn(
                f"{name} is logged for each training step, so a trial is scored on single batches; "
                "log it with on_step=False and on_epoch=True, or monitor a validation metric"
            )
        metrics = {**costs, **self._numbers(logged)}
        known = {**attempt.evaluations.constants, **attempt.metrics, **metrics}
        value = known.get(attempt.goal.first or self._monitor or "", math.nan)
        earlier_fits = attempt.evaluations.fits - bool(attempt.evaluations.in_this_fit)
        attempt.report(
            value, len(attempt.curve) + 1, earlier_fits + evaluation.share, metrics, weights
        )
        if self._exporter is not None:
            self._exporter.note_evaluation(evaluation.progress)
        if trainer.strategy.reduce_boolean_decision(attempt.should_prune(), all=False):
            trainer.should_stop = True
            attempt.record(events.Pruned())

    def end(self) -> None:
        self.close_evaluation()
        attempt = self._attempt
        if not attempt.evaluations.in_this_fit:
            return
        self._new.take(self._trainer)
        logged = internals.logged_metrics(self._trainer)
        for name in sorted((logged.keys() & attempt.goal.metrics) - self._claimed):
            if self._new.counts[name] == 1:  # such as a size, when training starts
                attempt.record(events.Logged(self._numbers({name: logged[name]})))
            else:
                attempt.warn(
                    f"{name} is logged at the end of training epochs, but no validation ran there, "
                    "so no score goes with it; log it in validation, or validate after each epoch"
                )
        states = [
            dict(self._module.named_parameters()),
            *(m.weights for m in attempt.models.values()),
        ]
        trained = []
        for state in (each for each in states if isinstance(each, dict)):
            changed = dict(self._checksums(state).items() - self._initial.items())
            trained += [changed[name] for name in sorted(changed)[:_TRACED_TENSORS]]
        attempt.record(events.FitEnded(trained))
        if self._exporter is not None:
            self._exporter.finish(self._trainer)

    def let_go(self) -> None:
        self._watching.close()
        if self._weights is not None:
            self._weights.stop_watching()
        if self._exporter is not None:
            self._exporter.stop()


def skip_training(trainer: Trainer) -> None:
    trainer.should_stop = True
    trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None


def _share_done(trainer: Trainer) -> float:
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
