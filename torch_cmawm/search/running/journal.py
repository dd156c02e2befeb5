"""Carries a trial's progress from the processes that train it to the one that owns it.

They are a command's, or those of `ddp_spawn` and `ddp_fork`, which bring no state back.
"""

import json
import os
from pathlib import Path

from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.events import Event, as_plain, from_plain
from torch_cmawm.search.records.models import SavedModel
from torch_cmawm.search.running.ranks import is_first_rank


class Journal:
    """A file of events, a line each, and two files for each model. An event is written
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
                stream.write(json.dumps(as_plain(event)).encode() + b"\n")
                self._read = stream.tell()

    def send_models(self, attempt: Attempt) -> None:
        if not self._is_writing():
            return
        for index, model in attempt.models.items():
            if not (file := self._folder / f"{index}.pt").exists():
                weights, checkpoint = model.saved()
                if checkpoint is not None:
                    file.with_suffix(".ckpt").write_bytes(checkpoint)
                (self._folder / "draft").write_bytes(weights)
                os.replace(self._folder / "draft", file)
        sent = {int(file.stem) for file in self._folder.glob("*.pt")}
        for index in sent - attempt.evaluations.contenders(sent) if sent else ():
            for file in self._folder.glob(f"{index}.*"):
                file.unlink()

    def receive_models(self, attempt: Attempt) -> None:
        if os.getpid() == self._owner:
            for file in self._folder.glob("*.pt"):
                checkpoint = file.with_suffix(".ckpt")
                attempt.models[int(file.stem)] = SavedModel(
                    file.read_bytes(), checkpoint.read_bytes() if checkpoint.exists() else None
                )

    def receive(self, attempt: Attempt) -> None:
        is_owner, file = os.getpid() == self._owner, self._folder / "events"
        if not (is_owner or is_first_rank()) or not file.exists():  # other ranks keep their own
            return
        with file.open("rb") as stream:
            stream.seek(self._read)
            for line in stream:
                if line.endswith(b"\n"):
                    self._read += len(line)
                    attempt.replay(from_plain(json.loads(line)))
