"""Brings a new model to the point where saved weights fit it, whenever it builds its layers."""

import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from typing import Any

from torch_cmawm.lightning import quiet, trainers, weights
from torch_cmawm.lightning.internals import is_a, uncompiled
from torch_cmawm.lightning.packages import package_of

_EARLY_HOOKS = ("setup", "on_fit_start", "on_train_start")
_KEPT_ARGUMENTS = ("max_epochs", "max_steps", "accumulate_grad_batches", "limit_train_batches")
SetUp = Callable[[], tuple[Any, Mapping[str, Any]]]  # gives the data, and the Trainer's arguments


class _Ready(BaseException):
    """Ends the rehearsal."""


def rebuilt(model: Any, saved: weights.State, set_up: SetUp) -> Any:
    module, package = uncompiled(model), package_of(model)
    base = package.LightningModule if package else type(module)
    prepares = any(getattr(type(module), h, None) != getattr(base, h, None) for h in _EARLY_HOOKS)
    obstacle = None
    if not prepares and hasattr(module, "configure_model"):
        with suppress(RuntimeError):  # it may want a Trainer
            module.configure_model()
    if package and (prepares or weights.fitted_to(module, saved) is None):
        try:
            _rehearse(package, module, saved, *set_up())
        except Exception as error:
            obstacle = error
            module.configure_model()
    if (state := weights.fitted_to(module, saved)) is None:
        differing = sorted(saved.keys() ^ module.state_dict().keys())
        raise RuntimeError(
            f"the saved weights do not fit the model that build_model makes, even after a first "
            f"training step; they differ in {differing[:5]}"
        ) from obstacle
    if obstacle is not None:
        text = f"the model has its weights, but its set-up hooks could not be run: {obstacle!r}"
        warnings.warn(text, stacklevel=3)
    weights.load_into(module, state)
    return model.cpu().eval()


def _rehearse(package: Any, module: Any, saved: Any, data: Any, given: Mapping[str, Any]) -> None:
    """Begins a real `fit`, since hooks may ask the Trainer about the data. It ends before the
    first step; or, if layers are still missing, after the first validation."""

    class Stop(package.Callback):
        def on_train_batch_start(self, *step: Any) -> None:
            if weights.fitted_to(module, saved) is not None:
                raise _Ready

        def on_train_batch_end(self, trainer: Any, *step: Any) -> None:
            self.on_train_batch_start()
            trainer.should_stop = True

    writers = ("Checkpoint", "ProgressBar", "ModelSummary", "EarlyStopping", "WeightAveraging")
    callbacks = [c for c in trainers.as_list(given.get("callbacks")) if not is_a(c, *writers)]
    with ExitStack() as stack:
        stack.callback(quiet.silence())
        trainer = package.Trainer(
            **{"max_epochs": 1000, **{n: given[n] for n in _KEPT_ARGUMENTS if n in given}},
            accelerator="cpu",
            devices=1,
            plugins=[package.plugins.environments.LightningEnvironment()],
            callbacks=[*callbacks, Stop()],
            default_root_dir=stack.enter_context(tempfile.TemporaryDirectory()),
            num_sanity_val_steps=0,
            limit_val_batches=1,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            with suppress(_Ready):
                trainer.fit(module, datamodule=data)
        finally:
            for part in filter(lambda part: part is not None, (module, data)):
                part.trainer = None
