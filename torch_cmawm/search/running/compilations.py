"""Gives each trial the whole of `torch.compile`'s allowance of recompilations.

The allowance belongs to a function's code, so candidates of one class share it. Once it is used
up, later ones run uncompiled or fail; and before that, they get slower code for dynamic shapes.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torch_cmawm.search.running.internals import compiled_frames


class Compilations:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._running = 0  # trials, on the threads of this process
        self._frames = 0  # that had been compiled when the last trial ended
        self._trials_that_compiled = 0

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with self._lock:
            self._running += 1
        try:
            yield
        finally:
            with self._lock:
                self._running -= 1

    def after_a_trial(self, has_own_model: bool) -> None:
        """A function that is compiled once and serves every trial stays compiled. So unless the
        trial is known to have its own model, it takes two compiling trials in a row to clear it."""
        with self._lock:
            if compiled_frames() > self._frames:
                self._trials_that_compiled += 1
                if (has_own_model or self._trials_that_compiled > 1) and not self._running:
                    sys.modules["torch"].compiler.reset()
            else:
                self._trials_that_compiled = 0
            self._frames = compiled_frames()


COMPILATIONS = Compilations()
