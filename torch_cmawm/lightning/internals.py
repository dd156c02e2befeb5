"""Every private member of Lightning and torch that we use, each with the reason."""

import copy
import os
import warnings
from collections.abc import Callable
from typing import Any

COMPILED = "_orig_mod"  # where torch.compile keeps a module; it shows in a `state_dict`'s keys


def uncompiled(model: Any) -> Any:
    return getattr(model, COMPILED, model)


def is_a(thing: Any, *names: str) -> bool:
    """By the name of its class or a base, which is the same in both Lightning packages."""
    return any(base.__name__ in names for base in type(thing).__mro__)


def launches_the_script(trainer: Any) -> bool:
    """Only the class of its launcher tells `ddp` from `ddp_spawn`, however they were asked for."""
    return is_a(trainer.strategy.launcher, "_SubprocessScriptLauncher")


def set_root_folder(trainer: Any, folder: str) -> None:
    """`default_root_dir` has no setter, and a script gives us its `Trainer` ready made."""
    trainer._default_root_dir = folder


def fixed_version(logger: Any) -> Any:
    """Asking for `version` would choose one."""
    return logger._version


def start_anew(logger: Any, version: str) -> None:
    """A CSV or TensorBoard logger takes a version only when it is made."""
    logger._version, logger._experiment = version, None


def name_the_run(logger: Any, name: str) -> None:
    """Likewise the run of a W&B or MLflow logger. A fixed id would join all trials into one run."""
    if is_a(logger, "WandbLogger"):
        logger._name = f"{logger._name}_{name}" if logger._name else name
        logger._id = logger._id and f"{logger._id}_{name}"
        logger._wandb_init.update(name=logger._name, id=logger._id)
    elif is_a(logger, "MLFlowLogger") and logger._run_id is None:
        logger._run_name = f"{logger._run_name}_{name}" if logger._run_name else name


def end_the_run(logger: Any) -> None:
    """A W&B run outlasts its logger, and the next logger would join it. Asking for `experiment`
    would start one."""
    if is_a(logger, "WandbLogger") and logger._experiment is not None:
        logger._experiment.finish()


def copy_logger(logger: Any) -> Any:
    """Past `__getstate__`, in which some loggers start a run, for their copies to share."""
    copied = object.__new__(type(logger))
    own = {name: None if name == "_experiment" else item for name, item in vars(logger).items()}
    vars(copied).update(copy.deepcopy(own, {id(logger): copied}))
    return copied


def ignore_unasked_checkpoint(trainer: Any) -> None:
    """Given no checkpoint, `fit` takes one that SLURM's requeue or `OnExceptionCheckpoint` has
    left, whoever's it is. It has chosen before any hook runs, and no argument turns that off."""
    connector = trainer._checkpoint_connector
    left = [each.ckpt_path for each in trainer.callbacks if is_a(each, "OnExceptionCheckpoint")]
    if "SLURM_NTASKS" in os.environ:
        left.append(connector._hpc_resume_path)
    if not (unasked := {os.path.abspath(path) for path in left if path}):
        return

    def resume_start(path: Any = None, *more: Any, **options: Any) -> None:
        del connector.resume_start
        if path and os.path.abspath(path) in unasked:
            text = f"Lightning would have started this trial from {path}; it starts afresh"
            warnings.warn(text, stacklevel=1)
            path = None
        connector.resume_start(path, *more, **options)

    connector.resume_start = resume_start


def command_line(package: Any, config: dict[str, Any], finish: Callable[..., Any] | None) -> Any:
    """A LightningCLI that has read `config`. Given `finish`, which edits the Trainer's arguments,
    it builds the parts too. No public hook sees those arguments, or parses without seeding."""

    class CommandLine(package.cli.LightningCLI):
        def _set_seed(self) -> None:
            if finish is not None:
                super()._set_seed()

        def instantiate_classes(self) -> None:
            if finish is not None:
                super().instantiate_classes()

        def _instantiate_trainer(self, arguments: dict[str, Any], callbacks: list[Any]) -> Any:
            assert finish is not None
            return super()._instantiate_trainer(finish(arguments), callbacks)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
        options = {"save_config_callback": None, "parser_kwargs": {"exit_on_error": False}}
        return CommandLine(args=config, run=False, **options)
