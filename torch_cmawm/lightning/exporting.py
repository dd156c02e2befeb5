"""Wraps scored weights as a checkpoint that the project's own code opens."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from functools import partial
from typing import TYPE_CHECKING

from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.weights import State, on_host
from torch_cmawm.randomness import random_state_restored
from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.models import HeldModel

if TYPE_CHECKING:
    from collections.abc import Callable

    from lightning.pytorch import Trainer

_OF_TRAINING = ("optimizer_states", "lr_schedulers", "loops", "callbacks", "state_dict")
_OF_WEIGHT_AVERAGING = ("current_model_state", "averaging_state")


class Exporter:
    """For one fit. `on_save_checkpoint` may add what loading needs, but it may also write files or
    change the model. So what it adds is taken from the checkpoints that the project saves anyway,
    and it is called for our sake only if there was none, once training is over."""

    def __init__(self, trainer: Trainer, attempt: Attempt) -> None:
        self._attempt, self._undo = attempt, ExitStack()
        self._extras: dict[int, State] = {}  # by the evaluation of the same step
        self._latest: State | None = None
        self._progress: dict[int, State] = {}
        save = partial(self._save, trainer.strategy.save_checkpoint)
        self._undo.enter_context(internals.shadowed(trainer.strategy, "save_checkpoint", save))

    def note_evaluation(self, progress: State) -> None:
        """`progress` is the epoch and the step of the latest evaluation."""
        self._progress[len(self._attempt.curve) - 1] = progress
        self._extras = {
            i: extras for i, extras in self._extras.items() if i in self._attempt.models
        }
        if self._latest is not None and self._latest.get("global_step") == progress["global_step"]:
            self._extras[len(self._attempt.curve) - 1] = self._latest

    def _save(
        self, save: Callable[..., None], checkpoint: State, *place: object, **options: object
    ) -> None:
        save(checkpoint, *place, **options)
        with suppress(Exception):  # the project's own checkpoint is what matters here
            self._latest, index = self._extras_of(checkpoint), len(self._attempt.curve) - 1
            if self._progress.get(index, {}).get("global_step") == checkpoint["global_step"]:
                self._extras[index] = self._latest

    def _extras_of(self, checkpoint: State) -> State:
        def kept(name: str, item: object) -> object:
            if name.endswith("hyper_parameters"):  # which may hold whole modules
                return item
            return apply_to_collection(item, Tensor, lambda t: t.detach().to("cpu", copy=True))

        dropped = (*_OF_TRAINING, *_OF_WEIGHT_AVERAGING)
        extras = {n: kept(n, item) for n, item in checkpoint.items() if n not in dropped}
        saved = checkpoint.get("state_dict")
        for model in list(self._attempt.models.values())[-1:]:
            if isinstance(saved, dict) and isinstance(model.weights, dict):
                # The hook has renamed or added weights, which only it knows how to do.
                extras |= {"state_dict": on_host(saved)} if saved.keys() - model.weights else {}
        return extras

    def finish(self, trainer: Trainer) -> None:
        self.stop()
        models = self._attempt.models
        held = {i: m for i, m in models.items() if isinstance(m, HeldModel) and not m.checkpoint}
        if held and self._latest is None:
            with suppress(Exception), random_state_restored():
                self._latest = self._extras_of(internals.weights_only_checkpoint(trainer))
        for index, model in held.items() if self._latest else ():
            assert self._latest is not None
            # Weights that the project saved at another step are not the scored ones.
            extras = self._extras.get(index) or {**self._latest, "state_dict": model.weights}
            whole = {"state_dict": model.weights, **extras, **self._progress.get(index, {})}
            models[index] = model._replace(checkpoint=whole)

    def stop(self) -> None:
        self._undo.close()
