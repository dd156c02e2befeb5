"""The trial, as its command's processes see it."""

import functools
import os
from typing import TYPE_CHECKING

from torch_cmawm import _COMMAND_VARIABLE

if TYPE_CHECKING:
    from torch_cmawm.search.records.trial import Trial


def current_trial() -> "Trial | None":
    """The trial for which this process was started by a `Command`; `None` outside a search.

    >>> current_trial() is None
    True
    """
    if (trial := own_trial()) is not None:
        from torch_cmawm.search.records.events import Fact

        trial.attempt.note(Fact.ASKED_FOR_THE_TRIAL)
    return trial


def own_trial() -> "Trial | None":
    file = os.environ.get(_COMMAND_VARIABLE)
    return _read(file) if file and os.path.exists(file) else None


@functools.cache
def _read(file: str) -> "Trial":
    import pickle

    with open(file, "rb") as stream:  # which the search has just written, for this run alone
        trial: Trial = pickle.load(stream)
    return trial
