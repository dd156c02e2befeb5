"""Where trials run: in the search's own process, or in local ones."""

import os
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol

from torch_cmawm.search.records.messages import Assignment, Outcome
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.command.objective import Command, CommandSlot
from torch_cmawm.search.running.execution import Objective, execute
from torch_cmawm.search.running.signals import Signals

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class Workers(Protocol):
    def submit(self, trial: Trial) -> Future[Outcome]: ...

    def outcome(self, future: Future[Outcome], trial: Trial) -> Outcome:
        """Raises if the search cannot go on."""

    def close(self) -> None:
        """Ends the trials that still run, as far as that can be done."""


class Slot(Protocol):
    """A place for one trial at a time."""

    def run(self, assignment: Assignment) -> Outcome: ...

    def abandon(self) -> None: ...

    def close(self) -> None: ...


def workers_for(
    objective: Objective, count: int, executor: Any, is_timed: bool, signals: Signals
) -> Workers:
    if executor is not None:
        from torch_cmawm.search.running.executors import BorrowedWorkers

        return BorrowedWorkers(objective, executor, is_timed)
    if count == 1 and (not is_timed or isinstance(objective, Command)):
        return ThisProcess(objective, signals)
    environments = [worker_environment(slot, count) if count > 1 else {} for slot in range(count)]
    if isinstance(objective, Command):
        return LocalWorkers([CommandSlot(objective, each) for each in environments])
    from torch_cmawm.search.running.parcel import Parcel
    from torch_cmawm.search.running.process import WorkerProcess

    parcel = Parcel(objective).sealed()
    return LocalWorkers([WorkerProcess(parcel, each) for each in environments])


class ThisProcess:
    def __init__(self, objective: Objective, signals: Signals) -> None:
        self._objective, self._signals = objective, signals

    def submit(self, trial: Trial) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        try:
            future.set_result(execute(self._objective, trial))
        finally:
            self._signals.check()
        return future

    def outcome(self, future: Future[Outcome], trial: Trial) -> Outcome:
        return future.result()

    def close(self) -> None:
        """Nothing outlives `submit`."""


class LocalWorkers:
    """A thread for each slot, which only waits for the slot's process."""

    def __init__(self, slots: list[Slot]) -> None:
        self._threads = ThreadPoolExecutor(len(slots), "torch-cmawm")
        self._slots = slots
        self._futures: list[Future[Outcome] | None] = [None] * len(slots)

    def submit(self, trial: Trial) -> Future[Outcome]:
        index = next(i for i, future in enumerate(self._futures) if future is None or future.done())
        future = self._threads.submit(self._slots[index].run, trial.attempt.assignment)
        self._futures[index] = future
        return future

    def outcome(self, future: Future[Outcome], trial: Trial) -> Outcome:
        return future.result()

    def close(self) -> None:
        for slot, future in zip(self._slots, self._futures, strict=True):
            if future is None or not future.done():
                slot.abandon()
        self._threads.shutdown()
        for slot in self._slots:
            slot.close()


def worker_environment(slot: int, count: int) -> dict[str, str]:
    """Shares out the cores, unless the user has set a thread count, and the GPUs, in turn."""
    import loky
    import torch

    environment = {}
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        environment = dict.fromkeys(_THREAD_VARIABLES, str(max(1, loky.cpu_count() // count)))
    if (gpus := torch.cuda.device_count()) > 1:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus))))
        environment["CUDA_VISIBLE_DEVICES"] = visible.split(",")[slot % gpus].strip()
    return environment
