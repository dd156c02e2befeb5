"""Runs the objective on one trial, in this process or another."""

import gc
import signal
import sys
import traceback
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle

from torch_cmawm.search.signals import Interrupted
from torch_cmawm.search.trial import Misconfigured, Outcome, Trial

Objective = Callable[[Trial], Any]


class Result(NamedTuple):
    outcome: Outcome
    misconfigured: bool = False


def execute(objective: Objective, trial: Trial) -> Result:
    """An exception fails the trial. Ctrl-C and exits pass through, and leave it unfinished."""
    try:
        result = Result(trial._outcome(objective(trial)))
    except Exception as error:
        result = Result(trial._failure(traceback.format_exc()), isinstance(error, Misconfigured))
        trial._needs_collection |= isinstance(error, MemoryError | RuntimeError)
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):  # how Ctrl-C leaves Lightning
            raise Interrupted from None
        raise
    finally:
        clean_up(trial)
    return result


def clean_up(trial: Trial) -> None:
    """Frees a finished model, which reference cycles keep alive. Cheap trials skip the cost."""
    while trial._cleanups:
        trial._cleanups.pop()()
    trial._weights = trial._fetch = None
    torch = sys.modules.get("torch")  # a worker may have no need of it
    held = torch.cuda.memory_reserved() if torch and torch.cuda.is_initialized() else 0
    if trial._needs_collection or held > 2**28:
        trial._needs_collection = False
        gc.collect()
        if torch is not None:
            torch.cuda.empty_cache()


class Parcel:
    """An object on its way to an executor that may or may not be in another process.

    It is pickled only if it must be, once, and with cloudpickle, so that lambdas and a
    notebook's classes travel. It stays bytes until it is opened, so a scheduler imports nothing.
    """

    def __init__(self, content: Any) -> None:
        self.content = content

    @cached_property
    def content(self) -> Any:
        return cloudpickle.loads(self.data)

    @cached_property
    def data(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self.content))
        except Exception as error:
            raise TypeError(
                f"objective and params must be picklable to reach a worker process: {error}"
            ) from error

    def __getstate__(self) -> dict[str, bytes]:
        return {"data": self.data}


def execute_remotely(objective: Parcel, trial: Parcel) -> Result:
    """As `execute`; but an exit ends only this trial, and not the search in another process."""
    try:
        return execute(objective.content, trial.content)
    except KeyboardInterrupt:
        raise KeyboardInterrupt from None
    except SystemExit as error:
        stopped = error.code == 128 + signal.SIGTERM
        text = "The worker was stopped by SIGTERM." if stopped else traceback.format_exc()
        return Result(trial.content._failure(text))
