"""A trial while it trains: what it has reported so far, and the outcome that this makes."""

import io
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from torch_cmawm import arguments
from torch_cmawm.search.records.curves import Course, Curve
from torch_cmawm.search.records.goal import is_unbeaten
from torch_cmawm.search.records.messages import Assignment, Failure, Outcome

Event = list[Any]  # a kind and its arguments, as JSON can hold them


class Relay(Protocol):
    """Carries events to the process that owns a trial, from others that train it."""

    def send(self, attempt: "Attempt", event: Event) -> None: ...

    def send_weights(self, attempt: "Attempt") -> None: ...

    def receive(self, attempt: "Attempt") -> None: ...


class Attempt:
    """The side of a `Trial` that adapters and runners use. Users never need it.

    Every change is an event, so another process or a resumed trial can replay them.
    """

    def __init__(self, assignment: Assignment) -> None:
        self.assignment, self.goal = assignment, assignment.goal
        self.curve: Curve = []
        self.shares: list[float] = []
        self.metrics: dict[str, float] = {}
        self.notes: dict[str, Any] = {}  # what adapters remember across fits and processes
        self.events: list[Event] = []
        self.best_report: int | None = None  # an index into `curve`
        self.weights: dict[int, Any] = {}  # a `state_dict`, by the index of its report
        self.is_pruned = False
        self.is_declined = False  # over a limit before training
        self.is_abandoned = False  # nobody waits for its result
        self.holds_a_model = False  # which only a garbage collection frees
        self.relay: Relay | None = None
        self.cleanups: list[Callable[[], object]] = []
        self._course = Course()
        self._changing: set[str] = set()  # metrics that have had two values
        self._validated: dict[int, dict[str, float]] = {}  # metrics, as `weights`

    def __getstate__(self) -> dict[str, Any]:
        self.catch_up()
        return {**vars(self), "cleanups": []}  # they belong to this process

    def close(self, assignment: Assignment) -> None:
        """The result is stored: lets go of all that was gathered for it."""
        chores = {"cleanups": self.cleanups, "holds_a_model": self.holds_a_model}
        vars(self).update(vars(Attempt(assignment)), **chores)

    def record(self, *event: Any) -> None:
        if self.relay is not None:
            self.relay.send(self, list(event))
        self.replay(list(event))

    def replay(self, event: Event) -> None:
        self.events.append(event)
        match event:
            case ["report", step, value, share, metrics]:
                self._add_report(step, value, share, metrics)
            case ["log", metrics]:
                self._add_metrics(metrics)
            case ["note", name, value]:
                self.notes[name] = value
            case ["prune"]:
                self.is_pruned = True
            case ["decline"]:
                self.is_declined = True

    def catch_up(self) -> None:
        if self.relay is not None:
            self.relay.receive(self)

    def report(
        self,
        value: float,
        step: float,
        share: float | None = None,
        metrics: dict[str, float] | None = None,
        weights: Any = None,
    ) -> None:
        """`metrics` and `weights` are of the same moment, and count only if this report does."""
        self.record("report", step, value, share, metrics)
        if weights is not None:
            self.weights = {i: w for i, w in self.weights.items() if i == self.best_report}
            self.weights[len(self.curve) - 1] = weights

    def _add_report(self, step: float, value: float, share: float | None, metrics: Any) -> None:
        index, loss = len(self.curve), self.goal.loss(value)
        if math.isfinite(loss) and loss < self.goal.loss(
            self._best_value(self.goal.loss(math.inf))
        ):
            self.best_report = index
        self.curve.append((step, value))
        self._course.add(step, loss, share)
        if share is not None:
            self.shares.append(share)
        if metrics is not None:
            self._notice_changes(next(reversed(self._validated.values()), {}), metrics)
            self._validated = {i: m for i, m in self._validated.items() if i == self.best_report}
            self._validated[index] = metrics
        self.is_pruned = False  # whoever trains on after being told to stop completes the trial

    def _add_metrics(self, metrics: dict[str, float]) -> None:
        self._notice_changes(self.metrics, metrics)
        self.metrics.update(metrics)

    def _notice_changes(self, old: Mapping[str, float], new: Mapping[str, float]) -> None:
        self._changing.update(name for name in new if old.get(name, new[name]) != new[name])

    def _best_value(self, otherwise: float) -> float:
        return otherwise if self.best_report is None else self.curve[self.best_report][1]

    def _metrics_at(self, report: int | None) -> dict[str, float]:
        """What was logged by hand goes before what a validation logged, and that before what
        was measured."""
        validated = {} if report is None else self._validated.get(report, {})
        return {**self.notes.get("measured", {}), **validated, **self.metrics}

    def should_prune(self) -> bool:
        rule = self.assignment.stop_rule
        if not self.curve:
            if not self.is_declined and self.goal.broken_limits(self._metrics_at(None)):
                self.record("decline")
        elif rule is not None and not self.is_pruned:
            known = self._metrics_at(self.best_report)
            steady = {name: known[name] for name in known.keys() - self._changing}
            if rule.is_hopeless(self._course, self.goal.costs(steady)):
                self.record("prune")
        is_checked = self.assignment.is_control and bool(self.curve)
        return self.is_pruned or self.is_declined or self.is_abandoned or is_checked

    def outcome(self, returned: Any = None) -> Outcome:
        """The result if the objective returned that. Raises if it makes no sense."""
        self.catch_up()
        goal, given = self.goal, {}
        if isinstance(returned, Mapping) and goal.first is not None:
            given, returned = read_metrics(returned), None
        if returned is None and goal.first is not None:
            returned = {**self.metrics, **given}.get(goal.first)
        value = None if returned is None else arguments.number("value", returned)
        report = self._report_of(value)
        metrics = {**self._metrics_at(report), **given}
        if value is None and self.curve:
            value = self._best_value(self.curve[-1][1])
        if self.is_declined and not self.curve:
            return self._ended("pruned", None, metrics)
        if value is None and not (goal.first and metrics):
            raise ValueError(
                f"trial {self.assignment.number} has no value: return or tell one, or call "
                "trial.report()"
            )
        if goal.first is not None and value is not None:
            metrics[goal.first] = value
        if value is not None and not math.isfinite(value):
            cause = f"{goal.first or 'The value'} was {value}."
            return self.failure(Failure.NOT_FINITE, cause, metrics=metrics)
        if self.is_pruned:
            return self._ended("pruned", value, metrics)
        return self._flaw(metrics) or self._ended(
            "complete", value, metrics, self._saved_weights(report, value, metrics)
        )

    def _report_of(self, value: float | None) -> int | None:
        """The report that earned the value: an objective may return its last validation's."""
        for index in (self.best_report, len(self.curve) - 1 if self.curve else None):
            if index is not None and value is not None and _agree(self.curve[index][1], value):
                return index
        return self.best_report

    def _flaw(self, metrics: dict[str, float]) -> Outcome | None:
        for name in self.goal.metrics:
            if name not in metrics:
                cause = f"The metric {name!r} is missing; the trial has {sorted(metrics)}."
                return self.failure(Failure.MISSING_METRIC, cause, metrics=metrics)
            if not math.isfinite(metrics[name]):
                cause = f"{name} was {metrics[name]}."
                return self.failure(Failure.NOT_FINITE, cause, metrics=metrics)
        return None

    def _saved_weights(
        self, report: int | None, value: float | None, metrics: dict[str, float]
    ) -> bytes | None:
        weights = None if report is None else self.weights.get(report)
        leads = is_unbeaten(self.goal.losses(value, metrics), self.assignment.front)
        if report is None or weights is None or not (leads and self.goal.within_limits(metrics)):
            return None
        if value is not None and not _agree(self.curve[report][1], value):
            warnings.warn(
                "the objective returned a value that is neither its best validation's nor its "
                "last one's; the weights kept with the trial are those of its best validation",
                stacklevel=1,
            )
        return as_bytes(weights)

    def _ended(
        self, state: str, value: float | None, metrics: Any, weights: Any = None, **failure: Any
    ) -> Outcome:
        curve, shares = tuple(self.curve), tuple(self.shares)
        return Outcome(
            state=state,
            value=value,
            curve=curve,
            shares=shares if len(shares) == len(curve) else (),
            metrics=metrics,
            weights=weights,
            **failure,
        )

    def failure(
        self, kind: Failure, cause: str, error: str | None = None, metrics: Any = None
    ) -> Outcome:
        metrics = self._metrics_at(self.best_report) if metrics is None else metrics
        if self.is_declined and not self.curve:  # code after the fit may miss its results
            return self._ended("pruned", None, metrics)
        cause, error = (text.encode(errors="replace").decode() for text in (cause, error or cause))
        return self._ended("failed", None, metrics, failure=kind, cause=cause, error=error)


def read_metrics(given: Mapping[Any, Any]) -> dict[str, float]:
    for name in given:
        if not isinstance(name, str):
            raise TypeError(f"the name of a metric must be text, got {name!r}")
    return {name: arguments.number(name, value) for name, value in given.items()}


def as_bytes(weights: Any) -> bytes:
    if isinstance(weights, bytes):  # another process has saved them
        return weights
    import torch

    buffer = io.BytesIO()
    torch.save(weights, buffer)
    return buffer.getvalue()


def _agree(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-7)
