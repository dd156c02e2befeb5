"""A trial while it trains: what has happened to it so far, and the outcome that this makes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch_cmawm import arguments
from torch_cmawm.literals import State
from torch_cmawm.search.records import events
from torch_cmawm.search.records.curves import Course, Curve
from torch_cmawm.search.records.errors import other_monitor
from torch_cmawm.search.records.evaluations import Evaluations, Result
from torch_cmawm.search.records.events import Event, Fact
from torch_cmawm.search.records.goal import is_unbeaten
from torch_cmawm.search.records.messages import Assignment, Failure, Outcome
from torch_cmawm.search.records.models import HeldModel, SavedModel
from torch_cmawm.search.records.validation import ValidationSums


class Relay(Protocol):
    """Carries events to the process that owns a trial, from others that train it."""

    def send(self, attempt: "Attempt", event: Event) -> None: ...

    def send_models(self, attempt: "Attempt") -> None: ...

    def receive(self, attempt: "Attempt") -> None: ...

    def receive_models(self, attempt: "Attempt") -> None: ...


@dataclass
class Script:
    """What a command's processes and the search tell each other."""

    monitor: str | None = None
    is_read_from_outside: bool = False  # by `metrics_from`, so that its Trainers report nothing
    has_flags: bool = False
    facts: set[Fact] = field(default_factory=set)
    mistake: str | None = None
    fatal_mistake: str | None = None


