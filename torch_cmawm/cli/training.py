"""Trains a candidate of a Lightning config, with the real LightningCLI building its parts."""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from torch_cmawm.lightning import fitting, internals, trainers
from torch_cmawm.lightning.packages import package_named_by
from torch_cmawm.search.records.messages import Identity
from torch_cmawm.search.records.trial import Trial

_FIT_ARGUMENTS = ("ckpt_path", "weights_only")


def command_line(config: dict[str, Any], finish: Callable[..., Any] | None = None) -> Any:
    package = package_named_by(config["model"]["class_path"])
    own = {k: copy.deepcopy(v) for k, v in config.items() if k not in _FIT_ARGUMENTS}
    return internals.command_line(package, own, finish)


class ConfigObjective:
    def __init__(self, monitor: str | None, checkpoint_seconds: float | None) -> None:
        self._monitor, self._seconds = monitor, checkpoint_seconds
        self.identity = Identity(monitor)

    def config(self, trial: Trial) -> dict[str, Any]:
        """The trial as a LightningCLI config, with a seed that repeats its training. In a noisy
        search that replaces the config's own, or a repeat would tell nothing new."""
        config = dict(trial.params)
        if config.get("seed_everything", True) is True or trial.attempt.assignment.is_noisy:
            config["seed_everything"] = trial.seed
        return config

    def __call__(self, trial: Trial) -> None:
        config = self.config(trial)
        package = package_named_by(config["model"]["class_path"])  # before the callback's bases
        written = [key for key, item in (config.get("trainer") or {}).items() if item is not None]

        def build(callback: fitting.OwnCallback, stack: ExitStack) -> fitting.Parts:
            def finish(parsed: dict[str, Any]) -> dict[str, Any]:
                given = {key: parsed[key] for key in parsed if key in written}
                ours = trainers.completed(given, trial, package)
                return {**parsed, **ours, "callbacks": [*ours["callbacks"], callback]}

            cli = command_line(config, finish)
            extra = {key: config[key] for key in _FIT_ARGUMENTS if config.get(key) is not None}
            return fitting.Parts(cli.trainer, cli.model, cli.datamodule, extra)

        fitting.train(trial, self._monitor, self._seconds, build)
