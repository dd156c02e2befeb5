"""Lets an interrupted trial go on from its latest checkpoint."""

import os
import time
import warnings
from typing import Any

import torch

from torch_cmawm.lightning.packages import EitherPackage
from torch_cmawm.randomness import random_state, set_random_state
from torch_cmawm.search.records.trial import CHECKPOINT, Trial

_OURS = "torch_cmawm"
_FORMAT = 1


class Resuming(EitherPackage):
    """With `Checkpoint` as its base, it runs after every other callback at the end of an epoch."""

    # For a model that finds us as `trainer.checkpoint_callback`, and asks what was saved.
    best_model_path = last_model_path = ""
    best_model_score = dirpath = None

    def __init__(self, trial: Trial, seconds: float) -> None:
        self._attempt, self._seconds = trial.attempt, seconds
        self._file = trial.directory / CHECKPOINT
        self._saved_at: float | None = None
        self._is_saving = False
        self._random: dict[str, Any] | None = None

    def resume(self) -> dict[str, Any]:
        """Gives the trial back what it had reported. Returns the arguments for `fit`, if any."""
        if not self._file.exists():
            return {}
        try:
            ours = torch.load(self._file, "cpu", weights_only=True)[_OURS]
            if (ours["format"], ours["key"]) != (_FORMAT, self._attempt.assignment.key):
                return {}  # its number has gone to another candidate
        except Exception as error:
            text = f"{self._file} cannot be read ({type(error).__name__}); the trial starts afresh"
            warnings.warn(text, stacklevel=1)
            return {}
        for event in ours["events"]:
            self._attempt.replay(event)
        self._attempt.weights, self._random = ours["weights"], ours["random"]
        return {"ckpt_path": self._file, "weights_only": True}

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        self._saved_at = time.monotonic()
        if self._random is not None and trainer.world_size == 1:  # ranks have streams of their own
            set_random_state(self._random)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        is_due = self._saved_at is not None and time.monotonic() - self._saved_at >= self._seconds
        is_last = trainer.current_epoch + 1 == trainer.max_epochs
        is_last |= trainer.should_stop or trainer.global_step == trainer.max_steps
        if trainer.strategy.broadcast(is_due and not is_last):
            self._save(trainer)

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if self._is_saving:
            for name in [name for name in checkpoint if name.endswith("hyper_parameters")]:
                del checkpoint[name]  # they may be any objects, and the params give them again
            attempt = self._attempt
            checkpoint[_OURS] = {
                "format": _FORMAT,
                "key": attempt.assignment.key,
                "events": attempt.events,
                "weights": attempt.weights,
                "random": random_state(),
            }

    def _save(self, trainer: Any) -> None:
        """A checkpoint is a convenience: if it cannot be made, the training still goes on."""
        draft, self._is_saving = self._file.with_name(f"{CHECKPOINT}.draft"), True
        try:
            trainer.save_checkpoint(draft, weights_only=False)
            if trainer.is_global_zero:
                if unsafe := torch.serialization.get_unsafe_globals_in_checkpoint(draft):
                    raise TypeError(f"it would take running code to load {sorted(unsafe)}")
                os.replace(draft, self._file)
            self._saved_at = time.monotonic()
        except Exception as error:
            self._saved_at = None
            text = f"no checkpoint is kept, so an interrupted trial starts afresh: {error}"
            warnings.warn(text, stacklevel=1)
        finally:
            self._is_saving = False


def resuming(package: Any, trial: Trial, seconds: float | None) -> Any:
    """The callback; or `None` where a checkpoint would not be found again."""
    assignment = trial.attempt.assignment
    if seconds is None or not (
        assignment.is_stored and assignment.home and assignment.home.is_dir()
    ):
        return None
    return Resuming.joined_to(package.callbacks.Checkpoint)(trial, seconds)
