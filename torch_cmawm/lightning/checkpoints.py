"""Lets an interrupted trial go on from its latest checkpoint, where that changes nothing.

Lightning's own resuming takes another path through the loops than an unbroken run. Here the fit
begins as usual, and at its first epoch it is given the state with which a later epoch started.
"""

from __future__ import annotations

import json
import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.packages import EitherPackage
from torch_cmawm.lightning.scoring import Scoring
from torch_cmawm.lightning.states import NotResumable, Plain, Start, clock_readings
from torch_cmawm.measuring.copying import tensors_in
from torch_cmawm.measuring.snapshots import checksum
from torch_cmawm.randomness import random_state, set_random_state
from torch_cmawm.search.records import events
from torch_cmawm.search.records.models import HeldModel
from torch_cmawm.search.records.trial import CHECKPOINT, Trial

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.utilities.types import STEP_OUTPUT

_FORMAT = 2  # the first was a Lightning checkpoint, which does not hold the whole state
_WITNESSED_STEPS = 3  # on the CPU. Elsewhere one, as later steps need not repeat exactly.
_LOSS_TOLERANCE = 1e-5


class Checkpoint:
    """A trial's file, and beside it the batches and losses of the steps that followed. A resumed
    trial must repeat those, which catches state that is held out of reach, as in a global."""

    def __init__(self, trial: Trial, seconds: float) -> None:
        self.seconds, self.began = seconds, clock_readings()
        self._attempt, self._file = trial.attempt, trial.directory / CHECKPOINT
        self._steps = self._file.with_name(f"{CHECKPOINT}.steps")
        self.saved: Plain = None
        self.steps: list[Plain] = []
        if not self._file.exists():
            return
        try:
            saved = torch.load(self._file, "cpu", weights_only=True)
            if saved.get("format") != _FORMAT:
                raise ValueError("it is of an earlier release")
            if saved["key"] == self._attempt.assignment.key:  # or its number has gone to another
                self.steps = json.loads(self._steps.read_text()) if self._steps.exists() else []
                self.saved = saved
        except Exception as error:
            self.discard(f"{self._file} cannot be read ({type(error).__name__})")

    def discard(self, reason: object) -> None:
        self.saved, self.steps, self.began = None, [], clock_readings()
        self._file.unlink(missing_ok=True)
        self._attempt.start_again()
        self._attempt.warn(f"trial {self._attempt.assignment.number} starts afresh: {reason}")

    def save(self, state: dict[str, Plain]) -> None:
        attempt, draft = self._attempt, self._draft(self._file)
        state |= {"format": _FORMAT, "key": attempt.assignment.key, "random": random_state()}
        state["events"] = [events.as_plain(event) for event in attempt.events]
        state["weights"] = {index: model.weights for index, model in attempt.models.items()}
        torch.save(state, draft)
        if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(draft):
            raise NotResumable(f"it would take running code to load {sorted(unsafe)}")
        self._steps.unlink(missing_ok=True)
        os.replace(draft, self._file)
        self.steps = []

    def restore_the_trial(self) -> None:
        self._attempt.start_again()
        for event in self.saved["events"]:
            self._attempt.replay(events.from_plain(event))
        self._attempt.models = {i: HeldModel(each) for i, each in self.saved["weights"].items()}
        set_random_state(self.saved["random"])

    def witness(self, index: int, batch: list[int], loss: float | None) -> None:
        if index >= len(self.steps):
            self.steps.append([batch, loss])
            self._draft(self._steps).write_text(json.dumps(self.steps))
            os.replace(self._draft(self._steps), self._steps)
            return
        known_batch, known = self.steps[index]
        is_same = ascii(loss) == ascii(known) or math.isclose(
            loss or 0, known or 0, rel_tol=_LOSS_TOLERANCE
        )
        if batch != known_batch or not is_same:
            raise NotResumable("its first steps after the checkpoint went otherwise than before")

    @staticmethod
    def _draft(file: Path) -> Path:
        return file.with_name(f"{file.name}.draft")


class Resuming(EitherPackage):
    """The first callback of its `Trainer`, so that it sees an epoch before anything happens."""

    def __init__(self, trial: Trial, checkpoint: Checkpoint, scoring: Scoring) -> None:
        self._attempt, self._checkpoint, self._scoring = trial.attempt, checkpoint, scoring
        self._start: Start | None = None
        self._due = time.monotonic() + checkpoint.seconds
        self._steps_since = math.inf

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        others = [each for each in internals.callbacks_of(trainer) if each is not self]
        vars(trainer)["callbacks"] = [self, *others]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.world_size > 1:
            if time.monotonic() >= self._due:
                self._give_up("it trains on several devices")
        elif self._start is None:
            self._start = Start(trainer, pl_module, self._checkpoint.began)
            if (saved := self._checkpoint.saved) is not None:
                self._start.go_to(saved["digests"], saved["changes"])
                for timer, state in zip(_timers(trainer), saved["timers"], strict=True):
                    timer.load_state_dict(state)
                self._checkpoint.restore_the_trial()
                self._steps_since = 0
        elif time.monotonic() >= self._due:
            self._scoring.close_epoch(trainer)
            self._save(trainer, self._start)

    def _save(self, trainer: Trainer, start: Start) -> None:
        """A checkpoint is a convenience: if it cannot be made, the training still goes on."""
        try:
            start.check_resumable()
            state = {"epoch": trainer.current_epoch - 1, "changes": start.changes()}
            state |= {"digests": start.digests()}
            self._checkpoint.save({**state, "timers": [t.state_dict() for t in _timers(trainer)]})
            self._due, self._steps_since = time.monotonic() + self._checkpoint.seconds, 0
        except Exception as error:
            self._give_up(error)

    def _give_up(self, reason: object) -> None:
        self._due = math.inf
        self._attempt.warn(
            "no more checkpoints are kept, so an interrupted trial starts afresh, or from the last "
            f"one: {reason}. checkpoint_seconds=None turns this warning off"
        )

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: STEP_OUTPUT,
        batch: object,
        batch_idx: int,
    ) -> None:
        steps = _WITNESSED_STEPS if pl_module.device.type == "cpu" else 1
        if self._steps_since < steps * trainer.accumulate_grad_batches:
            loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
            if loss is None and steps > 1:  # as under manual optimisation
                loss = torch.tensor([each.detach().norm() for each in _weights(pl_module)])
            number = float(loss.detach().sum()) if isinstance(loss, Tensor) else None
            checksums = [checksum(each) for each in tensors_in(batch)]
            self._checkpoint.witness(int(self._steps_since), checksums, number)
            self._steps_since += 1

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start = None


def _weights(module: LightningModule) -> list[Tensor]:
    return [each for each in module.parameters() if each.grad is not None]


def _timers(trainer: Trainer) -> list[Plain]:
    return [each for each in internals.callbacks_of(trainer) if internals.is_a(each, "Timer")]


def checkpoint_of(trial: Trial, seconds: float | None) -> Checkpoint | None:
    """`None` where a checkpoint would not be found again."""
    assignment = trial.attempt.assignment
    is_lasting = assignment.is_stored and assignment.home and assignment.home.is_dir()
    return Checkpoint(trial, seconds) if seconds is not None and is_lasting else None
