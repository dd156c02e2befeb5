"""A ready-made objective: build a model, fit it, and score it."""

import io
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from torch_cmawm import arguments
from torch_cmawm.lightning import fitting, leftovers, trainers
from torch_cmawm.lightning.internals import Arguments
from torch_cmawm.lightning.packages import package_of
from torch_cmawm.lightning.rebuilding import rebuilt
from torch_cmawm.lightning.seeding import seeded
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.messages import Identity
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.space.objects import fresh, hidden_range


class LightningObjective:
    """Trains each candidate with a new, quiet `Trainer` on one device.

    Python, NumPy and torch are seeded with `trial.seed`, and are put back afterwards. So a seeded
    search repeats, even across a resume.

    Args:
        build_model: Takes a candidate's params and returns a `LightningModule`.
        data: A `LightningDataModule`, or a function of the params that returns one; `None` if
            the model has its own loaders. What a trial changes in it is undone before the next.
        monitor: The metric, logged in validation, that scores a candidate. By default the
            search's first objective.
        trainer: A dict of `Trainer` arguments, or a function of the params that returns one.
            They override ours: one device, no progress bar, summary or checkpoints, and logs in
            `trial.directory`.
        checkpoint_seconds: In a search with a directory, a trial saves a checkpoint after an
            epoch, at most so often, and goes on from there if interrupted, provided that its whole
            state could be stored. `None` turns that off.

    >>> from nas_examples import digits
    >>> from torch_cmawm import Search
    >>> objective = LightningObjective(
    ...     digits.build, digits.Data(), monitor="val_loss", trainer={"max_epochs": 1}
    ... )
    >>> search = Search(digits.SPACE, seed=0)
    >>> search.run(objective, trials=2)
    >>> objective.load_best(search).lr == search.best.params["lr"]
    True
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

    @property
    def identity(self) -> Identity:
        """For `Search`, which refuses to go on with another monitor."""
        return Identity(self._monitor)

    def __getstate__(self) -> dict[str, object]:
        leftovers.undo_the_last_trial(self._data)  # or a worker would start from what that left
        return vars(self)

    def __call__(self, trial: Trial) -> None:
        def build(callback: fitting.OwnCallback, stack: ExitStack) -> fitting.Parts:
            def lent(data: LightningDataModule | None) -> LightningDataModule | None:
                if hasattr(data, "__dict__"):
                    stack.enter_context(leftovers.lent(data, "data", trial.attempt))
                return data

            data = lent(self._data_for(trial.params)) if self._shares_data else None
            model = self._build_model(trial.params)
            if (package := package_of(model)) is None:
                raise Misconfigured(f"build_model must return a LightningModule, got {type(model)}")
            data = data if self._shares_data else lent(self._data_for(trial.params))
            given = self._arguments_for(trial.params, data)
            if callable(self._trainer):
                given = trainers.unshared(given, trial, stack)
            given = trainers.completed(given, trial, package)
            given["callbacks"].append(callback)
            return fitting.Parts(package.Trainer(**given), model, data, {})

        fitting.train(trial, self._monitor, self._seconds, build)

    @property
    def _shares_data(self) -> bool:
        return hasattr(self._data, "train_dataloader") or self._data is None

    def _data_for(self, params: object) -> LightningDataModule | None:
        return self._data if self._shares_data else self._data(params)

    def _arguments_for(self, params: object, data: object) -> Arguments:
        if callable(self._trainer):
            return dict(self._trainer(params))
        return trainers.copied(self._trainer, data)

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
        if trial.attempt.goal.fits == "mean":
            warnings.warn(
                "the trial's value is a mean over its fits, and this is the model of the best one",
                stacklevel=2,
            )
        saved = torch.load(io.BytesIO(weights), map_location="cpu", weights_only=True)
        params = fresh(trial.params)

        def set_up() -> tuple[LightningDataModule | None, Arguments]:
            data = self._data_for(params)
            return data, self._arguments_for(params, data)

        with seeded(trial.seed):  # for what is random and not saved, such as a fixed projection
            return rebuilt(self._build_model(params), saved, set_up)
