"""A trial as users see it."""

import os
import shutil
import tempfile
import weakref
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_cmawm import arguments
from torch_cmawm.literals import State
from torch_cmawm.search.records.attempt import Attempt, read_metrics
from torch_cmawm.search.records.curves import Curve
from torch_cmawm.search.records.events import Logged
from torch_cmawm.search.records.messages import Assignment, Record

CHECKPOINT = "resume.ckpt"  # in a trial's directory, until the trial has ended
LOG = "output.log"  # in the directory of a trial that is a command


@dataclass(eq=False)
class Trial:
    """A candidate, and what became of it. `Search.ask` makes trials. It is a view: changing it
    changes nothing that the search has recorded.

    Attributes:
        number: Its place in `Search.trials`, from 0.
        params: The candidate.
        value: Its score; `None` while it runs, if it failed, and if it was never trained.
        state: `"running"`, `"complete"`, `"pruned"` or `"failed"`.
        curve: The `(step, value)` pairs that were reported.
        error: Why it failed, with the traceback if there was one.
        metrics: The named numbers that were logged.
        seed: For its training. It follows from the search's seed and the trial's number.
        started, finished: Seconds since the epoch, or `None`.

    >>> from torch_cmawm import Int, Search
    >>> search = Search({"width": Int(8, 64)}, start=[{"width": 16}])
    >>> trial = search.ask()
    >>> for epoch, loss in enumerate([0.9, 0.4, 0.5], 1):
    ...     trial.log(seconds=epoch * trial.params["width"])
    ...     trial.report(loss, epoch)
    >>> search.tell(trial)
    >>> trial.state, trial.value, trial.metrics
    ('complete', 0.4, {'seconds': 32.0})
    """

    number: int
    params: Any
    value: float | None = None
    state: State = "running"
    curve: Curve = field(default_factory=list, repr=False)
    error: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.attempt: Attempt  # the side of it that our adapters use
        self.metrics: dict[str, float]
        self.seed: int
        self.started: float | None
        self.finished: float | None = None
        self._temporary: Path | None = None
        given = self.curve
        begin(self, Assignment(self.number, self.params))
        for step, value in given:
            self.attempt.report(value, step)

    if not TYPE_CHECKING:

        def __getattr__(self, name):  # two functions below were once methods, and may be called so
            if name not in ("begin", "show"):
                raise AttributeError(f"'Trial' object has no attribute {name!r}")
            return partial(globals()[name], self)

    @property
    def within_limits(self) -> bool:
        """Whether it has every limited metric, and each is within its limits."""
        return self.attempt.goal.within_limits(self.metrics)

    @property
    def directory(self) -> Path:
        """A folder of its own, made on first use: `DIR/trials/<number>`, or a temporary one."""
        home = self.attempt.assignment.home
        if home is None or not home.is_dir():  # as on a machine that shares no disk
            if self._temporary is None:
                self._temporary, remove = temporary_folder(self)
                self.attempt.cleanups.append(remove)
            home = self._temporary
        folder = trial_folder(home, self.number)
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    def report(self, value: float, step: float) -> None:
        """Records a score during training.

        Args:
            value: The score, such as a validation loss.
            step: When it was reached, such as the epoch. Steps must mean the same in every trial.
        """
        self._check_running()
        value, position = arguments.number("value", value), arguments.finite("step", step)
        self.attempt.report(value, int(position) if position.is_integer() else position)

    def log(self, /, **metrics: float) -> None:
        """Records named numbers, for objectives, limits and the report.

        A metric that is logged beside each report belongs to that report. One that is logged once
        holds for the whole trial. In a trial with no reports, the last value counts.
        """
        self._check_running()
        self.attempt.record(Logged(read_metrics(metrics)))

    def should_prune(self) -> bool:
        """Whether to stop training, after which the trial ends pruned: its curve is hopeless, or
        before its first report it has logged a metric that is over a limit."""
        return self.attempt.should_prune() if self.state == "running" else self.state == "pruned"

    def _check_running(self) -> None:
        if self.state != "running":
            raise RuntimeError(f"trial {self.number} is {self.state} and takes no more reports")


def begin(trial: Trial, assignment: Assignment) -> Trial:
    """Makes `trial` the handle of an assignment."""
    trial.attempt = Attempt(assignment)
    trial.curve, trial.metrics = trial.attempt.curve, trial.attempt.metrics
    trial.seed, trial.started = assignment.seed, assignment.started
    return trial


def show(trial: Trial, record: Record, params: Any) -> Trial:
    """Makes `trial` a view of what is recorded."""
    outcome = record.outcome
    trial.params, trial.started, trial.finished = params, record.started, record.finished
    trial.state, trial.value, trial.error = outcome.state, outcome.value, outcome.error
    trial.curve, trial.metrics = trial.attempt.curve, trial.attempt.metrics
    if outcome.state != "running":
        trial.curve, trial.metrics = list(outcome.curve), dict(outcome.metrics)
    return trial


def trial_for(assignment: Assignment) -> Trial:
    return begin(Trial(assignment.number, assignment.params), assignment)


def trial_folder(home: Path, number: int) -> Path:
    return home / "trials" / str(number)


def log_of(assignment: Assignment) -> Path | None:
    log = assignment.home and trial_folder(assignment.home, assignment.number) / LOG
    return log if log and log.exists() else None


def temporary_folder(owner: object) -> tuple[Path, Any]:
    """It lasts as long as `owner`, or until the function that comes with it is called."""
    folder = Path(tempfile.mkdtemp(prefix="torch-cmawm-"))
    return folder, weakref.finalize(owner, _remove, folder, os.getpid())


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:  # and not a forked child
        shutil.rmtree(folder, ignore_errors=True)
