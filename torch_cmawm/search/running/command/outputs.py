"""The files that a command has written, as far as a quick look finds them."""

import os
import time
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path

_SECONDS = 0.05  # for one look
_CROWD = 500  # entries of one folder, beyond which it holds data
_NOT_OUTPUT = {"__pycache__", "node_modules", "site-packages"}
# Which programs share on purpose, or to which the search's own output may be going.
_SHARED_ON_PURPOSE = {".log", ".out", ".err", ".lock", ".db", ".sqlite", ".db-wal", ".db-shm"}
_TRIALS_WATCHED = 3


def written_since(moment: int, root: Path, leaving_out: Collection[Path] = ()) -> Iterator[Path]:
    """The nearest to `root` first. `moment` is a file's time, in nanoseconds."""
    folders, deadline = deque([root]), time.process_time() + _SECONDS
    latest = time.monotonic() + 20 * _SECONDS  # on a slow disk
    while folders and time.process_time() < deadline and time.monotonic() < latest:
        with suppress(OSError), os.scandir(folders.popleft()) as entries:
            for _, entry in zip(range(_CROWD), entries, strict=False):
                if entry.name.startswith(".") or entry.name in _NOT_OUTPUT or entry.is_symlink():
                    continue
                if not entry.is_dir():
                    if entry.stat().st_mtime_ns >= moment:
                        yield Path(entry)
                elif Path(entry) not in leaving_out:
                    folders.append(Path(entry))


class SharedFiles:
    """Notices a file that the first trials all write. Trials that overlap are not compared, since
    either may have written it."""

    def __init__(self) -> None:
        self._earlier: list[tuple[int, set[Path]]] = []  # when each ended, and what it wrote

    def note(self, began: int, root: Path, search: Path) -> list[Path]:
        """Once a trial has ended: those that an earlier one wrote too."""
        if sum(ended < began for ended, _ in self._earlier) >= _TRIALS_WATCHED:
            return []
        found = set(written_since(began, root, [search, search / "trials"]))
        own = {
            file for file in found if file.suffix not in _SHARED_ON_PURPOSE and _is_not_ours(file)
        }
        shared = {file for ended, files in self._earlier if ended < began for file in files & own}
        self._earlier.append((time.time_ns(), own))
        if shared:
            self._earlier += [(0, set())] * _TRIALS_WATCHED  # it is said once
        return sorted(shared)


def _is_not_ours(file: Path) -> bool:
    with suppress(OSError):
        status = file.stat()
        return not any(os.path.samestat(status, os.fstat(stream)) for stream in (1, 2))
    return False
