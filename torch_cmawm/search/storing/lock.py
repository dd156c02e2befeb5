"""One writer for a search directory."""

import errno
import weakref
from pathlib import Path

import filelock

FILE_NAME = "writer.lock"


class WriterLock:
    """`flock`, or its like on Windows, which the system drops when its process dies.

    Unlike SQLite's `fcntl` locks it survives the process's opening and closing the file, as a
    backup does. filelock keeps it from forked children, so a data-loader worker that outlives a
    killed search cannot hold it.
    """

    def __init__(self, directory: Path) -> None:
        self._path = directory.resolve() / FILE_NAME
        self._lock: filelock.BaseFileLock | None = None
        self.busy = False  # whether its search is inside `run`

    @property
    def held(self) -> bool:
        return self._lock is not None

    def acquire(self) -> None:
        # A notebook cell that is run again makes a new search while the old one still exists.
        earlier = _HOLDERS.get(self._path)
        if earlier is not None and not earlier.busy:
            earlier.release()
        try:
            self._lock = self._take(filelock.FileLock, self._path)
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise
            # No locks on this file system: a file that names its holder has to do.
            self._lock = self._take(filelock.SoftFileLock, self._path.with_suffix(".pid"))
        _HOLDERS[self._path] = self

    @staticmethod
    def _take(kind: type[filelock.BaseFileLock], path: Path) -> filelock.BaseFileLock:
        lock = kind(path, timeout=0.15, thread_local=False, fallback_to_soft=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            leftover = f". If none runs, delete {path}" if path.stat().st_size else ""
            raise RuntimeError(in_use(path.parent) + leftover) from None
        return lock

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None
            _HOLDERS.pop(self._path, None)


def in_use(directory: Path | str) -> str:
    return (
        f"{directory} is in use by another search, and takes one writer at a time; wait for "
        "that one, use another directory, or read it with load()"
    )


_HOLDERS: weakref.WeakValueDictionary[Path, WriterLock] = weakref.WeakValueDictionary()
