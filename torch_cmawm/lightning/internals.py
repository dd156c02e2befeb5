"""Every private member of Lightning and torch that we use, each with the reason."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor, nn

if TYPE_CHECKING:
    from lightning.pytorch import Trainer
    from lightning.pytorch.cli import LightningCLI

Model = TypeVar("Model")
Arguments = dict[str, Any]  # for a constructor of Lightning's

COMPILED = "_orig_mod"  # where torch.compile keeps a module; it shows in a `state_dict`'s keys
MODULE_CALL = nn.Module._call_impl.__code__  # which every call of a module passes through
# Parts of a Trainer that only look on, or that it makes anew for each epoch or step.
PASSING_PARTS = ("Logger", "Profiler", "ProgressBar", "ModelSummary", "ThroughputMonitor", "Timer")
PASSING_PARTS_INSIDE = (
    *("_DataFetcher", "_ModeIterator", "_ResultCollection", "_SignalConnector"),
    *("LightningOptimizer", "WarningCache", "AbstractFileSystem", "CheckpointIO"),
)
# A module's plain attributes that the loops set, and that say nothing about what it computes.
OF_THE_LOOPS = (
    *("_current_fx_name", "_metric_attributes", "_param_requires_grad_state", "_compiler_ctx"),
    *("_device", "_dtype", "_flat_weights", "_flat_weight_refs"),
)
# Attributes that hold a clock's reading, an `id` or a global count, which another process has anew.
OF_THIS_PROCESS = (
    *("_last_val_time", "_train_start_time", "_last_time_checked", "_metric_attributes"),
    *("_hooks", "_hooks_with_kwargs", "_hooks_always_called"),
)


def uncompiled(model: Model) -> Model:
    return getattr(model, COMPILED, model)


def is_a(thing: object, *names: str) -> bool:
    """By the name of its class or a base, which is the same in both Lightning packages."""
    return any(base.__name__ in names for base in type(thing).__mro__)


def is_of_the_loops(thing: object) -> bool:
    """Whether a model that holds `thing` needs it only to be trained."""
    kinds = ("Trainer", "Optimizer", "LRScheduler", "Logger", "RemovableHandle", "Generator")
    return is_a(thing, *kinds, "Dataset", "DataLoader", "LightningDataModule", "Parameter")


def unsaved_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """No public method tells which buffers a `state_dict` leaves out."""
    return {name: module._buffers.get(name) for name in module._non_persistent_buffers_set}


def set_attribute(module: nn.Module, name: str, value: Any) -> None:
    """Past any `__setattr__` or property of the user's."""
    (module._buffers if name in module._buffers else vars(module))[name] = value


