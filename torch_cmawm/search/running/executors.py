"""Trials on a `concurrent.futures.Executor` or a Dask `Client`, which we never shut down."""

import multiprocessing
import os
import socket
from concurrent.futures import CancelledError, Future
from typing import Any

from torch_cmawm.search.records.messages import Failure, Outcome
from torch_cmawm.search.records.trial import Trial, trial_for
from torch_cmawm.search.running.command.objective import Command
from torch_cmawm.search.running.execution import Objective, cause_of
from torch_cmawm.search.running.failures import Suspicion
from torch_cmawm.search.running.parcel import Parcel, pass_on_the_scripts_classes
from torch_cmawm.search.running.process import WorkerProcess, execute_guarded


class BorrowedWorkers:
    def __init__(self, objective: Objective, executor: Any, is_timed: bool) -> None:
        dask = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if dask else executor
        self._objective = Parcel(objective).sealed() if dask or is_timed else Parcel(objective)
        self._open: dict[Future[Outcome], Trial] = {}

    def submit(self, trial: Trial) -> Future[Outcome]:
        # A copy, even for a thread: one that we abandon must not report into the trial's next run.
        copy = trial_for(trial.attempt.assignment)
        future: Future[Outcome] = self._executor.submit(
            _execute, self._objective, Parcel(copy), _this_process()
        )
        self._open = {f: t for f, t in self._open.items() if not f.done()} | {future: copy}
        return future

    def outcome(self, future: Future[Outcome], trial: Trial) -> Outcome:
        try:
            return future.result()
        except (Exception, CancelledError) as error:
            # Dask says which task kept killing workers. Any other error is the executor's own.
            if type(error).__name__ == "KilledWorker":
                return trial.attempt.failure(Failure.DIED, f"The worker died. {cause_of(error)}")
            raise RuntimeError(
                f"the executor failed ({type(error).__name__}: {error}); the trials that it "
                "held will be run again when the search goes on"
            ) from error

    def close(self) -> None:
        for future, trial in self._open.items():
            trial.attempt.is_abandoned = True  # a thread cannot be stopped, but it can be told to
            future.cancel()


class _Health:
    """We cannot replace an executor's process. Once corrupted, it runs trials in a child."""

    is_corrupted = False
    suspicion = Suspicion()


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _execute(objective: Parcel, parcel: Parcel, origin: tuple[str, int]) -> Outcome:
    trial, is_remote = parcel.content, origin != _this_process()
    if is_remote:
        # A daemon, as Dask's workers are, may start no process: not even a DataLoader's workers.
        multiprocessing.current_process().daemon = False
        pass_on_the_scripts_classes()
    is_timed = trial.attempt.assignment.timeout is not None
    if _Health.is_corrupted or (is_timed and not isinstance(objective.content, Command)):
        return _in_a_child(objective, trial)
    outcome, _ = execute_guarded(objective, trial)
    if not is_remote or isinstance(objective.content, Command):
        return outcome
    _Health.is_corrupted |= outcome.failure is Failure.DEVICE_LOST
    if _Health.suspicion.calls_for_another_run(outcome):
        _Health.suspicion.note_the_other_run(outcome := _in_a_child(objective, trial))
        _Health.is_corrupted |= outcome.failure is None
    return outcome


def _in_a_child(objective: Parcel, trial: Trial) -> Outcome:
    worker = WorkerProcess(objective, {})
    try:
        return worker.run(trial.attempt.assignment)
    finally:
        worker.close()
