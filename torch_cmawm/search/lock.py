"""One writer for a search directory."""

import sqlite3
import weakref
from pathlib import Path

FILE_NAME = "writer.lock"


class WriterLock:
    """An open SQLite transaction on an empty file.

    The system drops it when its process dies. Unlike `flock`, it does not pass to forked
    children, so a data-loader worker that outlives a killed search cannot keep it.
    """

    def __init__(self, directory: Path) -> None:
        self._path = directory.resolve() / FILE_NAME
        self._connection: sqlite3.Connection | None = None
        self.busy = False  # whether its search is inside `run`

    @property
    def held(self) -> bool:
        return self._connection is not None

    def acquire(self) -> None:
        # A notebook cell that is run again makes a new search while the old one still exists.
        earlier = _HOLDERS.get(self._path)
        if earlier is not None and not earlier.busy:
            earlier.release()
        connection = sqlite3.connect(
            self._path, 0.05, isolation_level=None, check_same_thread=False
        )
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            connection.close()
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise RuntimeError(
                f"{self._path.parent} is in use by another search, and takes one writer at a "
                "time; wait for that one, use another directory, or read it with load()"
            ) from None
        self._connection, _HOLDERS[self._path] = connection, self

    def release(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None
            _HOLDERS.pop(self._path, None)


_HOLDERS: weakref.WeakValueDictionary[Path, WriterLock] = weakref.WeakValueDictionary()
