"""A ready-made objective: build a model, fit it, and score it."""

import io
from collections.abc import Callable, Mapping
from typing import Any

import torch

from torch_cmawm import arguments
from torch_cmawm.lightning import fitting, trainers
from torch_cmawm.lightning.packages import package_of
from torch_cmawm.lightning.rebuilding import rebuilt
from torch_cmawm.lightning.seeding import seeded
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.space.objects import fresh, hidden_range


class LightningObjective:
    """Trains each candidate with a new, quiet `Trainer` on one device.

    Python, NumPy and torch are seeded with `trial.seed`, and are put back afterwards. So a seeded
    search repeats, even across a resume.

    Args:
        build_model: Takes a candidate's params and returns a `LightningModule`.
        data: A `LightningDataModule`, or a function of the params that returns one; `None` if
            the model has its own loaders.
        monitor: The metric, logged in validation, that scores a candidate. By default the
            search's first objective.
        trainer: A dict of `Trainer` arguments, or a function of the params that returns one.
            They override ours: one device, no progress bar, summary or checkpoints, and logs in
            `trial.directory`.
        checkpoint_seconds: In a search with a directory, a trial saves a checkpoint after an
            epoch, at most so often, and goes on from there if interrupted. `None` turns that off.
    """

    def __init__(
        self,
        build_model: Callable[[Any], Any],
        data: Any = None,
        *,
        monitor: str | None = None,
        trainer: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] | None = None,
        checkpoint_seconds: float | None = 600,
    ) -> None:
        if isinstance(build_model, torch.nn.Module):
            raise TypeError(
                "build_model must be a function that makes a model from the params, "
                f"got the model {type(build_model).__name__}"
            )
        arguments.function("build_model", build_model)
        if not (data is None or callable(data) or hasattr(data, "train_dataloader")):
            raise TypeError(f"data must be a LightningDataModule or a function, got {data!r}")
        if not isinstance(monitor, str | None):
            raise TypeError(f"monitor must be the name of a logged metric, got {monitor!r}")
        if not (trainer is None or callable(trainer) or isinstance(trainer, Mapping)):
            raise TypeError(f"trainer must be a dict of Trainer arguments, got {trainer!r}")
        if isinstance(trainer, Mapping) and (spec := hidden_range(dict(trainer))) is not None:
            raise TypeError(
                f"trainer holds {spec!r}, which is not searched there; put it in the space, and "
                "make trainer a function of the params"
            )
        self._build_model, self._data = build_model, data
        self._monitor, self._trainer = monitor, trainer or {}
        self._seconds = arguments.seconds_or_none("checkpoint_seconds", checkpoint_seconds)

    def __call__(self, trial: Trial) -> None:
        callback = fitting.OwnCallback(trial, self._monitor)
        with seeded(trial.seed):
            model = self._build_model(trial.params)
            if (package := package_of(model)) is None:
                raise Misconfigured(f"build_model must return a LightningModule, got {type(model)}")
            data = self._data_for(trial.params)
            given = trainers.completed(self._arguments_for(trial.params), trial, package)
            given["callbacks"].append(callback)
            fitting.fit(package.Trainer(**given), model, data, trial, self._seconds)

    def _data_for(self, params: Any) -> Any:
        is_shared = hasattr(self._data, "train_dataloader") or self._data is None
        return self._data if is_shared else self._data(params)

    def _arguments_for(self, params: Any) -> Mapping[str, Any]:
        if not callable(self._trainer):
            return trainers.copied(self._trainer)
        return trainers.unshared(self._trainer(params))

    def load_best(self, search: Any, trial: Trial | None = None) -> Any:
        """The best trial's model, on the CPU and in eval mode, as it was when it was scored.

        Args:
            search: A `Search`, or what `load(directory)` returned.
            trial: Another trial of `search.front`.
        """
        if not (hasattr(search, "weights") and hasattr(search, "front")):
            raise TypeError(f"search must be a Search or the result of load(), got {search!r}")
        if not isinstance(trial, Trial | None):
            raise TypeError(f"trial must be one of search.front, got {trial!r}")
        if (trial := trial or search.best) is None:
            raise ValueError("the search has no complete trial yet, and so no best model")
        ids = {each.attempt.assignment.search_id for each in (trial, *search.front)}
        if len(ids) > 1 or trial.number not in (front := [each.number for each in search.front]):
            raise ValueError(
                f"trial {trial.number} is not on this search's front, so its weights are not kept"
            )
        if (weights := search.weights(trial)) is None:
            raise ValueError(
                f"{'the best trial,' if trial.number == front[0] else 'trial'} {trial.number}, has "
                "no weights: it was not trained with a CandidateCallback, or their file is gone"
            )
        saved = torch.load(io.BytesIO(weights), map_location="cpu", weights_only=True)
        params = fresh(trial.params)
        with seeded(trial.seed):  # for what is random and not saved, such as a fixed projection
            model = self._build_model(params)
            return rebuilt(
                model, saved, lambda: (self._data_for(params), self._arguments_for(params))
            )
