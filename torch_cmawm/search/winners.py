"""Leaves the winner, and each trial of the front, in the forms that the user's project can use."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.command import retraining
from torch_cmawm.search.running.command.objective import Command
from torch_cmawm.search.storing.files import write_whole
from torch_cmawm.search.storing.weights import WeightFiles


def stems(home: Path, front: Sequence[Trial]) -> Iterator[tuple[Trial, Path]]:
    """Each trial with the path of its files, less their suffix. Those of trials that have left
    the front are removed."""
    if not front:
        return
    yield front[0], home / "best"
    if front[0].attempt.goal.several:
        folder, members = home / "front", {str(trial.number): trial for trial in front}
        for file in folder.glob("*"):
            if re.fullmatch(r"\d+\.(yaml|pt|ckpt|sh)", file.name) and file.stem not in members:
                file.unlink()
        yield from ((trial, folder / name) for name, trial in members.items())


def put(file: Path, content: bytes | None) -> None:
    """With no content, an earlier winner's file goes, so that it cannot pass for this one's."""
    if content is None:
        file.unlink(missing_ok=True)
    elif _content(file) != content:
        file.parent.mkdir(exist_ok=True)
        write_whole(file, content)


def export(home: Path, front: Sequence[Trial], objective: object) -> None:
    """`best.ckpt` under Lightning, and `best.sh` for a command."""
    for trial, stem in stems(home, front):
        put(stem.with_suffix(".ckpt"), WeightFiles(home).get(trial.number, as_checkpoint=True))
        file, old = stem.with_suffix(".sh"), _content(stem.with_suffix(".sh"))
        is_of_this_trial = old.startswith(retraining.heading(trial))
        if not isinstance(objective, Command):
            if not is_of_this_trial and b"# Trains trial" in old:
                put(file, None)
        # A trial that won before the command was changed keeps the command that trained it.
        elif not is_of_this_trial or retraining.version(objective) in old:
            put(file, retraining.script(objective, trial, home))
            with suppress(OSError):  # not every file system has modes
                file.chmod(0o700)  # a command may hold a secret


def _content(file: Path) -> bytes:
    return file.read_bytes() if file.is_file() else b""
