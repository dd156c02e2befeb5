"""Brings a new model to the point where saved weights fit it, whenever it builds its layers."""

import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import ModuleType

from lightning.pytorch import LightningDataModule, LightningModule, Trainer

from torch_cmawm.lightning import quiet, trainers
from torch_cmawm.lightning.internals import Arguments, is_a, uncompiled
from torch_cmawm.lightning.loading import fitted_to, load_into
from torch_cmawm.lightning.packages import package_of
from torch_cmawm.lightning.weights import State

_EARLY_HOOKS = ("setup", "on_fit_start", "on_train_start")
_KEPT_ARGUMENTS = ("max_epochs", "max_steps", "accumulate_grad_batches", "limit_train_batches")
SetUp = Callable[[], tuple[LightningDataModule | None, Arguments]]  # and the Trainer's arguments


class _Ready(BaseException):
    """Ends the rehearsal."""


def rebuilt(model: LightningModule, saved: State, set_up: SetUp) -> LightningModule:
    module, package = uncompiled(model), package_of(model)
    base = package.LightningModule if package else type(module)
    prepares = any(getattr(type(module), h, None) != getattr(base, h, None) for h in _EARLY_HOOKS)
    obstacle = None
    if not prepares and hasattr(module, "configure_model"):
        with suppress(RuntimeError):  # it may want a Trainer
            module.configure_model()
    if package and (prepares or fitted_to(module, saved) is None):
        try:
            _rehearse(package, module, saved, *set_up())
        except Exception as error:
            obstacle = error
            module.configure_model()
    if (state := fitted_to(module, saved)) is None:
        differing = sorted(saved.keys() ^ module.state_dict().keys())
        raise RuntimeError(
            f"the saved weights do not fit the model that build_model makes, even after a first "
            f"training step; they differ in {differing[:5]}"
        ) from obstacle
    if obstacle is not None:
        text = f"the model has its weights, but its set-up hooks could not be run: {obstacle!r}"
        warnings.warn(text, stacklevel=3)
    load_into(module, state)
    return model.cpu().eval()


def _rehearse(
    package: ModuleType,
    module: LightningModule,
    saved: State,
    data: LightningDataModule | None,
    given: Arguments,
) -> None:
    """Begins a real `fit`, since hooks may ask the Trainer about the data. It ends before the
    first step; or, if layers are still missing, after the first validation."""

    class Stop(package.Callback):  # type: ignore[name-defined]
        def on_train_batch_start(self, *step: object) -> None:
            if fitted_to(module, saved) is not None:
                raise _Ready

        def on_train_batch_end(self, trainer: Trainer, *step: object) -> None:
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
            module.trainer = None
            if data is not None:
                data.trainer = None
