"""`Search`: hands out trials, and takes their results."""

import math
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torch_cmawm import arguments
from torch_cmawm.search import settings
from torch_cmawm.search.algorithms import ALGORITHMS, Algorithm, proposals_of, small_tensors
from torch_cmawm.search.execution import Objective, clean_up
from torch_cmawm.search.history import History
from torch_cmawm.search.novelty import SearchExhausted, first_new
from torch_cmawm.search.pruning import Losses, as_if_finished
from torch_cmawm.search.ranks import RANKS
from torch_cmawm.search.runner import Runner
from torch_cmawm.search.store import State, Store
from torch_cmawm.search.trial import Outcome, Trial
from torch_cmawm.space.compiled import Space
from torch_cmawm.space.layout import Key


class Search:
    """A search for the best candidate of `space`.

    Args:
        space: Nested dicts and lists of ranges and constants, or a `Space`.
        mode: `"min"` or `"max"`.
        algorithm: `"auto"` needs the fewest trials. `"one-plus-one"` and `"population"` drive
            the two optimizers directly.
        seed: Makes a search with one worker repeatable.
        directory: Everything is stored there as it happens, and the same call again resumes.
        start: Candidates to try first. Their constants may be left out.
        feasible: A cheap check of a candidate. What fails it is never a trial.
        pruner: `"auto"` stops trials whose reported curve is hopeless.

    >>> from torch_cmawm import Int
    >>> search = Search({"k": Int(0, 9)}, seed=0)
    >>> search.run(lambda trial: (trial.params["k"] - 3) ** 2, trials=100)
    >>> search.best.params, len(search.trials)
    ({'k': 3}, 10)
    """

    def __init__(
        self,
        space: Any,
        *,
        mode: str = "min",
        algorithm: str = "auto",
        seed: int | None = None,
        directory: str | os.PathLike[str] | None = None,
        start: Iterable[Any] = (),
        feasible: Callable[[Any], bool] | None = None,
        pruner: str | None = None,
    ) -> None:
        arguments.one_of("mode", mode, ("min", "max"))
        arguments.one_of("algorithm", algorithm, ALGORITHMS)
        arguments.one_of("pruner", pruner, (None, "auto"))
        seed = None if seed is None else arguments.seed(seed)
        if feasible is not None:
            arguments.function("feasible", feasible)
        if directory is not None and not isinstance(directory, str | os.PathLike):
            raise TypeError(f"directory must be a path, got {directory!r}")
        self._tree, self._check = Space(space)._tree, feasible
        self._start = self._read_start(start)
        self._sign = 1 if mode == "min" else -1
        self._pruning = pruner is not None
        self._history = History(self._tree.layout)
        self._infeasible: set[Key] = set()
        self._mutex = threading.RLock()

        path = None if directory is None else Path(directory).expanduser()
        given = {
            "mode": mode,
            "algorithm": algorithm,
            "seed": seed,
            "space": self._tree.description,
        }
        self._store = Store(path, replica=RANKS.following)
        try:
            if self._store.is_new:
                seed = secrets.randbits(63) if seed is None else seed
                self._store.create({**given, "seed": seed, "id": secrets.token_hex(8)})
            stored, self._trials, self._best, self._state = self._store.read()
            settings.check_same(path, stored, given)
            self._seed, self._id = stored["seed"], stored["id"]
            with self._store.explained():
                self._resume(ALGORITHMS[algorithm])
        except BaseException:
            self._store.release()
            raise

    def _read_start(self, start: Iterable[Any]) -> list[Key]:
        if isinstance(start, Mapping | str) or not isinstance(start, Iterable):
            raise TypeError(f"start must be a list of candidates, got {start!r}")
        keys = []
        for index, candidate in enumerate(start):
            try:
                keys.append(self._tree.key(candidate))
            except ValueError as error:
                raise ValueError(f"start[{index}]: {error}") from None
            if not self._feasible(keys[-1]):
                raise ValueError(f"start[{index}] is rejected by feasible: {candidate!r}")
        return keys

    def _resume(self, kind: type[Algorithm]) -> None:
        self._algorithm: Algorithm | None = None  # a space of constants needs none
        if len(self._tree.layout):
            with small_tensors():
                self._algorithm = kind(self._tree.layout, self._seed)
                self._state = self._state or self._algorithm.state()
                self._algorithm.load(self._state)
        for trial in self._trials:
            trial.params = self._tree.candidate(trial._key)
            self._history.add(trial._key, trial._loss, trial.state == "pruned")
        self._interrupted = [trial for trial in self._trials if trial.state == "running"]

    @property
    def trials(self) -> list[Trial]:
        """All trials, in the order of their numbers."""
        return list(self._trials)

    @property
    def best(self) -> Trial | None:
        """The complete trial with the best value, or `None` while there is none."""
        return self._best

    def run(
        self,
        objective: Objective,
        trials: int | None = None,
        *,
        timeout: float | None = None,
        workers: int = 1,
        executor: Any = None,
        progress: bool | None = None,
    ) -> None:
        """Runs trials until there are `trials` in all, time is up, or the space is used up.

        Args:
            objective: Takes a `Trial`; returns its value, or `None` after reporting. An exception
                fails that trial only, but if the first five all fail, `run` raises.
            trials: The total for this search, those already finished included.
            timeout: Seconds after which no trial is started. Those that have begun finish.
            workers: How many trials run at once: in local processes, or on `executor`.
            executor: A `concurrent.futures.Executor` or a Dask `Client`.
            progress: Whether to show a bar; by default where there is a terminal or notebook.
        """
        arguments.function("objective", objective)
        trials = None if trials is None else arguments.whole_number("trials", trials, 0)
        if timeout is not None and not arguments.number("timeout", timeout) >= 0:
            raise ValueError(f"timeout must be at least 0 seconds, got {timeout!r}")
        workers = arguments.whole_number("workers", workers, 1)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be an Executor or a Dask Client, got {executor!r}")
        arguments.one_of("progress", progress, (None, False, True))
        self._store.acquire(busy=True)
        try:
            Runner(self, trials, timeout, progress).run(objective, workers, executor)
        finally:
            self._store.release()

    def ask(self) -> Trial:
        """A new trial; or first, one that was interrupted. Any number may be open at once.

        Raises:
            SearchExhausted: If every candidate has been tried or is running.
        """
        with self._choosing() as choice:
            return self._open(*choice)

    def tell(self, trial: Trial, value: float | None = None) -> None:
        """Finishes a trial. With no value, the best one reported counts. NaN and ±inf fail it."""
        if not isinstance(trial, Trial):
            raise TypeError(f"trial must be a Trial from ask(), got {trial!r}")
        with self._mutex:
            if trial._search_id != self._id or trial.number >= len(self._trials):
                raise ValueError(f"trial {trial.number} belongs to another search")
            own = self._trials[trial.number]
            if own.state != "running":
                raise ValueError(f"trial {own.number} was already told, and is {own.state}")
            self._finish(own, trial._outcome(value))
            trial.state, trial.value, trial.error = own.state, own.value, own.error  # if a copy
        clean_up(trial)

    @contextmanager
    def _choosing(self) -> Iterator[tuple[int, Key]]:
        """Apart from `_open`, since a slow `feasible` must not hold up Ctrl-C."""
        with self._mutex:
            self._store.acquire()
            try:
                yield self._agreed_candidate()
            except BaseException:
                self._undo()
                raise

    def _open(self, number: int, key: Key) -> Trial:
        while len(self._trials) < number:  # trials from before this rank was started
            missed = self._begin(len(self._trials), key)
            self._store_result(missed, missed._failure("It ran on rank 0 alone."))
        return self._begin(number, key)

    def _agreed_candidate(self) -> tuple[int, Key]:
        decision = RANKS.first_trial()
        if decision is None:
            try:
                decision = None if RANKS.following else self._candidate()
            except SearchExhausted as error:
                decision = str(error)
            decision = RANKS.agree(decision)
        if isinstance(decision, str):
            raise SearchExhausted(decision)
        return decision[0], tuple(decision[1])

    def _candidate(self) -> tuple[int, Key]:
        if self._interrupted:
            return self._interrupted[0].number, self._interrupted[0]._key
        number, history = len(self._trials), self._history
        while self._start and self._start[0] in history.keys:
            del self._start[0]
        if self._start:
            return number, self._start[0]
        # A stream of its own for each trial, so a resumed search needs no generator's state.
        random = np.random.default_rng([self._seed, 2, number])
        proposals = (
            () if self._algorithm is None else proposals_of(self._algorithm, history, random)
        )
        return number, first_new(history, proposals, self._feasible, self._infeasible, random)

    def _feasible(self, key: Key) -> bool:
        if self._check is None:
            return True
        verdict = self._check(self._tree.candidate(key))
        if verdict is None:
            raise TypeError("feasible must return True or False, got None")
        return bool(verdict)

    def _begin(self, number: int, key: Key) -> Trial:
        trial = Trial(number, self._tree.candidate(key))
        trial._search_id, trial._key, trial._sign = self._id, key, self._sign
        trial._started, trial._seed = time.time(), (self._seed * 1_000_003 + number) % 2**32
        trial._best_loss = self._best_loss()
        trial._rival = self._best_curve() if self._pruning else None
        state = self._snapshot()
        self._store.start(trial, state)
        self._state = state
        if number < len(self._trials):
            self._interrupted = [other for other in self._interrupted if other.number != number]
            self._trials[number] = trial
        else:
            self._trials.append(trial)
            self._history.add(key)
        return trial

    def _finish(self, trial: Trial, outcome: Outcome) -> None:
        with self._mutex:
            state, value, curve, error = RANKS.agree(outcome[:4])
            curve = [(step, score) for step, score in curve]
            self._store_result(trial, Outcome(state, value, curve, error, outcome.weights))

    def _store_result(self, trial: Trial, outcome: Outcome) -> None:
        """If the store cannot be written, nothing changes, and the trial can be told again."""
        loss = math.inf if outcome.value is None else self._sign * outcome.value
        best = outcome.state == "complete" and loss < self._best_loss()
        share = 1.0
        if outcome.state == "pruned" and (rival := self._best_curve()) is not None:
            own = Losses.of(outcome.curve, self._sign)
            loss, share = as_if_finished(loss, own, rival, self._best_loss())
        now = time.time()
        try:
            if self._algorithm is not None:
                with small_tensors():
                    point = self._history.points[trial.number]
                    self._algorithm.tell(trial.number, point, loss, share)
            state = self._snapshot()
            self._store.finish(trial.number, outcome, loss, now, best, state)
        except BaseException:
            self._undo()
            raise
        self._state, self._history.losses[trial.number] = state, loss
        self._history.pruned[trial.number] = outcome.state == "pruned"
        trial.state, trial.value, trial.curve, trial.error = outcome[:4]
        trial.params = self._tree.candidate(trial._key)  # the objective may have edited its copy
        trial._loss, trial._finished, trial._rival = loss, now, None
        self._interrupted = [other for other in self._interrupted if other is not trial]
        self._best = trial if best else self._best

    def _best_loss(self) -> float:
        return math.inf if self._best is None or self._best._loss is None else self._best._loss

    def _best_curve(self) -> Losses | None:
        return Losses.of(self._best.curve, self._sign) if self._best and self._best.curve else None

    def _snapshot(self) -> State:
        return None if self._algorithm is None else self._algorithm.state()

    def _undo(self) -> None:
        if self._algorithm is not None and self._state is not None:
            self._algorithm.load(self._state)

    def _handed_out(self) -> int:
        return len(self._trials) - len(self._interrupted)

    def _take_back(self, trials: Iterable[Trial]) -> None:
        """Trials that `run` could not finish are the next to be asked for."""
        unfinished = [trial for trial in trials if trial.state == "running"]
        self._interrupted = sorted([*self._interrupted, *unfinished], key=lambda t: t.number)

    def _best_weights(self) -> bytes | None:
        return None if self._best is None else self._store.weights(self._best)
