"""The trial, as its command's processes see it."""

import functools
import os
import sys
from typing import TYPE_CHECKING

from torch_cmawm import _COMMAND_VARIABLE

if TYPE_CHECKING:
    from torch_cmawm.search.records.attempt import Script
    from torch_cmawm.search.records.trial import Trial


def current_trial() -> "Trial | None":
    """The trial for which this process was started by a `Command`; `None` outside a search.

    >>> current_trial() is None
    True
    """
    if (trial := own_trial()) is not None:
        from torch_cmawm.search.records.events import Fact

        if Fact.ASKED_FOR_THE_TRIAL not in _script(trial).facts:
            trial.attempt.note(Fact.ASKED_FOR_THE_TRIAL)
            check_the_flags(trial)
            trial.attempt.on_report = functools.partial(check_the_flags, trial)
    return trial


def check_the_flags(trial: "Trial") -> None:
    """A script may parse them before or after it asks for its trial, but before it reports."""
    trial.attempt.on_report = None
    if _script(trial).has_flags and "jsonargparse" in sys.modules:
        from torch_cmawm.search.records.events import ScriptErred
        from torch_cmawm.search.running.command.arrival import misread_flag

        if (text := misread_flag(trial.attempt.assignment.params)) is not None:
            trial.attempt.record(ScriptErred(text, is_fatal=True))


def _script(trial: "Trial") -> "Script":
    assert trial.attempt.script is not None
    return trial.attempt.script


def own_trial() -> "Trial | None":
    file = os.environ.get(_COMMAND_VARIABLE)
    return _read(file) if file and os.path.exists(file) else None


@functools.cache
def _read(file: str) -> "Trial":
    import pickle

    with open(file, "rb") as stream:  # which the search has just written, for this run alone
        trial: Trial = pickle.load(stream)
    return trial
