"""`Search`: checks its arguments, and joins deciding, storing and running."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, cast

from torch_cmawm import arguments
from torch_cmawm.literals import Algorithm, Fits, Mode, Pruner
from torch_cmawm.search import starting, winners
from torch_cmawm.search.deciding.algorithms import ALGORITHMS
from torch_cmawm.search.deciding.planner import Strategy
from torch_cmawm.search.ledger import Ledger
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.goal import Goal
from torch_cmawm.search.records.messages import Failure, Identity
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.budget import Budget
from torch_cmawm.search.running.command.objective import Command
from torch_cmawm.search.running.execution import Objective, clean_up
from torch_cmawm.search.running.mistakes import unstyled_booleans
from torch_cmawm.search.running.ranks import RANKS
from torch_cmawm.search.running.runner import Runner
from torch_cmawm.search.stored import StoredSearch
from torch_cmawm.space.compiled import Space
from torch_cmawm.space.layout import Key


class _Default(str):
    """A default that can be told from the same text, given."""


_MIN = cast(Mode, _Default("min"))


class Search:
    """A search for the best candidate of `space`.

    Args:
        space: Nested dicts and lists of ranges and constants, or a `Space`.
        mode: `"min"` or `"max"`.
        objectives: In place of `mode`: one to four metrics, each `"min"` or `"max"`.
        limits: For a metric, its `"min"`, its `"max"` or both. A trial beyond one is never best.
        algorithm: `"auto"` needs the fewest trials. `"one-plus-one"` and `"population"` drive
            the two optimizers directly.
        seed: Makes a search with one worker repeatable.
        directory: Everything is stored there as it happens, and the same call again resumes.
        start: Candidates to try first. Their constants may be left out. Or an earlier search, as
            a `Search`, what `load` returns or its directory: its three best candidates are tried
            first, each moved to the nearest point of this space.
        feasible: A cheap check of a candidate. What fails it is never a trial.
        pruner: `"auto"` stops trials whose reported curve is hopeless.
        noisy: Whether leading candidates may be trained again, with new seeds, to tell the good
            from the lucky.
        extend: Whether a stored search may go on in a space that has changed, or within looser
            limits.
        fits: How several fits in one trial, such as folds or seeds, combine: as the `"mean"` of
            their results, the `"best"` or the `"last"`. `None` is `"best"`, with a warning if a
            later fit trains a new model.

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
        mode: Mode = _MIN,
        objectives: Mapping[str, Mode] | None = None,
        limits: Mapping[str, Mapping[str, float]] | None = None,
        algorithm: Algorithm = "auto",
        seed: int | None = None,
        directory: str | os.PathLike[str] | None = None,
        start: "Iterable[Any] | Search | StoredSearch | str | os.PathLike[str]" = (),
        feasible: Callable[[Any], bool] | None = None,
        pruner: Pruner | None = None,
        noisy: bool = False,
        extend: bool = False,
        fits: Fits | None = None,
    ) -> None:
        if objectives is not None and mode is not _MIN:
            raise ValueError(f"mode={mode!r} cannot go with objectives, which have a mode each")
        goal = Goal.read("min" if mode is _MIN else mode, objectives, limits, fits)
        arguments.one_of("algorithm", algorithm, ALGORITHMS)
        arguments.one_of("pruner", pruner, (None, "auto"))
        arguments.one_of("noisy", noisy, (False, True))
        arguments.one_of("extend", extend, (False, True))
        seed = None if seed is None else arguments.seed(seed)
        if feasible is not None:
            arguments.function("feasible", feasible)
        if directory is not None and not isinstance(directory, str | os.PathLike):
            raise TypeError(f"directory must be a path, got {directory!r}")
        tree = Space(space).tree

        def is_feasible(key: Key) -> bool:
            verdict = feasible is None or feasible(tree.candidate(key))
            if verdict is None:
                raise TypeError("feasible must return True or False, got None")
            return bool(verdict)

        if isinstance(start, Search | StoredSearch | str | os.PathLike):
            keys = starting.best_of(start, tree, is_feasible)
        else:
            keys = _read_start(start, tree.key, is_feasible)
        strategy = Strategy(
            algorithm, keys, is_feasible, pruner is not None, noisy, feasible is not None
        )
        strategy.check(goal)
        for text in tree.cautions:
            warnings.warn(text, stacklevel=2)
        path = None if directory is None else Path(directory).expanduser()
        self._ledger = Ledger(tree, goal, strategy, seed, path, extend, mode is _MIN)
        self._tree, self._home = tree, path and path.resolve()

    @property
    def trials(self) -> list[Trial]:
        """All trials, in the order of their numbers."""
        return list(self._ledger.trials)

    @property
    def best(self) -> Trial | None:
        """The best complete trial within the limits, or `None` while there is none."""
        return self._ledger.best

    @property
    def front(self) -> list[Trial]:
        """The complete trials within the limits that no other beats, best first."""
        return [self._ledger.trials[number] for number in self._ledger.standing.front]

    @property
    def estimate(self) -> tuple[float, float] | None:
        """With `noisy=True`, the mean value of the best candidate and its standard error."""
        return self._ledger.standing.estimate

    def weights(self, trial: Trial) -> bytes | None:
        """The scored weights of a Lightning trial of the front, as `torch.save` wrote their
        `state_dict`; or `None` if none were kept. `LightningObjective.load_best` builds the model.
        """
        return self._ledger.store.weights(trial.number)

    def run(
        self,
        objective: Objective,
        trials: int | None = None,
        *,
        timeout: float | None = None,
        workers: int = 1,
        executor: Any = None,
        progress: bool | None = None,
        trial_timeout: float | None = None,
        target: float | None = None,
        patience: int | None = None,
    ) -> None:
        """Runs trials until a budget is spent, the target is met, or the space is used up.

        Args:
            objective: Takes a `Trial`; returns its value, its metrics, or `None` after reporting.
                An exception fails that trial only, but `run` raises if no trial can succeed.
            trials: The total for this search, those already finished included.
            timeout: Seconds after which no trial is started. Those that have begun finish.
            workers: How many trials run at once: in local processes, or on `executor`.
            executor: A `concurrent.futures.Executor` or a Dask `Client`.
            progress: Whether to show a bar. By default there is one in a terminal or notebook,
                and elsewhere an occasional plain line.
            trial_timeout: Seconds after which a trial is ended, with all that it started, and
                fails. Trials then run in a worker process, even one at a time.
            target: No trial is started once the best value is this good.
            patience: No trial is started after so many in a row have brought no new best.
        """
        arguments.function("objective", objective)
        budget = Budget(trials, timeout, trial_timeout, target, patience)
        workers = arguments.whole_number("workers", workers, 1)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError(f"executor must be an Executor or a Dask Client, got {executor!r}")
        arguments.one_of("progress", progress, (None, False, True))
        if isinstance(objective, Command):
            objective.check(self._ledger.goal, workers)
            if "{flags}" in objective.template.words and (text := unstyled_booleans(self._tree)):
                self._ledger.warn(text)
        self._ledger.store.acquire(busy=True)
        try:
            if isinstance(identity := getattr(objective, "identity", None), Identity):
                self._ledger.meet(identity)
            Runner(self._ledger, budget, progress).run(objective, workers, executor)
            self._ledger.warn_about_the_best()
        finally:
            self._export(objective)
            self._ledger.store.release()

    def _export(self, objective: Objective) -> None:
        try:
            if self._home is not None and not RANKS.following:
                winners.export(self._home, self.front, objective)
        except (OSError, Misconfigured) as error:  # the trials are stored all the same
            self._ledger.warn(f"the winner's files could not be written: {error}")

    def ask(self) -> Trial:
        """A new trial; or first, one that was interrupted. Any number may be open at once.

        Raises:
            SearchExhausted: If every candidate has been tried or is running.
        """
        with self._ledger.choosing() as choice:
            return self._ledger.begin(choice)

    def tell(self, trial: Trial, value: float | Mapping[str, float] | None = None) -> None:
        """Finishes a trial.

        Args:
            trial: One that `ask` returned.
            value: Its score or, if the search has `objectives`, a dict of its metrics. With
                `None`, its best report counts. NaN and ±inf make it a failed trial.
        """
        if not isinstance(trial, Trial):
            raise TypeError(f"trial must be a Trial from ask(), got {trial!r}")
        ledger = self._ledger
        with ledger.mutex:
            if trial.attempt.assignment.search_id != ledger.id or trial.number >= len(
                ledger.trials
            ):
                raise ValueError(f"trial {trial.number} belongs to another search")
            if (state := ledger.trials[trial.number].state) != "running":
                raise ValueError(f"trial {trial.number} was already told, and is {state}")
            outcome = trial.attempt.outcome(value)
            if outcome.failure is Failure.MISSING_METRIC:
                named, seen = set(ledger.goal.metrics), {n for t in self.trials for n in t.metrics}
                if named - seen - set(outcome.metrics) and set(outcome.metrics) - named:
                    raise ValueError(f"{outcome.cause} No trial has had it: is it misspelt?")
            ledger.finish(trial, outcome)
        clean_up(trial.attempt)


def _read_start(
    start: Iterable[Any], key_of: Callable[[Any], Key], is_feasible: Callable[[Key], bool]
) -> list[Key]:
    if isinstance(start, Mapping) or not isinstance(start, Iterable):
        raise TypeError(f"start must be a list of candidates or an earlier search, got {start!r}")
    keys = []
    for index, candidate in enumerate(start):
        try:
            keys.append(key_of(candidate))
        except ValueError as error:
            raise ValueError(f"start[{index}]: {error}") from None
        if not is_feasible(keys[-1]):
            raise ValueError(f"start[{index}] is rejected by feasible: {candidate!r}")
    return keys
