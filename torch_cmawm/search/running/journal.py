"""Carries a trial's progress from the processes that train it to the one that owns it.

They are a command's, or those of `ddp_spawn` and `ddp_fork`, which bring no state back.
"""

import json
import os
from pathlib import Path

from torch_cmawm.search.records.attempt import Attempt, Event, as_bytes
from torch_cmawm.search.running.ranks import is_first_rank


class Journal:
    """A file of events, a line each, and a file for each set of weights. An event is written
    as it happens, so it survives a process that ends without a word."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._owner = folder, os.getpid()
        self._read = 0  # bytes

    def _is_writing(self) -> bool:
        return os.getpid() != self._owner and is_first_rank()

    def send(self, attempt: Attempt, event: Event) -> None:
        self.receive(attempt)
        if self._is_writing():
            with (self._folder / "events").open("ab") as stream:
                stream.write(json.dumps(event).encode() + b"\n")
                self._read = stream.tell()

    def send_weights(self, attempt: Attempt) -> None:
        if self._is_writing():
            for report, weights in attempt.weights.items():
                if not (file := self._folder / f"{report}.pt").exists():
                    (self._folder / "draft").write_bytes(as_bytes(weights))
                    os.replace(self._folder / "draft", file)

    def receive(self, attempt: Attempt) -> None:
        is_owner, file = os.getpid() == self._owner, self._folder / "events"
        if not (is_owner or is_first_rank()) or not file.exists():  # other ranks keep their own
            return
        with file.open("rb") as stream:
            stream.seek(self._read)
            for line in stream:
                if line.endswith(b"\n"):
                    self._read += len(line)
                    attempt.replay(json.loads(line))
        for report in {attempt.best_report, len(attempt.curve) - 1} - set(attempt.weights):
            if is_owner and report is not None and (self._folder / f"{report}.pt").exists():
                attempt.weights[report] = (self._folder / f"{report}.pt").read_bytes()
