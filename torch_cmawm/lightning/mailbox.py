"""Carries a trial's progress from a spawned training process back to the one that owns it.

`ddp_spawn` and `ddp_fork` train copies of the callbacks, and bring none of their state back.
"""

import os
import shutil
import tempfile
import weakref
from pathlib import Path

import torch

from torch_cmawm.search.trial import Trial


class Mailbox:
    def __init__(self, trial: Trial) -> None:
        self._owner = os.getpid()
        self._folder = Path(tempfile.mkdtemp(prefix="torch-cmawm-"))
        trial._fetch = self._collect
        trial._cleanups.append(weakref.finalize(trial, _remove, self._folder, self._owner))

    def post(self, trial: Trial) -> None:
        if os.getpid() != self._owner:
            progress = (trial.curve, trial._least, trial._pruned, trial._weights)
            torch.save(progress, self._folder / "draft")
            os.replace(self._folder / "draft", self._folder / "progress")

    def _collect(self, trial: Trial) -> None:
        if (file := self._folder / "progress").exists():
            progress = torch.load(file, weights_only=True)
            trial.curve, trial._least, trial._pruned, trial._weights = progress


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
