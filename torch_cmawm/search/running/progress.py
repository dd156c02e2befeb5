"""Shows how a search and its running trials are getting on: live in a terminal, and else in an
occasional plain line."""

import os
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tqdm import tqdm

from torch_cmawm.search.records.trial import Trial, log_of
from torch_cmawm.search.running.pulse import read_pulse

_TICK = 1.0
# Seconds until the first plain line, where trials print to a log and where they print here. Each
# pause is twice the last.
_FIRST_PAUSE = {True: 3.0, False: 30.0}
_LONGEST_PAUSE = 300.0


class Progress:
    """`has_logs` says that trials print nothing here, so that each can have a line of its own."""

    def __init__(
        self, wanted: bool | None, total: int | None, trials: list[Trial], has_logs: bool
    ) -> None:
        is_a_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._states = Counter[str](trial.state for trial in trials if trial.state != "running")
        self._total = total and max(total, self._states.total())
        self._is_wanted, self._has_logs = wanted is not False, has_logs
        self._has_a_bar = wanted or (
            wanted is None and (is_a_terminal or "ipykernel" in sys.modules)
        )
        self._has_rows = is_a_terminal and has_logs
        self._bar: Any = None
        self._rows: list[Any] = []
        self._running: dict[Trial, float] = {}  # and when each began
        self._best: Trial | None = None
        self._lock, self._is_over = threading.RLock(), threading.Event()

    @contextmanager
    def shown(self, best: Trial | None) -> Iterator[None]:
        if not self._is_wanted or sys.stderr is None:
            yield
            return
        self._best, show_warning = best, warnings.showwarning

        def show_above_the_bar(*arguments: Any, **options: Any) -> None:
            with tqdm.external_write_mode(sys.stderr):
                show_warning(*arguments, **options)

        if self._has_a_bar:
            done = self._states.total()
            self._bar = tqdm(total=self._total, initial=done, unit="trial", dynamic_ncols=True)
            warnings.showwarning = show_above_the_bar
        ticker = threading.Thread(target=self._tick, name="torch-cmawm progress", daemon=True)
        ticker.start()
        try:
            yield
        finally:
            self._is_over.set()
            ticker.join()
            if warnings.showwarning is show_above_the_bar:
                warnings.showwarning = show_warning
            if self._bar is not None:
                self._bar.set_postfix_str(", ".join(self._standing()), refresh=False)
                for bar in (*self._rows[::-1], self._bar):
                    bar.close()

    def began(self, trial: Trial) -> None:
        with self._lock:
            self._running[trial] = time.monotonic()

    def ended(self, trial: Trial, best: Trial | None) -> None:
        with self._lock:
            self._running.pop(trial, None)
            if trial.attempt.assignment.is_control:
                return
            self._states[trial.state] += 1
            self._best = best
            if self._bar is not None:
                self._bar.set_postfix_str(", ".join(self._standing()), refresh=False)
                self._bar.update()

    def say(self, text: str) -> bool:
        """Prints above the bar; false if there is none."""
        if self._bar is not None:
            self._bar.write(text, file=sys.stderr)
        return self._bar is not None

    def _tick(self) -> None:
        pause = _TICK if self._bar is not None else _FIRST_PAUSE[self._has_logs]
        while not self._is_over.wait(pause):
            with self._lock, suppress(OSError, ValueError):  # the stream may have been closed
                lines = [self._describe(trial, began) for trial, began in self._running.items()]
                if self._bar is not None:
                    self._draw(lines)
                    continue
                total = f" of {self._total}" if self._total else ""
                head = ", ".join([f"{self._states.total()}{total} trials done", *self._standing()])
                print("; ".join([head, *lines]), file=sys.stderr, flush=True)
                pause = min(2 * pause, _LONGEST_PAUSE)

    def _draw(self, lines: list[str]) -> None:
        in_the_bar = [] if self._has_rows else lines
        self._bar.set_postfix_str(", ".join([*self._standing(), *in_the_bar]))
        while self._has_rows and len(self._rows) < len(lines):
            self._rows.append(tqdm(bar_format="{desc}", leave=False, dynamic_ncols=True))
        for index, row in enumerate(self._rows):
            row.set_description_str(f"  {lines[index]}" if index < len(lines) else " ")

    def _standing(self) -> list[str]:
        best, states = self._best, self._states
        notes = [] if best is None else [f"best {best.value:.5g} (trial {best.number})"]
        return notes + [f"{states[name]} {name}" for name in ("pruned", "failed") if states[name]]

    def _describe(self, trial: Trial, began: float) -> str:
        attempt = trial.attempt
        notes = [tqdm.format_interval(time.monotonic() - began)]
        if latest := next(iter(attempt.curve[-1:]), None) or read_pulse(attempt.assignment):
            notes += [f"step {latest[0]:.10g}", f"score {latest[1]:.5g}"]
        if (log := log_of(attempt.assignment)) is not None:
            notes.append(f"log {short_path(log)}")
        return f"trial {trial.number}: {', '.join(notes)}"


def short_path(path: os.PathLike[str]) -> str:
    """From the working directory, if it lies within it."""
    with suppress(OSError, ValueError):
        if not (relative := os.path.relpath(path)).startswith(os.pardir):
            return relative
    return os.fspath(path)
