"""Where trials run when there are several at once: our own processes, or the user's executor."""

import os
import signal
import threading
import time
from concurrent.futures import Future
from typing import Any

import loky
import torch

from torch_cmawm.search.execution import Objective, Parcel, Result, execute_remotely
from torch_cmawm.search.trial import Trial

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_resident: list[Parcel] = []  # in a worker: the objective, which is sent only once


class LocalWorkers:
    """A pool of one process for each worker, because a death breaks the whole of a pool."""

    def __init__(self, objective: Objective, count: int) -> None:
        self._objective = Parcel(objective)
        self._objective.data  # noqa: B018 - an objective that cannot travel is refused now
        self._pools: list[Any] = [None] * count
        self._futures: list[Future[Result] | None] = [None] * count

    def submit(self, trial: Trial) -> Future[Result]:
        slot = next(i for i, future in enumerate(self._futures) if future is None or future.done())
        parcel = Parcel(trial)
        parcel.data  # noqa: B018 - pickled now, before the trial can change
        try:
            future = self._pool(slot).submit(_execute, parcel)
        except loky.BrokenProcessPool:
            self._pools[slot].shutdown(kill_workers=True)
            self._pools[slot] = None
            future = self._pool(slot).submit(_execute, parcel)
        self._futures[slot] = future
        return future

    def _pool(self, slot: int) -> Any:
        if self._pools[slot] is None:
            self._pools[slot] = loky.ProcessPoolExecutor(
                1,
                initializer=_start_worker,
                initargs=(self._objective, os.getpid()),
                env=worker_environment(slot, len(self._pools)),
            )
        return self._pools[slot]

    def ends_the_search(self, error: BaseException) -> bool:
        return False

    def close(self) -> None:
        for pool, future in zip(self._pools, self._futures, strict=True):
            if pool is not None:
                pool.shutdown(kill_workers=future is not None and not future.done())


class BorrowedWorkers:
    """A `concurrent.futures.Executor` or a Dask `Client`, which we never shut down."""

    def __init__(self, objective: Objective, executor: Any) -> None:
        dask = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if dask else executor
        self._objective = Parcel(objective)
        if dask:
            self._objective.data  # noqa: B018 - an objective that cannot travel is refused now
        self._open: dict[Future[Result], Trial] = {}

    def submit(self, trial: Trial) -> Future[Result]:
        # A copy, even for a thread: one that we abandon must not report into the trial's next run.
        copy = Trial(trial.number, None)
        vars(copy).update(trial.__getstate__(), curve=[])
        future: Future[Result] = self._executor.submit(
            execute_remotely, self._objective, Parcel(copy)
        )
        self._open = {f: t for f, t in self._open.items() if not f.done()} | {future: copy}
        return future

    def ends_the_search(self, error: BaseException) -> bool:
        """Dask says which task kept killing workers. Any other error is the executor's own."""
        return type(error).__name__ != "KilledWorker"

    def close(self) -> None:
        for future, trial in self._open.items():
            trial._abandoned = True  # a thread cannot be stopped, but it can be told to
            future.cancel()


def worker_environment(slot: int, count: int) -> dict[str, str]:
    """Shares out the cores, unless the user has set a thread count, and the GPUs, in turn."""
    environment = {}
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        environment = dict.fromkeys(_THREAD_VARIABLES, str(max(1, loky.cpu_count() // count)))
    if (gpus := torch.cuda.device_count()) > 1:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(gpus))))
        environment["CUDA_VISIBLE_DEVICES"] = visible.split(",")[slot % gpus].strip()
    return environment


def _start_worker(objective: Parcel, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends it to all; the search decides
    _resident.append(objective)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _execute(trial: Parcel) -> Result:
    return execute_remotely(_resident[0], trial)
