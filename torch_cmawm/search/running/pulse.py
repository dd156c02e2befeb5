"""A trial's latest report, left in a small file by a worker for the progress display."""

import json
import threading
from contextlib import suppress
from pathlib import Path

from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.messages import Assignment

_DELAY = 0.5  # seconds; a trial that is over sooner writes nothing


def _file(assignment: Assignment) -> Path | None:
    return assignment.home and assignment.home / f".pulse-{assignment.number}"


def keep_a_pulse(attempt: Attempt) -> None:
    if (file := _file(attempt.assignment)) is None:
        return
    timers: list[threading.Timer] = []

    def write() -> None:
        with suppress(OSError, IndexError):
            file.write_text(json.dumps([attempt.assignment.started, *attempt.curve[-1]]))

    def beat() -> None:
        if not timers or not timers[0].is_alive():
            timers[:] = [threading.Timer(_DELAY, write)]
            timers[0].daemon = True
            timers[0].start()

    def end() -> None:
        attempt.on_report = None
        for timer in timers:
            timer.cancel()
            timer.join()

    attempt.on_report = beat
    attempt.cleanups.append(end)


def read_pulse(assignment: Assignment) -> tuple[float, float] | None:
    """The step and the value."""
    with suppress(OSError, ValueError):
        if (file := _file(assignment)) is not None:
            started, step, value = json.loads(file.read_text())
            return (step, value) if started == assignment.started else None
    return None


def remove_pulse(assignment: Assignment) -> None:
    with suppress(OSError):
        if (file := _file(assignment)) is not None:
            file.unlink()
