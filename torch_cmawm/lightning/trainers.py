"""The arguments of a `Trainer` that we make for a trial."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from torch.utils.data import DataLoader, Dataset

from torch_cmawm.lightning import folders, internals, leftovers
from torch_cmawm.lightning.internals import Arguments, is_a
from torch_cmawm.measuring import copying
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.trial import Trial

if TYPE_CHECKING:
    from lightning.pytorch import Trainer


def as_list(given: object) -> list[object]:
    if given is None or isinstance(given, bool):
        return []
    return list(given) if isinstance(given, list | tuple | set | Iterator) else [given]


def copied(arguments: Mapping[str, object], data: object) -> Arguments:
    """A Trainer writes into its callbacks, strategy, plugins, profiler and loggers. A callback that
    holds the data module, or a logger, gets the one that the trial uses."""

    def is_shared(thing: object) -> bool:
        return thing is data or isinstance(thing, Dataset | DataLoader)

    loggers: dict[int, object] = {}
    for logger in as_list(arguments.get("logger")):
        # Past `__getstate__`, in which some loggers start a run, for their copies to share.
        loggers[id(logger)] = twin = object.__new__(type(logger))
        vars(twin).update(vars(logger))
        internals.forget_the_run(twin)
        vars(twin).update(copying.copied(dict(vars(twin)), is_shared, loggers, is_passing=False))
    return copying.copied(dict(arguments), is_shared, loggers, is_passing=False)


def unshared(arguments: Mapping[str, object], trial: Trial, stack: ExitStack) -> Arguments:
    """For what a function returns. It is used as it is, so that its maker can watch it. If the
    function returns an object again, what the last trial did to it is undone."""
    result = {
        name: as_list(value) if isinstance(value, list | tuple | set | Iterator) else value
        for name, value in arguments.items()
    }
    for item in {id(each): each for v in result.values() for each in as_list(v)}.values():
        if hasattr(item, "__dict__") and not isinstance(item, type):
            is_reused = leftovers.was_lent(item)
            stack.enter_context(leftovers.lent(item, type(item).__name__, trial.attempt))
            if is_reused and is_a(item, "Logger"):
                internals.forget_the_run(item)
    return result


def completed(given: Arguments, trial: Trial, package: ModuleType) -> Arguments:
    """One device, no output on the terminal, and files in the trial's own place: except where
    the user's arguments and callbacks call for more."""
    callbacks = as_list(given.get("callbacks"))
    arguments: Arguments = {
        "enable_progress_bar": any(is_a(each, "ProgressBar") for each in callbacks),
        "enable_checkpointing": any(is_a(each, "Checkpoint") for each in callbacks),
        "enable_model_summary": False,
        "devices": "auto" if "strategy" in given else 1,
        **given,
        "callbacks": callbacks,  # a list of our own, since the Trainer adds to it
    }
    root = given.get("default_root_dir")
    arguments["default_root_dir"] = (
        trial.directory if root is None else os.path.join(root, folders.name_of(trial))
    )
    plugins, devices = as_list(given.get("plugins")), arguments["devices"]
    is_alone = devices in (1, "1") or (isinstance(devices, list) and len(devices) == 1)
    is_alone &= given.get("num_nodes", 1) == 1 and "TORCHELASTIC_RUN_ID" not in os.environ
    has_cluster = any(is_a(each, "ClusterEnvironment") for each in plugins) or getattr(
        given.get("strategy"), "cluster_environment", None
    )
    if is_alone and not has_cluster:
        arguments["plugins"] = [*plugins, _one_process(package)]
    return arguments


def _one_process(package: ModuleType) -> object:
    """A cluster's tasks are not ranks of this trial. SLURM's requeue signal still works."""
    environments = import_module(f"{package.__name__}.plugins.environments")
    if "SLURM_NTASKS" not in os.environ or not environments.SLURMEnvironment.detect():
        return environments.LightningEnvironment()

    class OneTask(environments.LightningEnvironment, environments.SLURMEnvironment):  # type: ignore[name-defined]
        def validate_settings(self, num_devices: int, num_nodes: int) -> None:
            """One device on one node suits any job."""

    tasks, os.environ["SLURM_NTASKS"] = os.environ["SLURM_NTASKS"], "1"  # its constructor checks
    try:
        return OneTask()
    finally:
        os.environ["SLURM_NTASKS"] = tasks


def check_launch(trainer: Trainer) -> None:
    in_a_worker = multiprocessing.parent_process() is not None
    if in_a_worker and trainer.world_size > 1 and internals.launches_the_script(trainer):
        raise Misconfigured(
            "strategy 'ddp' starts the script again for each rank, which a worker process cannot "
            "do; use 'ddp_spawn', or search a Command that runs the script"
        )
