"""Runs the objective on one trial, in this process."""

import gc
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.errors import DifferentSearch, Misconfigured
from torch_cmawm.search.records.messages import Assignment, Failure, Outcome
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.compilations import COMPILATIONS
from torch_cmawm.search.running.signals import Interrupted

Objective = Callable[[Trial], Any]
_LONGEST_CAUSE = 500


class TrialFailed(Exception):
    """For an objective that knows what kind of failure it has met. No traceback is shown."""

    def __init__(self, kind: Failure, cause: str, details: str = "") -> None:
        super().__init__(kind, cause, details)

    def __str__(self) -> str:
        return "\n".join(filter(None, self.args[1:]))


def timed_out(assignment: Assignment) -> str:
    return f"It timed out: it was ended after trial_timeout={assignment.timeout:g} seconds."


def execute(objective: Objective, trial: Trial) -> Outcome:
    """An exception fails the trial. Ctrl-C and exits pass through, and leave it unfinished."""
    attempt = trial.attempt
    try:
        with COMPILATIONS.in_use():
            return attempt.outcome(objective(trial))
    except TrialFailed as error:
        attempt.catch_up()
        return attempt.failure(error.args[0], error.args[1], str(error))
    except DifferentSearch as error:
        return attempt.failure(Failure.DIFFERENT_SEARCH, str(error))
    except Exception as error:
        attempt.catch_up()
        attempt.holds_a_model |= isinstance(error, MemoryError | RuntimeError)
        return attempt.failure(_kind_of(error), cause_of(error), traceback.format_exc())
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):  # how Ctrl-C leaves Lightning
            raise Interrupted from None
        raise
    finally:
        clean_up(attempt)


def _kind_of(error: Exception) -> Failure:
    if isinstance(error, Misconfigured):
        return Failure.MISCONFIGURED
    torch = sys.modules.get("torch")  # a worker may have no need of it
    if torch is not None and torch.cuda.is_initialized():
        try:
            torch.cuda.synchronize()
        except RuntimeError:
            return Failure.DEVICE_LOST
    too_large = (MemoryError, torch.OutOfMemoryError) if torch else MemoryError
    return Failure.OUT_OF_MEMORY if isinstance(error, too_large) else Failure.RAISED


def cause_of(error: BaseException) -> str:
    """One line, which also names the first exception of a chain: that is the one to mend."""
    if isinstance(error, Misconfigured):
        return str(error)
    chain = [error]
    while True:
        last = chain[-1]
        earlier = last.__cause__ or (None if last.__suppress_context__ else last.__context__)
        if earlier is None or any(earlier is seen for seen in chain):
            break
        chain.append(earlier)
    return _one_line(error) + (f" (caused by {_one_line(chain[-1])})" if chain[1:] else "")


def _one_line(error: BaseException) -> str:
    text = " ".join("".join(traceback.format_exception_only(error)).split())
    half = _LONGEST_CAUSE // 2
    return text if len(text) <= _LONGEST_CAUSE else f"{text[:half]} ... {text[-half:]}"


def clean_up(attempt: Attempt) -> None:
    """Frees a finished model, which reference cycles keep alive. Cheap trials skip the cost."""
    while attempt.cleanups:
        attempt.cleanups.pop()()
    attempt.models, attempt.relay, attempt.is_over = {}, None, True
    COMPILATIONS.after_a_trial(attempt.holds_a_model)
    torch = sys.modules.get("torch")
    held = torch.cuda.memory_reserved() if torch and torch.cuda.is_initialized() else 0
    if attempt.holds_a_model or held > 2**28:
        attempt.holds_a_model = False
        gc.collect()
        if torch is not None:
            with suppress(RuntimeError):  # a lost device must not cost the outcome too
                torch.cuda.empty_cache()