class Attempt:
    """The side of a `Trial` that adapters and runners use. Users never need it.

    Every change is an event, so another process or a resumed trial can replay them.
    """

    def __init__(self, assignment: Assignment) -> None:
        self.assignment, self.goal = assignment, assignment.goal
        self.curve: Curve = []
        self.metrics: dict[str, float] = {}  # the latest that were logged by hand
        self.script: Script | None = None  # in a trial that is a command
        self.monitors: list[str] = []
        self.warnings: list[str] = []
        self.show_warning: Callable[[str], None] | None = None  # in the search's own process
        self.on_report: Callable[[], None] | None = None
        self.is_abandoned = False  # nobody waits for its result
        self.is_over = False
        self.holds_a_model = False  # which only a garbage collection frees
        self.relay: Relay | None = None
        self.cleanups: list[Callable[[], object]] = []
        self.start_again()

    def start_again(self) -> None:
        """Forgets the training so far."""
        self.curve.clear()
        self.metrics.clear()
        self.events: list[Event] = []
        self.evaluations = Evaluations(self.goal)
        self.models: dict[int, HeldModel | SavedModel] = {}  # by the index of their evaluation
        self.trained_checksums: set[int] = set()
        self.validation: ValidationSums | None = None
        self.is_pruned = False
        self.is_declined = False  # over a limit before training
        self._shares: list[float] = []
        self._step = -math.inf
        self._measured: dict[str, float] = {}
        self._course = Course(fits=self.goal.fits)

    def __getstate__(self) -> dict[str, Any]:
        self.catch_up()
        # Those three belong to this process.
        return {**vars(self), "cleanups": [], "show_warning": None, "on_report": None}

    def close(self, assignment: Assignment) -> None:
        """The result is stored: lets go of all that was gathered for it."""
        chores = {"cleanups": self.cleanups, "holds_a_model": self.holds_a_model}
        vars(self).update(vars(Attempt(assignment)), **chores, is_over=True)

    def record(self, event: Event) -> None:
        if self.relay is not None:
            self.relay.send(self, event)
        self.replay(event)

    def replay(self, event: Event) -> None:
        self.events.append(event)
        match event:
            case events.Reported():
                self._add_report(event)
            case events.Amended(metrics):
                self.evaluations.amend(metrics)
            case events.Logged(metrics):
                self.evaluations.log(metrics)
                self.metrics.update(metrics)
            case events.Measured(metrics):
                self._measured = metrics
            case events.Monitored(name) if name not in self.monitors:
                self.monitors.append(name)
            case events.Validated(sums):
                self.validation = sums
            case events.FitBegan(is_new_model):
                self.evaluations.begin_fit(is_new_model)
            case events.FitEnded(checksums):
                self.trained_checksums.update(checksums)
            case events.Pruned():
                self.is_pruned = True
            case events.Declined():
                self.is_declined = True
            case events.Warned(text) if text not in self.warnings:
                self.warnings.append(text)
                if self.show_warning is not None:
                    self.show_warning(text)
            case events.ScriptDid(fact) if self.script is not None:
                self.script.facts.add(Fact(fact))
            case events.ScriptErred(text, is_fatal) if self.script is not None:
                self.script.mistake = self.script.mistake or text
                self.script.fatal_mistake = text if is_fatal else self.script.fatal_mistake

    def catch_up(self) -> None:
        if self.relay is not None:
            self.relay.receive(self)

    def warn(self, text: str) -> None:
        """The search shows each text once, wherever the trial runs."""
        if text not in self.warnings:
            self.record(events.Warned(text))

    def note(self, fact: Fact) -> None:
        if self.script is not None and fact not in self.script.facts:
            self.record(events.ScriptDid(fact))

    def use_monitor(self, given: str | None) -> str | None:
        """The metric to report. Raises if the search's other trials were scored by another."""
        monitor, known = self.goal.monitor(given), self.assignment.monitors
        if monitor is not None and self.goal.first is None and monitor not in self.monitors:
            if known and monitor not in known:
                raise other_monitor(known, monitor)
            self.record(events.Monitored(monitor))
        return monitor

    def report(
        self,
        value: float,
        step: float,
        share: float | None = None,
        metrics: dict[str, float] | None = None,
        weights: object = None,
    ) -> None:
        """`metrics` and `weights` are of the same moment, and count only if this report does."""
        self.record(events.Reported(step, value, share, metrics or {}))
        if weights is not None:
            wanted = self.evaluations.contenders(self.models)
            self.models = {index: self.models[index] for index in wanted & self.models.keys()}
            self.models[len(self.curve) - 1] = HeldModel(weights)

    def _add_report(self, report: events.Reported) -> None:
        step, value, share, metrics = report
        if share is None:  # nothing but its steps tells where another fit begins
            before, self._step = self._step, step
            is_a_repeat = step == before and self.evaluations.in_this_fit == 1 and not metrics
            if step < before or is_a_repeat:
                self.evaluations.begin_fit(is_new_model=True)
        self.evaluations.add(value, metrics)
        self.curve.append((step, value))
        self._course.add(step, self.goal.loss(value), share)
        if share is not None:
            self._shares.append(share)
        self.is_pruned = False  # whoever trains on after being told to stop completes the trial
        if self.on_report is not None:
            self.on_report()

    def should_prune(self) -> bool:
        rule = self.assignment.stop_rule
        if not self.curve:
            # Under fits="last", the model that is over a limit may not be the one that counts.
            known = {**({} if self.goal.fits == "last" else self._measured), **self.metrics}
            if not self.is_declined and self.goal.broken_limits(known):
                self.record(events.Declined())
        elif rule is not None and not self.is_pruned:
            costs = self.goal.costs(self.evaluations.constants)
            if rule.is_hopeless(self._course, costs):
                self.record(events.Pruned())
        is_checked = self.assignment.is_control and bool(self.curve)
        return self.is_pruned or self.is_declined or self.is_abandoned or is_checked

    def outcome(self, returned: Any = None) -> Outcome:
        """The result if the objective returned that. Raises if it makes no sense."""
        self.catch_up()
        goal, given = self.goal, {}
        if isinstance(returned, Mapping) and goal.first is not None:
            given, returned = read_metrics(returned), None
        result = self._result(
            None if returned is None else arguments.number("value", returned), given
        )
        value, metrics = result.value, result.metrics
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
        if (flaw := self._flaw(metrics)) is not None:
            return flaw
        self.warnings += result.warnings
        if len(self.monitors) > 1 and goal.fits != "last" and returned is None:
            self.warnings.append(
                f"a trial monitors {' and '.join(self.monitors)}, whose values are compared with "
                'each other; set fits="last" if only the last fit is to count'
            )
        return self._ended("complete", value, metrics, model=self._saved_model(result))

    def _result(self, told: float | None = None, given: dict[str, float] | None = None) -> Result:
        result = self.evaluations.result(told, given)
        return result if self.curve else result._replace(metrics=self._measured | result.metrics)

    def _flaw(self, metrics: dict[str, float]) -> Outcome | None:
        for name in self.goal.metrics:
            if name not in metrics:
                cause = f"The metric {name!r} is missing; the trial has {sorted(metrics)}."
                return self.failure(Failure.MISSING_METRIC, cause, metrics=metrics)
            if not math.isfinite(metrics[name]):
                cause = f"{name} was {metrics[name]}."
                return self.failure(Failure.NOT_FINITE, cause, metrics=metrics)
        return None

    def _saved_model(self, result: Result) -> SavedModel | None:
        leads = is_unbeaten(self.goal.losses(result.value, result.metrics), self.assignment.front)
        if not (leads and self.goal.within_limits(result.metrics)):
            return None
        if self.relay is not None:
            self.relay.receive_models(self)
        if not self.models:
            return None
        if result.evaluation is None or result.evaluation not in self.models:
            self.warnings.append(
                "a leading trial has no weights, because its result is neither its best validation "
                "nor its last one; return None from the objective, and let the callback report"
            )
            return None
        return self.models[result.evaluation].saved()

    def _ended(self, state: State, value: float | None, metrics: Any, **more: Any) -> Outcome:
        curve, shares = tuple(self.curve), tuple(self._shares)
        return Outcome(
            state=state,
            value=value,
            curve=curve,
            shares=shares if len(shares) == len(curve) else (),
            metrics=metrics,
            monitors=tuple(self.monitors),
            warnings=tuple(self.warnings),
            validation=self.validation,
            **more,
        )

    def failure(
        self, kind: Failure, cause: str, error: str | None = None, metrics: Any = None
    ) -> Outcome:
        metrics = self._result().metrics if metrics is None else metrics
        if self.is_declined and not self.curve:  # code after the fit may miss its results
            return self._ended("pruned", None, metrics)
        cause, error = (text.encode(errors="replace").decode() for text in (cause, error or cause))
        return self._ended("failed", None, metrics, failure=kind, cause=cause, error=error)


def read_metrics(given: Mapping[Any, Any]) -> dict[str, float]:
    for name in given:
        if not isinstance(name, str):
            raise TypeError(f"the name of a metric must be text, got {name!r}")
    return {name: arguments.number(name, value) for name, value in given.items()}
