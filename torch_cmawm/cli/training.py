"""Trains a candidate of a Lightning config, with the real LightningCLI building its parts."""

import copy
import warnings
from typing import Any

from torch_cmawm.lightning.callback import CandidateCallback
from torch_cmawm.lightning.objective import seeded, trainer_defaults
from torch_cmawm.lightning.packages import package_named_by
from torch_cmawm.search.trial import Trial

FIT_ARGUMENTS = ("ckpt_path", "weights_only")


def command_line(config: dict[str, Any], callback: Any = None) -> Any:
    """A LightningCLI that has read `config`. It builds the parts only if given our callback."""
    package = package_named_by(config["model"]["class_path"])

    class CommandLine(package.cli.LightningCLI):  # type: ignore[name-defined]
        def _set_seed(self) -> None:
            if callback is not None:
                super()._set_seed()

        def instantiate_classes(self) -> None:
            if callback is not None:
                super().instantiate_classes()

        def _instantiate_trainer(self, arguments: dict[str, Any], callbacks: list[Any]) -> Any:
            given = config.get("trainer") or {}
            own = arguments.get("callbacks") or []
            ours = trainer_defaults(given, map(type, own if isinstance(own, list) else [own]))
            unset = {key: value for key, value in ours.items() if given.get(key) is None}
            return super()._instantiate_trainer({**arguments, **unset}, [*callbacks, callback])

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
        return CommandLine(
            args={k: copy.deepcopy(v) for k, v in config.items() if k not in FIT_ARGUMENTS},
            run=False,
            save_config_callback=None,
            parser_kwargs={"exit_on_error": False},
        )


class ConfigObjective:
    def __init__(self, monitor: str) -> None:
        self._monitor = monitor

    def config(self, trial: Trial) -> dict[str, Any]:
        """The trial as a LightningCLI config, with a seed that repeats its training."""
        config = dict(trial.params)
        if config.get("seed_everything", True) is True:
            config["seed_everything"] = trial._seed
        return config

    def __call__(self, trial: Trial) -> None:
        config = self.config(trial)
        package_named_by(config["model"]["class_path"])  # before the callback takes its bases
        with seeded(trial._seed):
            cli = command_line(config, CandidateCallback(trial, self._monitor))
            extra = {key: config[key] for key in FIT_ARGUMENTS if config.get(key) is not None}
            cli.trainer.fit(cli.model, datamodule=cli.datamodule, **extra)
