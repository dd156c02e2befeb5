"""Ctrl-C and SIGTERM during `Search.run`."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class Interrupted(KeyboardInterrupt, SystemExit):
    """Caught as any Ctrl-C is. If it is not caught, the process ends quietly with status 130."""

    def __init__(self) -> None:
        SystemExit.__init__(self, 128 + signal.SIGINT)


class Signals:
    """Turns a signal into an exception, and remembers it.

    An objective may swallow the exception or replace it, as Lightning does. `check` then still
    stops the search, before a half-trained candidate gets a score.
    """

    def __init__(self) -> None:
        self._received: int | None = None
        self._deferring = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> "Signals":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._handle)
            _ENTERED.append(self)
        return self

    def __exit__(self, *exception: object) -> None:
        if self in _ENTERED:
            _ENTERED.remove(self)
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def leave_in_child(self) -> None:
        """A forked process, such as a pool's worker, must not defer what is meant to end it."""
        self._received, self._deferring = None, False
        self._previous = {
            number: handler
            for number, handler in self._previous.items()
            if signal.getsignal(number) == self._handle
        }
        self.__exit__()

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._received = number
        previous = self._previous.get(number)
        if number == signal.SIGTERM and callable(previous):
            previous(number, frame)
        if not self._deferring:
            self.check()

    def check(self) -> None:
        if self._received == signal.SIGINT:
            raise Interrupted from None
        if self._received is not None:
            raise SystemExit(128 + self._received) from None

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """A signal in this block takes effect at its end, so that a result is stored whole."""
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        self.check()


def _after_fork() -> None:
    for signals in _ENTERED[::-1]:
        signals.leave_in_child()


_ENTERED: list[Signals] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
