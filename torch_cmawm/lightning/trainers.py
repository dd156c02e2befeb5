"""The arguments of a `Trainer` that we make for a trial."""

import copy
import multiprocessing
import os
import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from torch_cmawm.lightning import folders, internals
from torch_cmawm.lightning.internals import is_a
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.trial import Trial

_STATEFUL = ["Logger", "Strategy", "Profiler", "Precision", "EarlyStopping", "Checkpoint"]
_STATEFUL += ["WeightAveraging", "StochasticWeightAveraging", "Timer"]
_PRISTINE = "torch_cmawm_pristine"


def as_list(given: Any) -> list[Any]:
    if given is None or isinstance(given, bool):
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def copied(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A Trainer writes into its callbacks, strategy, plugins, profiler and loggers."""
    result, memo = dict(arguments), dict[int, Any]()
    for name, value in sorted(arguments.items(), key=lambda item: item[0] != "logger"):
        try:
            if name == "logger":  # first, so that a callback which holds one gets the copy
                memo |= {id(each): internals.copy_logger(each) for each in as_list(value)}
            result[name] = copy.deepcopy(value, memo)
        except Exception as error:
            warnings.warn(
                f"trainer[{name!r}] cannot be copied ({error}), so all trials share it; make "
                "trainer a function of the params that builds a new one",
                stacklevel=1,
            )
    return result


def unshared(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """For what a function returns. A new object is used as it is, so its maker can watch it. One
    that the function returns again is replaced by a copy of what it was the first time."""

    def own(name: str, item: Any) -> Any:
        if not is_a(item, *_STATEFUL):
            return item
        if _PRISTINE not in vars(item):
            with warnings.catch_warnings(action="ignore"):  # it may never come again
                vars(item)[_PRISTINE] = _Kept(copied({name: item})[name])
            return item
        return copied({name: vars(item)[_PRISTINE].content or item})[name]

    return {
        name: [own(name, each) for each in value] if type(value) is list else own(name, value)
        for name, value in arguments.items()
    }


class _Kept:
    """Holds something that no copy or pickle of its owner takes along."""

    def __init__(self, content: Any = None) -> None:
        self.content = content

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kept, ()


def completed(given: Mapping[str, Any], trial: Trial, package: Any) -> dict[str, Any]:
    """One device, no output on the terminal, and files in the trial's own place: except where
    the user's arguments and callbacks call for more."""
    callbacks = as_list(given.get("callbacks"))
    arguments = {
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


def _one_process(package: Any) -> Any:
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


def check_launch(trainer: Any) -> None:
    in_a_worker = multiprocessing.parent_process() is not None
    if in_a_worker and trainer.world_size > 1 and internals.launches_the_script(trainer):
        raise Misconfigured(
            "strategy 'ddp' starts the script again for each rank, which a worker process cannot "
            "do; use 'ddp_spawn', or search a Command that runs the script"
        )
