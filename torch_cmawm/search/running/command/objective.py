"""`Command`: an objective that runs the user's own training command."""

import dataclasses
import os
import pickle
import shlex
import shutil
import signal
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torch_cmawm import _COMMAND_VARIABLE
from torch_cmawm.search.records.attempt import Attempt, Script
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.events import Fact
from torch_cmawm.search.records.goal import Goal
from torch_cmawm.search.records.messages import Assignment, Failure, Identity, Outcome
from torch_cmawm.search.records.trial import LOG, Trial, trial_for
from torch_cmawm.search.running.command import advice, grammars, launching, logs
from torch_cmawm.search.running.command.advice import Traces
from torch_cmawm.search.running.command.launching import Cut
from torch_cmawm.search.running.command.outputs import SharedFiles
from torch_cmawm.search.running.command.reading.reader import Reader
from torch_cmawm.search.running.command.reading.sources import MetricsFrom
from torch_cmawm.search.running.command.template import Template
from torch_cmawm.search.running.execution import TrialFailed, execute, timed_out
from torch_cmawm.search.running.journal import Journal
from torch_cmawm.search.running.pulse import keep_a_pulse


class Command:
    """Runs a command for each trial, in a fresh process, with its output in `output.log` of the
    trial's directory. There is no shell, and the script needs no change.

    Args:
        command: Text, or a list of words. `{config}` becomes the path of a YAML file that holds
            the candidate, `{flags}` its values as `--dotted.name=value`, and `{overrides}` the
            same in Hydra's grammar. `{flags:python}`, `{flags:argparse}`, `{flags:negatable}` and
            `{flags:json}` say how to spell booleans and lists. `{directory}` and `{seed}` are the
            trial's. A leading `python` is the interpreter that runs the search.
        monitor: The metric that scores a trial. By default the search's first objective.
        metrics_from: Where the script puts its metrics: `"output"` for what it prints,
            `{"pattern": REGEX}` with a named group for each, or `{"file": PATH}` for CSV, JSON,
            JSON Lines or TensorBoard events. Leave it out for a script that fits a Lightning
            `Trainer`, or that reports to `current_trial()`.

    >>> from torch_cmawm import Int, Search
    >>> command = Command("echo error {flags}", metrics_from={"pattern": r"k=(?P<error>.+)"})
    >>> search = Search({"k": Int(1, 3)})
    >>> search.run(command)
    >>> search.best.params
    {'k': 1}
    """

    def __init__(
        self,
        command: str | Sequence[str],
        monitor: str | None = None,
        metrics_from: str | Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(monitor, str | None):
            raise TypeError(f"monitor must be the name of a logged metric, got {monitor!r}")
        self.template, self._monitor = Template(command), monitor
        self._source = None if metrics_from is None else MetricsFrom.read(metrics_from)
        self._shared_files = SharedFiles()

    def __repr__(self) -> str:
        source = f", metrics_from={self._source}" if self._source else ""
        return f"Command({shlex.join(self.template.words)!r}, monitor={self._monitor!r}{source})"

    @property
    def identity(self) -> Identity:
        """For `Search`, which notices another monitor or another command."""
        source = f" {self._source}" if self._source else ""
        monitor = self._monitor or (self._source.only_metric if self._source else None)
        return Identity(monitor, shlex.join(self.template.words) + source)

    def check(self, goal: Goal, workers: int) -> None:
        """For `Search`: raises before any trial if the scores could not be read."""
        if self._source is not None:
            self._source.check(goal, self._monitor, workers)

    def config(self, trial: Trial) -> Any:
        """What `{config}` holds."""
        return candidate_of(trial)

    def __call__(self, trial: Trial, environment: Mapping[str, str] | None = None) -> None:
        attempt, folder, tree = trial.attempt, trial.directory, candidate_of(trial)
        if attempt.assignment.is_noisy and not self._is_seeded(tree):
            attempt.warn(
                "noisy=True, but the command is not given the trial's seed, so a repeat may "
                "train just as before; pass {seed} to the script"
            )
        texts = places(str(folder), trial)
        words = self.template.filled(tree, texts)
        monitor = attempt.use_monitor(
            self._monitor if attempt.goal.first else self.identity.monitor
        )
        traces = self._prepare(trial)
        reader = Reader(self._source, attempt, monitor, texts, traces) if self._source else None
        handover = self._hand_over(attempt, folder, tree, monitor)
        variables = {"PYTHONUNBUFFERED": "1", **os.environ, **(environment or {})}
        variables[_COMMAND_VARIABLE] = str(handover)

        def should_stop() -> bool:
            attempt.catch_up()
            assert attempt.script is not None
            return bool(attempt.script.fatal_mistake or (reader and reader.should_stop()))

        status = launching.run(words, variables, attempt, traces.log, should_stop)
        attempt.catch_up()
        if reader and status is not Cut.STOPPED:
            reader.read_the_rest(has_succeeded=status == 0)
        _check_the_end(attempt, status, traces)
        if not attempt.is_declined:
            self._check_the_result(attempt, monitor, reader, traces)
        self._warn_of_shared_files(attempt, traces)

    def _is_seeded(self, tree: Any) -> bool:
        passed = "seed" in self.template.places or not self.template.passes_values
        return passed or (isinstance(tree, dict) and "seed_everything" in tree)

    def _prepare(self, trial: Trial) -> Traces:
        config, log = trial.directory / "config.yaml", trial.directory / LOG
        # In ASCII, because the project may read it in its machine's legacy code page.
        config.write_bytes(grammars.as_yaml(self.config(trial), ascii_only=True))
        log.touch()
        root = Path(launching.working_directory(trial.attempt.assignment))
        return Traces(log, log.stat().st_size, config.stat().st_mtime_ns, root)

    def _hand_over(self, attempt: Attempt, folder: Path, tree: Any, monitor: str | None) -> Path:
        """The trial for the command's processes, in a folder through which they answer."""
        exchange = folder / ".exchange"
        shutil.rmtree(exchange, ignore_errors=True)  # left by an interruption
        exchange.mkdir()
        attempt.cleanups.append(partial(shutil.rmtree, exchange, ignore_errors=True))
        theirs = trial_for(
            dataclasses.replace(attempt.assignment, params=tree, home=folder.parent.parent)
        )
        for each in (attempt, theirs.attempt):
            each.script = Script(monitor, self._source is not None, "flags" in self.template.places)
        for event in attempt.events:
            theirs.attempt.replay(event)  # an objective may run several commands in a trial
        theirs.attempt.relay = attempt.relay = Journal(exchange)
        (exchange / "trial").write_bytes(pickle.dumps(theirs))
        return exchange / "trial"

    def _check_the_result(
        self, attempt: Attempt, monitor: str | None, reader: Reader | None, traces: Traces
    ) -> None:
        script = attempt.script
        assert script is not None
        if reader is not None:
            reader.check()
        elif not (attempt.curve or (attempt.goal.first and attempt.metrics)):
            cause = _why_nothing_was_reported(script, monitor, traces)
            raise Misconfigured(f"the command reported nothing. {cause}\nIts log is {traces.log}")
        if not self.template.passes_values and Fact.ASKED_FOR_THE_TRIAL not in script.facts:
            raise Misconfigured(
                "the candidate never reached the script; add {config}, {flags} or {overrides} to "
                "the command"
            )

    def _warn_of_shared_files(self, attempt: Attempt, traces: Traces) -> None:
        root, search = traces.working_directory, traces.log.parents[2]
        if shared := self._shared_files.note(traces.began, root, search):
            names = ", ".join(str(file.relative_to(root)) for file in shared[:3])
            attempt.warn(
                f"different trials write to the same files ({names}), so each loses or resumes "
                "the work of the last; give the script {directory} as its output folder, as in "
                "--out_dir={directory}"
            )


class CommandSlot:
    """A worker that is no more than an environment for commands."""

    def __init__(self, command: Command, environment: dict[str, str]) -> None:
        self._objective = partial(command, environment=environment)
        self._trial: Trial | None = None
        self._is_abandoned = False

    def run(self, assignment: Assignment) -> Outcome:
        self._trial = trial_for(assignment)
        self._trial.attempt.is_abandoned |= self._is_abandoned
        keep_a_pulse(self._trial.attempt)
        return execute(self._objective, self._trial)

    def abandon(self) -> None:
        self._is_abandoned = True
        if self._trial is not None:
            self._trial.attempt.is_abandoned = True

    def close(self) -> None:
        """Nothing outlives `run`."""


def candidate_of(trial: Trial) -> Any:
    """What the script is given. In a noisy search, LightningCLI's seed must be the trial's."""
    tree = grammars.plain_tree(trial.params)
    if trial.attempt.assignment.is_noisy and isinstance(tree, dict) and "seed_everything" in tree:
        tree["seed_everything"] = trial.seed
    return tree


def places(folder: str, trial: Trial) -> dict[str, str]:
    """The text of each place in a command that is not a list of values."""
    config = os.path.join(folder, "config.yaml")
    return {"config": config, "directory": folder, "seed": str(trial.seed)}


def _check_the_end(attempt: Attempt, status: int | Cut, traces: Traces) -> None:
    script = attempt.script
    assert script is not None
    if script.fatal_mistake:
        raise Misconfigured(script.fatal_mistake)
    if status in (0, Cut.STOPPED):
        return
    lines = logs.tail(traces.log, traces.start)
    details = "\n".join([f"The end of {traces.log}:", *lines])
    if isinstance(status, Cut):
        raise TrialFailed(Failure.TIMED_OUT, timed_out(attempt.assignment), details)
    if status > 0 and not attempt.curve and (refusal := logs.refusal(lines)):
        raise Misconfigured(
            f"the script refused its arguments:\n{refusal}\nIts log is {traces.log}"
        )
    kind = Failure.DIED if status < 0 else Failure.RAISED
    if status in (-signal.SIGTERM, 128 + signal.SIGTERM):
        kind = Failure.TERMINATED
    elif Fact.RAN_OUT_OF_MEMORY in script.facts or "OutOfMemoryError" in logs.last_words(lines):
        kind = Failure.OUT_OF_MEMORY
    how = f" ({signal.strsignal(-status)})" if status < 0 else ""
    cause = f"The command ended with exit status {status}{how}: {logs.last_words(lines)}"
    raise TrialFailed(kind, cause, details)


def _why_nothing_was_reported(script: Script, monitor: str | None, traces: Traces) -> str:
    if script.mistake:
        return f"In the script, {script.mistake}"
    if found := advice.where_the_score_is(monitor, traces):
        return found
    if Fact.MADE_A_TRAINER in script.facts:
        return "Its Trainer was never fitted; does the command lack the subcommand fit?"
    return (
        "Say with metrics_from where the script prints or writes its score. Without that, a "
        "Lightning script needs torch-cmawm installed in its environment, and any other must "
        "call torch_cmawm.current_trial().report(value, step)"
    )
