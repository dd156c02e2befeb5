"""The loop behind `Search.run`."""

import logging
import time
from collections.abc import Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Protocol

from torch_cmawm.search.records.errors import DifferentSearch, SearchExhausted
from torch_cmawm.search.records.goal import Goal
from torch_cmawm.search.records.messages import Failure, Outcome, Standing
from torch_cmawm.search.records.trial import Trial, log_of
from torch_cmawm.search.running.budget import Budget
from torch_cmawm.search.running.command.objective import Command
from torch_cmawm.search.running.execution import Objective
from torch_cmawm.search.running.failures import CorruptedWorker, FailureWatch
from torch_cmawm.search.running.mistakes import equal_scores
from torch_cmawm.search.running.progress import Progress, short_path
from torch_cmawm.search.running.pulse import remove_pulse
from torch_cmawm.search.running.ranks import RANKS, Choice
from torch_cmawm.search.running.signals import Signals
from torch_cmawm.search.running.workers import Workers, workers_for

_log = logging.getLogger("torch_cmawm")


class Source(Protocol):
    """What hands out trials and takes their outcomes. `Ledger` explains each member."""

    goal: Goal
    trials: list[Trial]

    @property
    def standing(self) -> Standing: ...
    @property
    def best(self) -> Trial | None: ...
    @property
    def handed_out(self) -> int: ...
    def has_reached(self, target: float) -> bool: ...
    def choosing(self) -> AbstractContextManager[Choice]: ...
    def begin(self, choice: Choice, timeout: float | None) -> Trial: ...
    def control(self, timeout: float | None) -> Trial: ...
    def finish(self, trial: Trial, outcome: Outcome) -> Outcome: ...
    def take_back(self, numbers: Iterable[int]) -> None: ...
    def forgive(self, numbers: list[int]) -> None: ...
    def warn(self, text: str) -> None: ...


class Runner:
    def __init__(self, source: Source, budget: Budget, progress: bool | None) -> None:
        self._source, self._budget = source, budget
        self._wants_progress = False if RANKS.following else progress
        self._signals = Signals()
        self._mine: set[int] = set()  # asked for here, and not yet told
        self._running: dict[Future[Outcome], Trial] = {}
        self._is_done = False

    def run(self, objective: Objective, count: int, executor: Any) -> None:
        is_timed = self._budget.trial_timeout is not None
        runs_here = count == 1 and executor is None and not is_timed
        source, self._is_a_command = self._source, isinstance(objective, Command)
        self._watch = FailureWatch(source.goal, source.trials, runs_here)
        self._progress = Progress(
            self._wants_progress, self._budget.trials, source.trials, self._is_a_command
        )
        self._leaves_pulses = not runs_here
        try:
            if is_timed and RANKS.are_several:
                raise ValueError(
                    "trial_timeout cannot end ranks that each run the search; search a Command "
                    "that starts them instead"
                )
            with self._progress.shown(source.best), self._signals:
                workers = workers_for(objective, count, executor, is_timed, self._signals)
                try:
                    self._loop(workers, count)
                finally:
                    self._close(workers)
            self._watch.at_the_end()
            self._look_for_equal_scores(is_ending=True)
        except CorruptedWorker as error:
            self._source.forgive(error.innocent)
            raise RuntimeError(str(error)) from None
        finally:
            self._source.take_back(self._mine)

    def _loop(self, workers: Workers, count: int) -> None:
        running = self._running
        while True:
            while len(running) < count and (trial := self._next()) is not None:
                self._progress.began(trial)
                running[workers.submit(trial)] = trial
            if not running:
                return
            done = wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda future: running[future].number):
                trial, outcome = running[future], workers.outcome(future, running[future])
                if outcome.failure is Failure.DIFFERENT_SEARCH:
                    raise DifferentSearch(outcome.cause)
                if outcome.failure in (Failure.DIED, Failure.TERMINATED):
                    # A scheduler signals all processes, and ours may be a moment behind. Then the
                    # candidate is not at fault, and must be trained again.
                    time.sleep(0.2)
                if trial.attempt.assignment.is_control:
                    self._progress.ended(running.pop(future), self._source.best)
                    self._watch.note_control(trial.number, outcome)
                    continue
                with self._signals.deferred():
                    outcome = self._record(running.pop(future), outcome)
                self._watch.note(trial.number, outcome)
                if outcome.failure is not None:
                    self._say_why_it_failed(trial, outcome)
                self._look_for_equal_scores(is_ending=False)

    def _close(self, workers: Workers) -> None:
        with self._signals.deferred():
            arrived = [f for f in self._running if f.done() and not f.cancelled()]
            workers.close()
            for future in arrived:  # paid for, so kept, whatever stopped the search
                trial = self._running[future]
                has_result = future.exception() is None and future.result().failure is None
                if has_result and not trial.attempt.assignment.is_control:
                    self._record(trial, future.result())
            for trial in self._running.values():
                remove_pulse(trial.attempt.assignment)

    def _next(self) -> Trial | None:
        source, timeout = self._source, self._budget.trial_timeout
        more = RANKS.agree(self._wants_more())
        if not RANKS.are_several and self._watch.wants_a_control(is_ending=not more):
            is_checking = any(t.attempt.assignment.is_control for t in self._running.values())
            return None if is_checking else source.control(timeout)
        if not more:
            return None
        try:
            # A signal waits from when the choice is made until the trial is stored and noted.
            with ExitStack() as stack, source.choosing() as choice:
                stack.enter_context(self._signals.deferred())
                trial = source.begin(choice, timeout)
                self._mine.add(trial.number)
        except SearchExhausted as error:
            self._stop(f"{error}".capitalize())
            return None
        return trial

    def _wants_more(self) -> bool:
        source, budget = self._source, self._budget
        if self._is_done or not budget.allows_more_than(source.handed_out):
            return False
        if budget.target is not None and source.has_reached(budget.target):
            self._stop(f"The target of {budget.target:g} is reached")
        elif budget.patience is not None and source.standing.idle >= budget.patience:
            self._stop(f"No new best in {source.standing.idle} trials")
        return not self._is_done

    def _stop(self, reason: str) -> None:
        self._is_done = True
        self._say(logging.INFO, reason)

    def _record(self, trial: Trial, outcome: Outcome) -> Outcome:
        outcome = self._source.finish(trial, outcome)
        self._mine.remove(trial.number)
        self._progress.ended(trial, self._source.best)
        if self._leaves_pulses:
            remove_pulse(trial.attempt.assignment)
        return outcome

    def _look_for_equal_scores(self, is_ending: bool) -> None:
        if self._is_a_command and (text := equal_scores(self._source.trials, is_ending)):
            self._source.warn(text)

    def _say_why_it_failed(self, trial: Trial, outcome: Outcome) -> None:
        text, log = (
            f"Trial {trial.number} failed: {outcome.cause}",
            log_of(trial.attempt.assignment),
        )
        if log is not None and str(log) not in text:
            text += f" (see {short_path(log)})"
        self._say(logging.WARNING, text)

    def _say(self, level: int, text: str) -> None:
        if not RANKS.following and not self._progress.say(text):
            _log.log(level, text)
