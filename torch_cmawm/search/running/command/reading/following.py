"""Turns rows into a trial's evaluations and fits."""

import math

from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.events import Amended, FitBegan, Logged
from torch_cmawm.search.records.goal import COSTS
from torch_cmawm.search.running.command.reading.rows import Row, Source

_KEPT = 2000  # evaluations, after each so many of which only half as many are kept


class Follower:
    """A row with `score` is an evaluation. Another row joins the evaluation of the same step;
    without steps, it is treated as `trial.log` is."""

    def __init__(self, attempt: Attempt, source: Source, score: str) -> None:
        self._attempt, self._source, self._score = attempt, source, score
        self._goal = attempt.goal
        self._last: Row | None = None  # the latest evaluation
        self._waiting: dict[str, Row] = {}  # by metric, its latest row since then
        self._known: dict[str, float] = {}  # the latest value of each metric of the goal
        self._changing: set[str] = set()
        self._borrowed: set[str] = set()  # which the latest evaluation has from another step
        self._left_origins: set[str] = set()
        self._step: float = 0
        self._held: tuple[float, Row] | None = None  # the best since the last that was kept
        self._passed = self._kept = self._in_this_fit = 0
        self.has_a_score = False

    @property
    def missing(self) -> list[str]:
        known = self._known.keys() | self._attempt.metrics.keys()
        return [name for name in self._goal.metrics if name not in known]

    def read(self, is_last: bool = False) -> bool:
        """Returns whether there is news."""
        count = len(self._attempt.events)
        for row in self._source.read(is_last):
            for name in row.metrics.keys() & self._goal.metrics:
                if self._known.get(name, row.metrics[name]) != row.metrics[name]:
                    self._changing.add(name)
                self._known[name] = row.metrics[name]
            if self._score in row.metrics:
                self._evaluate(row)
            else:
                self._add(row)
        if is_last:
            self._finish()
        return len(self._attempt.events) > count

    def _add(self, row: Row) -> None:
        if self._last is not None and row.is_at(self._last) and self._held is None:
            self._attempt.record(Amended(row.metrics))
            self._borrowed -= row.metrics.keys()
            return
        self._waiting.update(dict.fromkeys(row.metrics, row))
        if self._last is None:  # a model that is too large need not be trained
            costs = {n: row.metrics[n] for n in COSTS if n in row.metrics.keys() - self._changing}
            if not costs.keys() <= self._attempt.metrics.keys():
                self._attempt.record(Logged(costs))

    def _evaluate(self, row: Row) -> None:
        last = self._last
        if (
            last is not None
            and row.is_at(last)
            and repr(self._value(row)) == repr(self._value(last))
        ):
            self._add(row)  # as when a line goes to both a logger and the screen
            return
        self._warn_of_borrowed_metrics()
        if last is not None and self._begins_a_fit(row, last):
            self._release()
            self._attempt.record(FitBegan(is_new_model=True))
            self._step = self._in_this_fit = 0
        is_counted = last is None or last.step is None or not self._in_this_fit
        self._step = self._step + is_counted if row.step is None else row.step
        self._last, self.has_a_score = row, True
        self._in_this_fit += 1
        is_whole = row.metrics.keys() >= set(self._goal.metrics) - self._attempt.metrics.keys()
        row = row._replace(metrics=self._gathered(row) | row.metrics)
        if self._held is None or self._rank(row) < self._rank(self._held[1]):
            self._held = (self._step, row)
        self._passed += 1
        # A score on each of a million lines: of each run of them, the best stands for all.
        if self._passed >= 2 ** (self._kept // _KEPT) or not is_whole or self._changing_logs():
            self._release()

    def _changing_logs(self) -> bool:
        return not self._changing.isdisjoint(self._attempt.metrics)

    def _gathered(self, row: Row) -> dict[str, float]:
        """What the rows since the last evaluation add to this one."""
        metrics, logs = {}, {}
        for name, other in self._waiting.items():
            if name in row.metrics:
                continue
            if other.is_at(row):
                metrics[name] = other.metrics[name]
            elif name in self._goal.metrics and None in (row.step, other.step):
                logs[name] = other.metrics[name]
            elif name in self._goal.metrics:
                metrics[name] = other.metrics[name]
                self._borrowed.add(name)
        self._waiting.clear()
        if logs:
            self._attempt.record(Logged(logs))
        return metrics

    def _begins_a_fit(self, row: Row, last: Row) -> bool:
        if "fold" in row.labels.keys() & last.labels.keys():
            return row.labels["fold"] != last.labels["fold"]
        moved = 0.0 if row.step is None or last.step is None else row.step - last.step
        if row.origin != last.origin and moved <= 0:
            if row.origin in self._left_origins:
                self._attempt.warn(
                    f"{self._score} is read from several files that are written side by side, "
                    "whose rows are mixed; narrow metrics_from to the one that holds the score"
                )
            self._left_origins.add(last.origin)
            return True
        if "step" in row.labels.keys() & last.labels.keys() and not moved:
            moved = row.labels["step"] - last.labels["step"]
        is_finite = math.isfinite(self._value(row) + self._value(last))
        return moved < 0 or (row.is_at(last) and self._in_this_fit == 1 and is_finite)

    def _value(self, row: Row) -> float:
        return row.metrics[self._score]

    def _rank(self, row: Row) -> tuple[float, ...]:
        losses = self._goal.losses(self._first_objective(row), row.metrics)
        is_over = bool(self._goal.broken_limits(row.metrics))
        return not math.isfinite(losses[0]), is_over, *losses

    def _first_objective(self, row: Row) -> float:
        name = self._goal.first or self._score
        return row.metrics.get(name, math.nan if name in self._changing else self._constant(name))

    def _constant(self, name: str) -> float:
        return self._known.get(name, self._attempt.metrics.get(name, math.nan))

    def _release(self) -> None:
        if self._held is not None:
            step, row = self._held
            self._attempt.report(self._first_objective(row), step, metrics=row.metrics)
            self._held, self._passed, self._kept = None, 0, self._kept + 1

    def _warn_of_borrowed_metrics(self) -> None:
        for name in sorted(self._borrowed & self._changing):
            self._attempt.warn(
                f"{name} is written at other steps than {self._score}, so each evaluation is "
                "paired with its latest value before that step; write both at the same step"
            )
        self._borrowed.clear()

    def _finish(self) -> None:
        self._release()
        self._warn_of_borrowed_metrics()
        last, late = self._last, {}
        for name, row in self._waiting.items():
            has_steps = last is not None and None not in (row.step, last.step)
            is_placed = name in self._changing if has_steps else last and name in last.metrics
            if name in self._goal.metrics and not is_placed:
                late[name] = row.metrics[name]
        if late:
            self._attempt.record(Logged(late))
        if self._goal.fits == "mean" and self._attempt.evaluations.fits == 1 < self._in_this_fit:
            self._attempt.warn(
                'fits="mean", but a trial\'s scores look like those of one fit, so their best '
                "counts; the script must give each score's fold, or its epoch or step"
            )
