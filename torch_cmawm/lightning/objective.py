"""A ready-made objective: build a model, fit it, and score it."""

import copy
import io
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from torch_cmawm import arguments
from torch_cmawm.lightning.callback import CandidateCallback
from torch_cmawm.lightning.packages import package_of
from torch_cmawm.search.trial import Misconfigured, Trial


class LightningObjective:
    """Trains each candidate with a new, quiet `Trainer` on one device.

    Python, NumPy and torch are seeded for each trial from the search's seed and the trial's
    number, and are put back afterwards. So a seeded search repeats, even across a resume.

    Args:
        build_model: Takes a candidate's params and returns a `LightningModule`.
        data: A `LightningDataModule`, or a function of the params that returns one; `None` if
            the model has its own loaders.
        monitor: The metric, logged in validation, that scores a candidate.
        trainer: A dict of `Trainer` arguments, or a function of the params that returns one.
            They override ours: one device, and no progress bar, summary, logger or checkpoints.
    """

    def __init__(
        self,
        build_model: Callable[[Any], Any],
        data: Any = None,
        *,
        monitor: str,
        trainer: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] | None = None,
    ) -> None:
        if isinstance(build_model, torch.nn.Module):
            raise TypeError(
                "build_model must be a function that makes a model from the params, "
                f"got the model {type(build_model).__name__}"
            )
        arguments.function("build_model", build_model)
        if not (data is None or callable(data) or hasattr(data, "train_dataloader")):
            raise TypeError(f"data must be a LightningDataModule or a function, got {data!r}")
        if not isinstance(monitor, str):
            raise TypeError(f"monitor must be the name of a logged metric, got {monitor!r}")
        if not (trainer is None or callable(trainer) or isinstance(trainer, Mapping)):
            raise TypeError(f"trainer must be a dict of Trainer arguments, got {trainer!r}")
        self._build_model, self._data = build_model, data
        self._monitor, self._trainer = monitor, trainer or {}

    def __call__(self, trial: Trial) -> None:
        callback = CandidateCallback(trial, self._monitor)
        with seeded(trial._seed):
            model = self._build_model(trial.params)
            if (package := package_of(model)) is None:
                raise Misconfigured(f"build_model must return a LightningModule, got {type(model)}")
            shared = hasattr(self._data, "train_dataloader") or self._data is None
            data = self._data if shared else self._data(trial.params)
            trainer = package.Trainer(**self._trainer_arguments(trial.params, callback))
            try:
                trainer.fit(model, datamodule=data)
            finally:
                if data is not None:
                    data.trainer = None  # or a shared one would keep the last model alive

    def _trainer_arguments(self, params: Any, callback: CandidateCallback) -> dict[str, Any]:
        given = dict(self._trainer(params) if callable(self._trainer) else self._trainer)
        callbacks = given.pop("callbacks", None) or []
        callbacks = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
        if not callable(self._trainer):  # early stopping, for one, remembers the last model's score
            callbacks = copy.deepcopy(callbacks)
        ours = trainer_defaults(given, map(type, callbacks))
        return {**ours, **given, "callbacks": [*callbacks, callback]}

    def load_best(self, search: Any) -> Any:
        """The best trial's model, on the CPU and in eval mode, as it was at its best validation.

        `search` is a `Search`, or what `load(directory)` returned.
        """
        if not hasattr(search, "_best_weights"):
            raise TypeError(f"search must be a Search or the result of load(), got {search!r}")
        if search.best is None:
            raise ValueError("the search has no complete trial yet, and so no best model")
        if (weights := search._best_weights()) is None:
            raise ValueError(
                f"the best trial, {search.best.number}, has no weights: "
                "it was not trained with a CandidateCallback"
            )
        model = self._build_model(copy.copy(search.best.params))
        if hasattr(model, "configure_model"):
            model.configure_model()
        state = torch.load(io.BytesIO(weights), map_location="cpu", weights_only=True)
        getattr(model, "_orig_mod", model).load_state_dict(state)
        return model.eval()


def trainer_defaults(given: Mapping[str, Any], callbacks: Iterable[type]) -> dict[str, Any]:
    """One device and no output, except what the user's arguments and callbacks call for."""
    kinds = {base.__name__ for kind in callbacks for base in kind.__mro__}
    return {
        "logger": False,
        "enable_progress_bar": "ProgressBar" in kinds,
        "enable_checkpointing": "Checkpoint" in kinds,
        "enable_model_summary": False,
        "devices": "auto" if "strategy" in given else 1,
    }


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(devices):
        random.seed(seed)
        np.random.seed(seed)
        torch.manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
