"""The weights of the leading trials, in files, so that the database stays small and quick."""

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from torch_cmawm.search.records.models import SavedModel
from torch_cmawm.search.storing.files import write_whole

_FOLDERS = ("weights", "weights.lightning")  # for the parts of a `SavedModel`
_OURS = re.compile(r"\d+\.pt|\.\d+\.pt\.\d+")  # the second is a draft that a kill has left


class WeightFiles:
    """A file is written before the transaction that names it, and removed after the one that
    drops it. So a kill can leave a file too many, but never one too few."""

    def __init__(self, directory: Path) -> None:
        self._folders = [directory / name for name in _FOLDERS]

    def get(self, number: int, as_checkpoint: bool = False) -> bytes | None:
        with suppress(FileNotFoundError):
            return (self._folders[as_checkpoint] / f"{number}.pt").read_bytes()
        return None

    def put(self, number: int, model: SavedModel | None) -> None:
        for folder, data in zip(self._folders, model or (None, None), strict=True):
            if data is None:  # an earlier run of the trial may have left some
                (folder / f"{number}.pt").unlink(missing_ok=True)
            else:
                folder.mkdir(exist_ok=True)
                write_whole(folder / f"{number}.pt", data)

    def keep_only(self, numbers: Collection[int]) -> None:
        wanted = {f"{number}.pt" for number in numbers}
        for folder in self._folders:
            with suppress(OSError):  # what stays behind goes next time
                for file in folder.iterdir():
                    if _OURS.fullmatch(file.name) and file.name not in wanted:
                        file.unlink()


class WeightsInMemory:
    def __init__(self) -> None:
        self._weights: dict[int, bytes | None] = {}

    def get(self, number: int) -> bytes | None:
        return self._weights.get(number)

    def put(self, number: int, weights: bytes | None) -> None:
        self._weights[number] = weights

    def keep_only(self, numbers: Collection[int]) -> None:
        self._weights = {n: weights for n, weights in self._weights.items() if n in numbers}
