"""Every private member of Optuna that we use, each with the reason."""

from collections.abc import Callable, Sequence
from typing import Any

from optuna.samplers._base import _process_constraints_after_trial
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState


def all_trials(study: Study) -> list[FrozenTrial]:
    """From the storage: under HyperbandPruner, `study` shows only the trials of one bracket."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def store_constraints(
    function: Callable[[FrozenTrial], Sequence[float]],
    study: Study,
    trial: FrozenTrial,
    state: TrialState,
) -> None:
    """Where Optuna's own samplers put them, and its `best_trial` looks for them."""
    _process_constraints_after_trial(function, study, trial, state)


def identity(study: Study) -> tuple[Any, str]:
    """Its storage, and its name there. A sampler may serve studies of the same name, and under
    HyperbandPruner gets another `Study` object for each bracket."""
    return study._storage, f"{study._study_id} {study.study_name}"
