"""A worker process of our own, which runs one trial at a time and is replaced when in doubt."""

import multiprocessing
import signal
import traceback
from contextlib import suppress
from typing import Any

import loky

from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.messages import Assignment, Failure, Outcome
from torch_cmawm.search.records.trial import Trial, trial_for
from torch_cmawm.search.running.execution import cause_of, execute, timed_out
from torch_cmawm.search.running.failures import Suspicion
from torch_cmawm.search.running.family import Family
from torch_cmawm.search.running.parcel import Parcel, pass_on_the_scripts_classes
from torch_cmawm.search.running.pulse import keep_a_pulse

# Drivers, devices and descriptors fail with these. Other exceptions seldom outlast their trial.
_LASTING = (RuntimeError, OSError, MemoryError, SystemError)
_resident: list[Parcel] = []  # in a worker: the objective, which is sent only once


class WorkerProcess:
    """A pool of one, because a death breaks the whole of a pool."""

    def __init__(self, objective: Parcel, environment: dict[str, str]) -> None:
        self._objective, self._environment = objective, environment
        self._pool: Any = None
        self._family: Family | None = None
        self._suspicion = Suspicion()
        self._is_abandoned = False

    def run(self, assignment: Assignment) -> Outcome:
        """Waits for the outcome. The time that a worker takes to start is not the trial's."""
        outcome = self._run_once(assignment)
        if self._pool is not None and self._suspicion.calls_for_another_run(outcome):
            self.close(gently=False)
            self._suspicion.note_the_other_run(outcome := self._run_once(assignment))
        return outcome

    def _run_once(self, assignment: Assignment) -> Outcome:
        parcel, attempt, is_suspect = Parcel(assignment).sealed(), Attempt(assignment), True
        try:
            self._get_ready()
            outcome, is_suspect = self._pool.submit(_execute, parcel).result(assignment.timeout)
        except TimeoutError:
            outcome = attempt.failure(Failure.TIMED_OUT, timed_out(assignment))
        except Exception as error:
            outcome = attempt.failure(Failure.DIED, f"The worker died. {cause_of(error)}")
        if is_suspect:
            self.close(gently=False)
        return outcome

    def _get_ready(self) -> None:
        if self._pool is not None:
            with suppress(loky.BrokenProcessPool):  # it died while idle, through no trial's fault
                self._pool.submit(_unpack).result()
                return
            self.close(gently=False)
        self._family = Family()
        method = multiprocessing.get_start_method(allow_none=True)
        self._pool = loky.ProcessPoolExecutor(
            1,
            initializer=_start_worker,
            initargs=(self._objective, method),
            env={**self._environment, **self._family.environment},
        )
        ready = self._pool.submit(_unpack)
        if self._is_abandoned:
            self._family.kill()
        ready.result()

    def abandon(self) -> None:
        """From another thread: makes `run` return at once."""
        self._is_abandoned = True
        if (family := self._family) is not None:
            family.kill()

    def close(self, gently: bool = True) -> None:
        pool, family = self._pool, self._family
        self._pool, self._family = None, None
        self._suspicion.forget()
        if pool is not None and gently:
            pool.shutdown()
        if family is not None:
            family.end()
        if pool is not None and not gently:
            pool.shutdown(kill_workers=True)


def execute_guarded(objective: Parcel, trial: Trial) -> tuple[Outcome, bool]:
    """As `execute`; but an exit ends only this trial, and not the search in another process.
    Also says whether this process may have been corrupted."""
    lasting = []
    keep_a_pulse(trial.attempt)

    def watched(trial: Trial) -> Any:
        try:
            return objective.content(trial)
        except _LASTING:
            lasting.append(True)
            raise

    try:
        return execute(watched, trial), bool(lasting)
    except KeyboardInterrupt:
        raise KeyboardInterrupt from None
    except SystemExit as error:
        if error.code == 128 + signal.SIGTERM:
            cause = "The worker was stopped by SIGTERM."
            return trial.attempt.failure(Failure.TERMINATED, cause), True
        return trial.attempt.failure(Failure.RAISED, cause_of(error), traceback.format_exc()), True


def _start_worker(objective: Parcel, start_method: str | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends it to all; the search decides
    # The default here is loky's own, under which a DataLoader's queues do not work.
    multiprocessing.set_start_method(start_method, force=True)
    pass_on_the_scripts_classes()
    _resident.append(objective)


def _unpack() -> None:
    with suppress(Exception):  # the trial meets the same error, and shows it
        _resident[0].content  # noqa: B018


def _execute(assignment: Parcel) -> tuple[Outcome, bool]:
    return execute_guarded(_resident[0], trial_for(assignment.content))
