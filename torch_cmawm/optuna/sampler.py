"""The face that Optuna sees."""

import secrets
import threading
import weakref
import zlib
from collections.abc import Callable, Sequence
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from torch_cmawm import arguments
from torch_cmawm.literals import Mode
from torch_cmawm.optuna import internals
from torch_cmawm.optuna.mirror import Mirror
from torch_cmawm.search.records.goal import MOST_OBJECTIVES


class MarginSampler(BaseSampler):
    """The search of `Search(algorithm="auto")`, for a study with up to four directions.

    It learns the space from the trials, so a parameter is drawn at random the first time that it
    is suggested. It keeps nothing that the study does not, so a reloaded study carries on.

    Args:
        seed: Makes a study with one job repeatable.
        constraints_func: As for Optuna's own samplers: gives a finished trial's constraint values,
            each of which must be at most 0. From Optuna 5 on, trials may set them instead.

    >>> import optuna
    >>> study = optuna.create_study(sampler=MarginSampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_int("k", 0, 99) - 42) ** 2, n_trials=25)
    >>> study.best_params
    {'k': 42}
    """

    def __init__(
        self,
        seed: int | None = None,
        *,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        if constraints_func is not None:
            arguments.function("constraints_func", constraints_func)
        seed = secrets.randbits(63) if seed is None else arguments.seed(seed)
        self.__setstate__({"seed": seed, "constraints_func": constraints_func})

    def __getstate__(self) -> dict[str, Any]:
        return {"seed": self._seed, "constraints_func": self._constraints_func}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._seed: int = state["seed"]
        self._constraints_func = state.get("constraints_func")
        self._mutex = threading.Lock()
        self._mirrors: weakref.WeakKeyDictionary[Any, dict[str, Mirror]]
        self._mirrors = weakref.WeakKeyDictionary()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        with self._mutex:
            return self._mirror(study).distributions(internals.all_trials(study))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._mutex:
            mirror, trials = self._mirror(study), internals.all_trials(study)
            mirror.distributions(trials)
            return mirror.propose(trials, trial.number, search_space)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        # A stream for each trial and name: a reloaded study must not draw the same values again.
        seed = zlib.crc32(f"{self._seed} {trial.number} {param_name!a}".encode())
        return RandomSampler(seed).sample_independent(study, trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        if self._constraints_func is not None:
            internals.store_constraints(self._constraints_func, study, trial, state)

    def _mirror(self, study: Study) -> Mirror:
        storage, name = internals.identity(study)
        mirrors = self._mirrors.setdefault(storage, {})
        if name not in mirrors:
            is_min = (each == StudyDirection.MINIMIZE for each in study.directions)
            modes: list[Mode] = ["min" if each else "max" for each in is_min]
            if len(modes) > MOST_OBJECTIVES:
                raise ValueError(
                    f"MarginSampler takes up to {MOST_OBJECTIVES} directions, got {len(modes)}"
                )
            mirrors[name] = Mirror(self._seed, modes)
        return mirrors[name]
