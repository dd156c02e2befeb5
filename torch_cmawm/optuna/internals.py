"""Every private member of Optuna that we use, each with the reason."""

from typing import Any

from optuna.study import Study
from optuna.trial import FrozenTrial


def all_trials(study: Study) -> list[FrozenTrial]:
    """From the storage: under HyperbandPruner, `study` shows only the trials of one bracket."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def identity(study: Study) -> tuple[Any, str]:
    """Its storage, and its name there. A sampler may serve studies of the same name, and under
    HyperbandPruner gets another `Study` object for each bracket."""
    return study._storage, f"{study._study_id} {study.study_name}"