def tensors_of(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """As `named_parameters` and `named_buffers` with duplicates, which are several times slower."""
    for holder in (module._parameters, module._buffers):
        yield from ((prefix + name, each) for name, each in holder.items() if each is not None)
    for name, child in module._modules.items():
        if child is not None:
            yield from tensors_of(child, f"{prefix}{name}.")


@contextmanager
def shadowed(thing: object, name: str, method: object) -> Iterator[None]:
    """Lightning has no hook right around a step, nor one that sees a finished checkpoint."""
    own = vars(thing).get(name)
    vars(thing)[name] = method
    try:
        yield
    finally:
        del vars(thing)[name]
        vars(thing).update({} if own is None else {name: own})


@contextmanager
def around_compiling(begin: Callable[..., None], end: Callable[..., None]) -> Iterator[None]:
    """No public hook tells when `torch.compile` is at work."""
    handler = torch._dynamo.callback_handler
    handler.register_start_callback(begin)
    handler.register_end_callback(end)
    try:
        yield
    finally:
        for callbacks, own in ((handler.start_callbacks, begin), (handler.end_callbacks, end)):
            callbacks[:] = [each for each in callbacks if each != own]


def add_version_note(state: dict[str, object], name: str, note: dict[str, Any]) -> None:
    """A `state_dict` has a note for each module, which is saved with it."""
    if hasattr(state, "__dict__"):
        vars(state)["_metadata"] = {**vars(state).get("_metadata", {}), name: note}


def version_note(state: dict[str, object], name: str) -> dict[str, Any]:
    return getattr(state, "_metadata", {}).get(name, {})


def data_sources(trainer: Trainer) -> list[object]:
    """What `fit` was given, before it has made or started any loader."""
    loops = (trainer.fit_loop, trainer.fit_loop.epoch_loop.val_loop)
    return [loop._data_source.instance for loop in loops]


def logged_metrics(trainer: Trainer) -> dict[str, Tensor]:
    """Reading `callback_metrics` would compute and synchronise whatever is still being logged."""
    return trainer._logger_connector._callback_metrics


def origin_of(trainer: Trainer, name: str) -> tuple[str, int | None]:
    """The hook of this validation that logged a metric, and the index of its loader."""
    for result in (trainer._results or {}).values():
        meta = result.meta
        has_suffix = meta.add_dataloader_idx and meta.dataloader_idx is not None
        suffix = f"/dataloader_idx_{meta.dataloader_idx}" * has_suffix
        if name in (meta.name + suffix, meta.forked_name(False) + suffix):
            return meta.fx, meta.dataloader_idx
    return "", None


def is_of_one_training_batch(trainer: Trainer, name: str) -> bool:
    """No public member tells how a metric was logged."""
    metas = (result.meta for result in trainer.fit_loop._results.values())
    return any(meta.on_step and name == meta.forked_name(True) for meta in metas)


@contextmanager
def before_logging(trainer: Trainer, see: Callable[[str], None]) -> Iterator[None]:
    """No hook tells when a metric is logged. `see` is given its name."""
    results: Any = trainer._results
    log = results.log

    def watched(hook: str, name: str, *value: object, **options: object) -> None:
        see(name)
        log(hook, name, *value, **options)

    with shadowed(results, "log", watched):
        yield


def can_stop(trainer: Trainer) -> bool:
    """Whether `min_epochs` and `min_steps` are met."""
    return trainer.fit_loop._can_stop_early


def weights_only_checkpoint(trainer: Trainer) -> dict[str, object]:
    """The public way writes it to a file."""
    return trainer._checkpoint_connector.dump_checkpoint(True)


def launches_the_script(trainer: Trainer) -> bool:
    """Only the class of its launcher tells `ddp` from `ddp_spawn`, however they were asked for."""
    return is_a(trainer.strategy.launcher, "_SubprocessScriptLauncher")


def set_root_folder(trainer: Trainer, folder: str) -> None:
    """`default_root_dir` has no setter, and a script gives us its `Trainer` ready made."""
    vars(trainer)["_default_root_dir"] = folder


def fixed_version(logger: Any) -> int | str | None:
    """Asking for `version` would choose one."""
    version: int | str | None = logger._version
    return version


def start_anew(logger: Any, version: str) -> None:
    """A CSV or TensorBoard logger takes a version only when it is made."""
    logger._version, logger._experiment = version, None


def open_run(logger: object) -> Any:
    """Asking for `experiment` would start one."""
    return vars(logger).get("_experiment")


def forget_the_run(logger: Any) -> None:
    """For a logger that serves several trials. No logger has a public way to begin another run."""
    fresh = {"_experiment": None, "_experiment_key": None, "_run_id": None, "_initialized": False}
    vars(logger).update({name: fresh[name] for name in fresh.keys() & vars(logger).keys()})
    if is_a(logger, "CometLogger"):
        logger._mode = "create"


def name_the_run(logger: Any, name: str) -> None:
    """A logger takes its run's name only when it is made. A fixed id would join all trials."""
    if is_a(logger, "WandbLogger"):
        logger._name = f"{logger._name}_{name}" if logger._name else name
        logger._id = logger._id and f"{logger._id}_{name}"
        logger._wandb_init = {**logger._wandb_init, "name": logger._name, "id": logger._id}
    elif is_a(logger, "MLFlowLogger") and logger._run_id is None:
        logger._run_name = f"{logger._run_name}_{name}" if logger._run_name else name
    elif is_a(logger, "CometLogger") and logger._experiment is None:
        config = logger._comet_config
        config.name = f"{config.name}_{name}" if config.name else name
    elif is_a(logger, "LitLogger") and logger._experiment is None:
        logger._name = f"{logger._name}_{name}"


def start_beside(logger: Any, wandb: ModuleType) -> None:
    """A W&B logger joins whichever run is open, and has no argument against that."""
    mode = {"mode": "offline"} if logger._offline else {}
    logger._experiment = wandb.init(**{**logger._wandb_init, **mode, "reinit": "create_new"})


def ignore_unasked_checkpoint(trainer: Trainer, warn: Callable[[str], None]) -> None:
    """Given no checkpoint, `fit` takes one that SLURM's requeue or `OnExceptionCheckpoint` has
    left, whoever's it is. It has chosen before any hook runs, and no argument turns that off."""
    connector = trainer._checkpoint_connector
    savers: list[Any] = [
        each for each in callbacks_of(trainer) if is_a(each, "OnExceptionCheckpoint")
    ]
    left = [each.ckpt_path for each in savers]
    if "SLURM_NTASKS" in os.environ:
        left.append(connector._hpc_resume_path)
    if not (unasked := {os.path.abspath(path) for path in left if path}):
        return

    def resume_start(path: str | None = None, weights_only: bool | None = None) -> None:
        del vars(connector)["resume_start"]
        if path and os.path.abspath(path) in unasked:
            warn(f"Lightning would have started this trial from {path}; it starts afresh")
            path = None
        connector.resume_start(path, weights_only)

    vars(connector)["resume_start"] = resume_start


def callbacks_of(trainer: Trainer) -> list[Any]:
    """The attribute is public, but a connector sets it, so that its type is not declared."""
    callbacks: list[Any] = vars(trainer)["callbacks"]
    return callbacks


def command_line(
    package: ModuleType, config: Arguments, finish: Callable[[Arguments], Arguments] | None
) -> LightningCLI:
    """A LightningCLI that has read `config`. Given `finish`, which edits the Trainer's arguments,
    it builds the parts too. No public hook sees those arguments, or parses without seeding."""

    class CommandLine(package.cli.LightningCLI):  # type: ignore[name-defined]
        def _set_seed(self) -> None:
            if finish is not None:
                super()._set_seed()

        def instantiate_classes(self) -> None:
            if finish is not None:
                super().instantiate_classes()

        def _instantiate_trainer(self, arguments: Arguments, callbacks: list[object]) -> object:
            assert finish is not None
            return super()._instantiate_trainer(finish(arguments), callbacks)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
        options = {"save_config_callback": None, "parser_kwargs": {"exit_on_error": False}}
        return CommandLine(args=config, run=False, **options)
