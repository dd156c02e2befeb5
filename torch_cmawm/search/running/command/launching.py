"""Runs a trial's command until it ends, is stopped or runs out of time."""

import math
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.messages import Assignment, Failure
from torch_cmawm.search.running.execution import TrialFailed
from torch_cmawm.search.running.family import Family

_GRACE = 2.0  # seconds, in which a launcher such as srun can pass SIGTERM on
_POLL = 0.02


class Cut(Enum):
    """Why a command was ended before it had an exit status."""

    TIMED_OUT = auto()
    STOPPED = auto()


def working_directory(assignment: Assignment) -> str:
    directory = assignment.working_directory
    return directory if directory and os.path.isdir(directory) else os.getcwd()


def run(
    words: list[str],
    variables: dict[str, str],
    attempt: Attempt,
    log: Path,
    should_stop: Callable[[], bool],
) -> int | Cut:
    """The exit status, if there is one. `should_stop` is asked all the while."""
    family, process = Family(), None
    try:
        process = _start(words, {**variables, **family.environment}, attempt.assignment, log)
        family.add_group(process.pid)
        deadline = time.monotonic() + (attempt.assignment.timeout or math.inf)
        while True:
            with suppress(subprocess.TimeoutExpired):
                return process.wait(_POLL)
            if attempt.is_abandoned:
                raise TrialFailed(Failure.TERMINATED, "The search was stopped.")
            if should_stop() and process.poll() is None:
                return Cut.STOPPED
            if time.monotonic() > deadline and process.poll() is None:
                return Cut.TIMED_OUT
    finally:
        family.end(_GRACE)
        if process is not None:
            process.kill()
            process.wait()


def _start(
    words: list[str], variables: dict[str, str], assignment: Assignment, log: Path
) -> subprocess.Popen[bytes]:
    with log.open("ab") as stream:
        try:
            return subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=stream,
                cwd=working_directory(assignment),
                env=variables,
                start_new_session=True,  # a terminal's Ctrl-C is for the search, which decides
            )
        except (FileNotFoundError, PermissionError) as error:
            raise Misconfigured(f"cannot run {words[0]!r}: {error.strerror}") from None
