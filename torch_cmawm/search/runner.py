"""The loop behind `Search.run`."""

import logging
import math
import time
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import TYPE_CHECKING, Any

from torch_cmawm.search.execution import Objective, Result, execute
from torch_cmawm.search.novelty import SearchExhausted
from torch_cmawm.search.progress import Progress
from torch_cmawm.search.ranks import RANKS
from torch_cmawm.search.signals import Signals
from torch_cmawm.search.trial import Misconfigured, Trial

if TYPE_CHECKING:
    from torch_cmawm.search.loop import Search

FAILURES_TO_GIVE_UP = 5
_log = logging.getLogger("torch_cmawm")


class Runner:
    def __init__(
        self, search: "Search", total: int | None, timeout: float | None, progress: bool | None
    ) -> None:
        self._search = search
        self._total = math.inf if total is None else total
        self._deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        self._progress = Progress(False if RANKS.following else progress, total, search._trials)
        self._signals = Signals()
        self._mine: dict[int, Trial] = {}  # asked for here, and not yet told
        self._failures = 0
        self._exhausted = False

    def run(self, objective: Objective, count: int, executor: Any) -> None:
        try:
            with self._signals:
                if count == 1 and executor is None:
                    self._run_here(objective)
                else:
                    from torch_cmawm.search.workers import BorrowedWorkers, LocalWorkers

                    if executor is None:
                        self._run_on(LocalWorkers(objective, count), count)
                    else:
                        self._run_on(BorrowedWorkers(objective, executor), count)
        finally:
            self._progress.close()
            self._search._take_back(self._mine.values())

    def _run_here(self, objective: Objective) -> None:
        while (trial := self._next()) is not None:
            try:
                result = execute(objective, trial)
            finally:
                self._signals.check()
            with self._signals.deferred():
                self._record(trial, result)
            self._judge(trial, result)

    def _run_on(self, workers: Any, count: int) -> None:
        running: dict[Future[Result], Trial] = {}
        try:
            while True:
                while len(running) < count and (trial := self._next()) is not None:
                    with self._signals.deferred():
                        running[workers.submit(trial)] = trial
                if not running:
                    return
                done = wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done
                for future in sorted(done, key=lambda future: running[future].number):
                    result = self._result(workers, future, running[future])
                    with self._signals.deferred():
                        trial = running.pop(future)
                        self._record(trial, result)
                    self._judge(trial, result)
        finally:
            with self._signals.deferred():
                arrived = [f for f in running if f.done() and not f.cancelled()]
                workers.close()
                for future in arrived:  # paid for, so kept, whatever stopped the search
                    if future.exception() is None and future.result().outcome.state != "failed":
                        self._record(running[future], future.result())

    def _result(self, workers: Any, future: Future[Result], trial: Trial) -> Result:
        try:
            result = future.result()
        except (Exception, CancelledError) as error:
            if workers.ends_the_search(error):
                raise RuntimeError(
                    f"the executor failed ({type(error).__name__}: {error}); the trials that it "
                    "held will be run again when the search goes on"
                ) from error
            result = Result(trial._failure(f"The worker died. {type(error).__name__}: {error}"))
        if (result.outcome.error or "").startswith("The worker"):
            # A scheduler signals all processes, and ours may be a moment behind. Then the
            # candidate is not at fault, and must be trained again.
            time.sleep(0.2)
        return result

    def _next(self) -> Trial | None:
        search = self._search
        more = search._handed_out() < self._total and time.monotonic() < self._deadline
        if not RANKS.agree(more and not self._exhausted):
            return None
        try:
            with search._choosing() as choice, self._signals.deferred():
                trial = search._open(*choice)
                self._mine[trial.number] = trial
        except SearchExhausted as error:
            self._exhausted = True
            self._say(logging.INFO, f"{error}".capitalize())
            return None
        return trial

    def _record(self, trial: Trial, result: Result) -> None:
        self._search._finish(trial, result.outcome)
        del self._mine[trial.number]
        self._progress.finished(trial, self._search.best)

    def _judge(self, trial: Trial, result: Result) -> None:
        """Reports a failure, and gives up if nothing has ever worked."""
        if trial.error is None:
            return
        self._failures += 1
        summary = trial.error.strip().splitlines()[-1]
        if self._search.best is None and result.misconfigured:
            raise Misconfigured(f"trial {trial.number}: {summary.partition(': ')[2]}")
        if self._search.best is None and self._failures >= FAILURES_TO_GIVE_UP:
            raise RuntimeError(
                f"the first {self._failures} trials all failed. "
                f"Trial {trial.number}:\n{trial.error}"
            )
        self._say(logging.WARNING, f"Trial {trial.number} failed: {summary}")

    def _say(self, level: int, text: str) -> None:
        if not RANKS.following and not self._progress.say(text):
            _log.log(level, text)
