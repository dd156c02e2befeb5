"""A trial's evaluations, and the one that is its result.

An evaluation is a report with the metrics of the same moment. A result is never put together from
several of them, except as the mean over fits that `fits="mean"` asks for.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import groupby
from typing import NamedTuple

from torch_cmawm.search.records.goal import COSTS, Goal, Metrics

MetricsAt = Callable[[int], dict[str, float]]  # by the index of an evaluation


class Evaluation(NamedTuple):
    value: float
    metrics: dict[str, float]  # those that came with the report
    fit: int


class Result(NamedTuple):
    value: float | None
    metrics: dict[str, float]
    evaluation: int | None = None  # whose weights go with it
    warnings: tuple[str, ...] = ()


class Evaluations:
    def __init__(self, goal: Goal) -> None:
        self._goal = goal
        self._items: list[Evaluation] = []
        self._logs: dict[str, dict[int, float]] = {}  # by name, and by how many reports preceded
        self._first_values: dict[str, float] = {}
        self._changing: set[str] = set()
        self._known_from: dict[str, int] = {}  # the first evaluation that has each metric
        self._next_is_new: bool | None = None  # set while the next report is the first of a fit
        self._has_several_models = False
        self._fit_starts: list[int] = []

    @property
    def fits(self) -> int:
        """How many have an evaluation."""
        return len(self._fit_starts)

    @property
    def in_this_fit(self) -> int:
        is_open = self._items and self._next_is_new is None
        return len(self._items) - self._fit_starts[-1] if is_open else 0

    @property
    def constants(self) -> dict[str, float]:
        """The metrics that have had only one value so far."""
        return {n: v for n, v in self._first_values.items() if n not in self._changing}

    def begin_fit(self, is_new_model: bool) -> None:
        self._next_is_new = is_new_model

    def add(self, value: float, metrics: Metrics) -> None:
        if not self.in_this_fit:
            self._has_several_models |= bool(self._items and self._next_is_new)
            self._fit_starts.append(len(self._items))
            self._next_is_new = None
        self._items.append(Evaluation(value, {}, self.fits))
        self.amend(metrics)

    def amend(self, metrics: Metrics) -> None:
        self._items[-1].metrics.update(metrics)
        self._note_values(metrics)
        for name in metrics:
            self._known_from.setdefault(name, len(self._items) - 1)

    def log(self, metrics: Metrics) -> None:
        for name, value in metrics.items():
            self._logs.setdefault(name, {})[len(self._items)] = value
        self._note_values(metrics)

    def _note_values(self, metrics: Metrics) -> None:
        for name, value in metrics.items():
            if self._first_values.setdefault(name, value) != value:
                self._changing.add(name)

    def contenders(self, among: Collection[int]) -> set[int]:
        """Those that may yet turn out to be the result, so that their weights must be held."""
        last = len(self._items) - 1
        earlier = [index for index in among if index != last and self._counts(index)]
        if not earlier:
            return {last}
        # The last may still be amended. And a metric that looks constant may change, after which
        # only the evaluations that have it themselves are whole.
        readings = (self._reading(self._goal.metrics, spread=spread) for spread in (True, False))
        return {last, *(self._best(earlier, reading) for reading in readings)}

    def _counts(self, index: int) -> bool:
        return self._goal.fits != "last" or self._items[index].fit == self.fits

    def result(self, told: float | None = None, given: Metrics | None = None) -> Result:
        """`told` is the value that the objective returned, and `given` the metrics."""
        goal, given = self._goal, dict(given or {})
        latest = {name: next(reversed(series.values())) for name, series in self._logs.items()}
        at_the_end = {n: latest[n] for n, s in self._logs.items() if set(s) == {len(self._items)}}
        at_the_end |= given
        if told is None and goal.first is not None:
            told = at_the_end.get(goal.first)
        if not self._items:
            return Result(told, at_the_end)
        names = self._first_values.keys() - at_the_end.keys()
        reading = self._reading(names)
        if goal.first in at_the_end and all(math.isnan(item.value) for item in self._items):
            reading = _with(reading, {goal.first: at_the_end[goal.first]})  # known only now
        own = self._choose(reading, told, at_the_end)
        if told is not None and not _agree(own.value, told):
            return self._told_apart(own, told, {**latest, **given})
        warnings = self._unclear_logs(names, own, told, at_the_end)
        if told is None:
            warnings += self._mixed_moments(own, at_the_end)
        return own._replace(value=own.value if told is None else told, warnings=tuple(warnings))

    def _choose(self, own_metrics: MetricsAt, told: float | None, at_the_end: Metrics) -> Result:
        def metrics_at(index: int) -> dict[str, float]:
            return {**own_metrics(index), **at_the_end}

        def value_at(index: int) -> float:
            return self._value(index, own_metrics(index))

        def rank_by(index: int) -> dict[str, float]:  # a told value says nothing about the ranks
            return {**metrics_at(index), **({first: value_at(index)} if first else {})}

        first, everything = self._goal.first, range(len(self._items))
        last, counted = everything[-1], list(filter(self._counts, everything))
        best = self._best(counted, rank_by)
        is_flat = len(set(map(value_at, counted))) == 1
        if is_flat and self._rank(last, rank_by)[:-1] == self._rank(best, rank_by)[:-1]:
            best = last  # nothing tells them apart, as with a cost alone: take the trained model
        result = Result(value_at(best), metrics_at(best), best)
        if self._goal.fits == "mean":
            fits = groupby(everything, lambda index: self._items[index].fit)
            picks = [self._best(indices, rank_by) for _, indices in fits]
            tables = list(map(metrics_at, picks))
            shared = [name for name in tables[0] if all(name in table for table in tables)]
            means = {name: _mean([table[name] for table in tables]) for name in shared}
            result = Result(_mean(list(map(value_at, picks))), means, best)
        if told is not None and not _agree(result.value, told):
            for index in (last, *everything):
                if _agree(value_at(index), told):
                    return Result(told, metrics_at(index), index)
        return result

    def _value(self, index: int, metrics: Metrics) -> float:
        return metrics.get(self._goal.first or "", self._items[index].value)

    def _best(self, indices: Iterable[int], metrics_at: MetricsAt) -> int:
        return min(indices, key=lambda index: self._rank(index, metrics_at))

    def _rank(self, index: int, metrics_at: MetricsAt) -> tuple[float, ...]:
        """Whole evaluations first, then those within the limits, then by the objectives in their
        order, and then by the distance from the limits."""
        goal, metrics = self._goal, metrics_at(index)
        value = self._value(index, metrics)
        metrics = {**metrics, goal.first: value} if goal.first else metrics
        missing = sum(not math.isfinite(metrics.get(name, math.nan)) for name in goal.metrics)
        scores = (*goal.losses(value, metrics), *goal.constraints(metrics))
        finite = (score if math.isfinite(score) else math.inf for score in scores)
        is_over = bool(goal.broken_limits(metrics))
        return not math.isfinite(value), missing, is_over, *finite, index

    def _reading(self, names: Iterable[str], spread: bool = True, flip: bool = False) -> MetricsAt:
        """The metrics of each evaluation. With `spread`, one of `names` that never changes
        holds from its first evaluation on; or, if it was logged by hand, for all of them."""
        names = set(names)
        constants = {n: value for n, value in self.constants.items() if spread and n in names}
        logs = {n: self._placed(s, flip) for n, s in self._logs.items() if n in names}

        def metrics_at(index: int) -> dict[str, float]:
            logged = {name: series[index] for name, series in logs.items() if index in series}
            known = {n: v for n, v in constants.items() if self._known_from.get(n, 0) <= index}
            return {**known, **self._items[index].metrics, **logged}

        return metrics_at

    def _placed(self, series: Mapping[int, float], flip: bool) -> dict[int, float]:
        """The values that `trial.log` gave one metric, by the index of their evaluation. A loop
        logs either before each report or after it, and its first log shows which."""
        if list(series) == self._fit_starts:  # once before each fit
            return {i: series[self._fit_starts[e.fit - 1]] for i, e in enumerate(self._items)}
        comes_after = (0 not in series) != flip
        return {reports - comes_after: value for reports, value in series.items()}

    def _told_apart(self, own: Result, told: float, by_hand: Metrics) -> Result:
        """No evaluation has the value. It is taken to be of the end, like the last logs."""
        assert own.evaluation is not None
        warning = (
            "the objective returned a value that is neither its best validation's nor its last "
            "one's; the other metrics and the weights kept with the trial are those of its best "
            "validation. Log that value in validation, and monitor it"
        )
        is_validated = bool(self._items[own.evaluation].metrics)
        return Result(told, {**own.metrics, **by_hand}, own.evaluation, (warning,) * is_validated)

    def _unclear_logs(
        self, names: set[str], own: Result, told: float | None, at_the_end: Metrics
    ) -> list[str]:
        unclear = [
            name
            for name in self._goal.metrics
            if name in self._changing
            and (series := self._logs.get(name))
            and (0 in series) == (len(self._items) in series)
        ]
        if not unclear:
            return []
        if self._choose(self._reading(names, flip=True), told, at_the_end)[:2] == own[:2]:
            return []
        return [
            f"it is unclear to which report each trial.log({name}=...) belongs, so it may be "
            "paired with the score of another step; log it once beside every report"
            for name in unclear
        ]

    def _mixed_moments(self, own: Result, at_the_end: Metrics) -> list[str]:
        assert own.evaluation is not None
        goal, warnings = self._goal, []
        if goal.fits is None and self._has_several_models:
            warnings.append(
                "a trial fits several models, and counts as the best of them, which for folds or "
                'seeds is the luckiest; set fits to "mean", "last" or "best"'
            )
        for name in goal.metrics:
            if name in COSTS or name == goal.first:
                continue
            has_it = [name in item.metrics for item in self._items]
            is_late = name in at_the_end and own.evaluation != len(self._items) - 1
            is_early = name in own.metrics and sum(has_it) == 1 and not has_it[own.evaluation]
            if is_late or is_early:
                warnings.append(
                    f"{name} was given only once, at another moment than the best score, and is "
                    "taken to hold for the whole training; if it changes, log it with every "
                    "evaluation, and if not, give it to trial.log before training"
                )
        return warnings


def _with(reading: MetricsAt, constants: Metrics) -> MetricsAt:
    return lambda index: {**constants, **reading(index)}


def _mean(values: list[float]) -> float:
    return values[0] if len(set(values)) == 1 else sum(values) / len(values)


def _agree(first: float | None, second: float) -> bool:
    return first is not None and math.isclose(first, second, rel_tol=1e-7)
