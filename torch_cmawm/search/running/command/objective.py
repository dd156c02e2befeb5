"""`Command`: an objective that runs the user's own training command."""

import dataclasses
import math
import os
import pickle
import re
import shlex
import shutil
import signal
import subprocess
import time
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torch_cmawm import _COMMAND_VARIABLE
from torch_cmawm.search.records.attempt import Attempt, Script
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.events import Fact
from torch_cmawm.search.records.messages import Assignment, Failure, Identity, Outcome
from torch_cmawm.search.records.trial import Trial, trial_for
from torch_cmawm.search.running.command import grammars
from torch_cmawm.search.running.command.template import Template
from torch_cmawm.search.running.execution import TrialFailed, execute, timed_out
from torch_cmawm.search.running.family import Family
from torch_cmawm.search.running.journal import Journal

_GRACE = 2.0  # seconds, in which a launcher such as srun can pass SIGTERM on
_TAIL_BYTES, _TAIL_LINES = 16_384, 30


class Command:
    """Runs a command for each trial, in a fresh process, with its output in `output.log` of the
    trial's directory. There is no shell.

    A script that fits a Lightning `Trainer` needs no change. Any other reports to
    `current_trial()`.

    Args:
        command: Text, or a list of words. `{config}` becomes the path of a YAML file that holds
            the candidate, `{flags}` its values as `--dotted.name=value`, and `{overrides}` the
            same in Hydra's grammar. `{directory}` and `{seed}` are the trial's. A leading
            `python` is the interpreter that runs the search.
        monitor: The metric, logged in validation, that scores a Lightning script. By default the
            search's first objective.
    """

    def __init__(self, command: str | Sequence[str], monitor: str | None = None) -> None:
        if not isinstance(monitor, str | None):
            raise TypeError(f"monitor must be the name of a logged metric, got {monitor!r}")
        self._template, self._monitor = Template(command), monitor

    def __repr__(self) -> str:
        return f"Command({shlex.join(self._template.words)!r}, monitor={self._monitor!r})"

    @property
    def identity(self) -> Identity:
        """For `Search`, which notices another monitor or another command."""
        return Identity(self._monitor, shlex.join(self._template.words))

    def __call__(self, trial: Trial, environment: Mapping[str, str] | None = None) -> None:
        attempt, folder = trial.attempt, trial.directory
        tree = candidate_of(trial)
        if attempt.assignment.is_noisy and not self._is_seeded(tree):
            warnings.warn(
                "noisy=True, but the command is not given the trial's seed, so a repeat may "
                "train just as before; pass {seed} to the script",
                stacklevel=1,
            )
        texts = {"config": folder / "config.yaml", "directory": folder, "seed": trial.seed}
        words = self._template.filled(tree, {name: str(text) for name, text in texts.items()})
        # In ASCII, because the project may read it in its machine's legacy code page.
        (folder / "config.yaml").write_bytes(grammars.as_yaml(tree, ascii_only=True))
        handover = self._hand_over(attempt, folder, tree)
        variables = {"PYTHONUNBUFFERED": "1", **os.environ, **(environment or {})}
        status = _run(words, {**variables, _COMMAND_VARIABLE: str(handover)}, attempt, folder)
        attempt.catch_up()
        self._check(attempt, status, folder / "output.log")

    def _is_seeded(self, tree: Any) -> bool:
        passed = "seed" in self._template.places or not self._template.passes_values
        return passed or (isinstance(tree, dict) and "seed_everything" in tree)

    def _hand_over(self, attempt: Attempt, folder: Path, tree: Any) -> Path:
        """The trial for the command's processes, in a folder through which they answer."""
        exchange = folder / ".exchange"
        shutil.rmtree(exchange, ignore_errors=True)  # left by an interruption
        exchange.mkdir()
        attempt.cleanups.append(partial(shutil.rmtree, exchange, ignore_errors=True))
        theirs = trial_for(
            dataclasses.replace(attempt.assignment, params=tree, home=folder.parent.parent)
        )
        monitor = attempt.use_monitor(self._monitor)
        theirs.attempt.script, attempt.script = Script(monitor), Script(monitor)
        for event in attempt.events:
            theirs.attempt.replay(event)  # an objective may run several commands in a trial
        theirs.attempt.relay = attempt.relay = Journal(exchange)
        (exchange / "trial").write_bytes(pickle.dumps(theirs))
        return exchange / "trial"

    def _check(self, attempt: Attempt, status: int | None, log: Path) -> None:
        script = attempt.script
        assert script is not None
        if status is None:
            raise TrialFailed(Failure.TIMED_OUT, timed_out(attempt.assignment), _details(log))
        if script.fatal_mistake:
            raise Misconfigured(script.fatal_mistake)
        if status:
            kind = Failure.DIED if status < 0 else Failure.RAISED
            if status in (-signal.SIGTERM, 128 + signal.SIGTERM):
                kind = Failure.TERMINATED
            elif Fact.RAN_OUT_OF_MEMORY in script.facts:
                kind = Failure.OUT_OF_MEMORY
            how = f" ({signal.strsignal(-status)})" if status < 0 else ""
            cause = f"The command ended with exit status {status}{how}: {_last_words(log)}"
            raise TrialFailed(kind, cause, _details(log))
        if not (attempt.curve or attempt.is_declined or (attempt.goal.first and attempt.metrics)):
            raise Misconfigured(f"the command reported nothing: {_advice(script)}. See {log}")
        if not self._template.passes_values and Fact.ASKED_FOR_THE_TRIAL not in script.facts:
            raise Misconfigured(
                "the candidate never reached the script; add {config}, {flags} or {overrides} to "
                "the command"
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


def _run(words: list[str], variables: dict[str, str], attempt: Attempt, folder: Path) -> int | None:
    """The exit status, or `None` if the trial's time ran out."""
    assignment, family, process = attempt.assignment, Family(), None
    directory = assignment.working_directory
    try:
        with (folder / "output.log").open("ab") as log:
            process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=directory if directory and os.path.isdir(directory) else None,
                env={**variables, **family.environment},
                start_new_session=True,  # a terminal's Ctrl-C is for the search, which decides
            )
        family.add_group(process.pid)
        deadline = time.monotonic() + (assignment.timeout or math.inf)
        while process.poll() is None and time.monotonic() < deadline:
            if attempt.is_abandoned:
                raise TrialFailed(Failure.TERMINATED, "The search was stopped.")
            time.sleep(0.02)
            attempt.catch_up()
        return process.returncode
    except (FileNotFoundError, PermissionError) as error:
        raise Misconfigured(f"cannot run {words[0]!r}: {error.strerror}") from None
    finally:
        family.end(_GRACE)
        if process is not None:
            process.kill()
            process.wait()


def _advice(script: Script) -> str:
    if script.mistake:
        return script.mistake
    if Fact.MADE_A_TRAINER in script.facts:
        return "its Trainer was never fitted; does the command lack the subcommand fit?"
    return (
        "a Lightning script needs torch-cmawm installed in its environment, and any other must "
        "call torch_cmawm.current_trial().report(value, step)"
    )


def _tail(log: Path) -> list[str]:
    with log.open("rb") as stream:
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - _TAIL_BYTES))
        text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", stream.read().decode(errors="replace"))
    # Of a line that a progress bar has written over, only the last state.
    lines = (line.rstrip("\r").rpartition("\r")[2].rstrip() for line in text.split("\n"))
    return [line[-1000:] for line in lines if line][-_TAIL_LINES:]


def _last_words(log: Path) -> str:
    """The line that names an error, since hints and progress bars may come after it."""
    lines = _tail(log) or ["it printed nothing"]
    errors = [line for line in lines if re.search(r"(Error|Exception|error)\b:", line)]
    return (errors or lines)[-1].strip()[:300]


def _details(log: Path) -> str:
    return "\n".join([f"The end of {log}:", *_tail(log)])
