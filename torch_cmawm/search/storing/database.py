"""Connections to search.sqlite, and what its errors mean.

The writer uses a rollback journal, not a write-ahead log. So the one file always holds every
finished trial, a reader creates no file, and no lock has to last between transactions.
"""

import errno
import os
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from torch_cmawm.search.storing.lock import in_use

FILE_NAME = "search.sqlite"
_PATIENCE = 30  # seconds for which a reader and the writer wait for each other


class Refused(ValueError):
    """A store that is whole, but not for this version to open."""


def uri(file: Path, options: str) -> str:
    # With an empty authority: SQLite refuses the file://server/ that `as_uri` makes of a UNC path.
    path = file.as_posix()
    return f"file://{quote(os.fsencode(path if path.startswith('/') else '/' + path))}?{options}"


def connect(address: str, patience: float = _PATIENCE) -> sqlite3.Connection:
    connection = sqlite3.connect(
        address, patience, isolation_level=None, check_same_thread=False, uri=True
    )
    connection.execute("PRAGMA trusted_schema = OFF")
    return connection


def connect_writer(directory: Path) -> sqlite3.Connection:
    """Call it with the writer's lock held, which is protection enough where SQLite has none."""
    file = directory / FILE_NAME
    return connect(uri(file, "mode=rwc" if _has_locks(file) else "mode=rwc&nolock=1"))


def use_journal(connection: sqlite3.Connection) -> None:
    """Also folds in the write-ahead log of format 1. Truncating leaves the journal's file in
    place, so nothing vanishes under a program that is copying the directory."""
    connection.execute("PRAGMA journal_mode = TRUNCATE")
    connection.execute("PRAGMA synchronous = FULL")  # a commit survives a power cut


def _has_locks(file: Path) -> bool:
    """SQLite reports some file systems' lack of locks as their being taken, so ask them."""
    if os.name == "nt":
        return True
    import fcntl

    with file.open("rb") if file.exists() else tempfile.TemporaryFile(dir=file.parent) as stream:
        try:
            fcntl.lockf(stream, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)
        except OSError as error:
            return error.errno in (errno.EACCES, errno.EAGAIN)
    return True


@contextmanager
def snapshot(directory: Path) -> Iterator[sqlite3.Connection]:
    """A read transaction that leaves the directory as it is. Keep it short: the writer waits."""
    file = directory.resolve() / FILE_NAME
    if not file.is_file():
        raise FileNotFoundError(f"{directory} holds no search: it has no {FILE_NAME}")
    with explained(directory), ExitStack() as stack:
        connection = _in_place(file, stack) or _from_a_copy(file, stack)
        yield connection


def _in_place(file: Path, stack: ExitStack) -> sqlite3.Connection | None:
    with file.open("rb") as stream:
        has_log = stream.read(19)[18:] == b"\x02"
    if (has_log and _beside(file, "-wal").exists()) or not _has_locks(file):
        return None
    options = "mode=ro&immutable=1" if has_log else "mode=ro"
    try:
        return _begin(stack.enter_context(closing(connect(uri(file, options)))))
    except sqlite3.OperationalError:  # a kill has left a transaction for a writer to undo
        return None


def _from_a_copy(file: Path, stack: ExitStack) -> sqlite3.Connection:
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / FILE_NAME
    deadline = time.monotonic() + _PATIENCE
    while True:
        before = _marks(file)
        for suffix in ("", "-journal", "-wal"):
            _beside(copy, suffix).unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                shutil.copyfile(_beside(file, suffix), _beside(copy, suffix))
        if _marks(file) == before:
            options = "mode=rw" if _has_locks(copy) else "mode=rw&nolock=1"
            return _begin(stack.enter_context(closing(connect(uri(copy, options)))))
        if time.monotonic() > deadline:
            raise OSError(f"{file} changes too fast to be read without locks; try again")


def _marks(file: Path) -> list[bytes]:
    """They change whenever the file does: its counter, and the headers of its journal and log."""
    marks = []
    for suffix in ("", "-journal", "-wal", ""):
        with suppress(FileNotFoundError), _beside(file, suffix).open("rb") as stream:
            marks.append(stream.read(32))
    return marks


def _beside(file: Path, suffix: str) -> Path:
    return file.with_name(file.name + suffix)


def _begin(connection: sqlite3.Connection) -> sqlite3.Connection:
    connection.execute("BEGIN")
    connection.execute("SELECT count(*) FROM sqlite_master").fetchall()
    return connection


@contextmanager
def explained(directory: Path | str) -> Iterator[None]:
    """For a block that uses the store, or takes in what it held: an error there means damage."""
    try:
        yield
    except Refused as error:
        raise ValueError(*error.args) from None
    except (sqlite3.Error, ValueError, TypeError, LookupError, RecursionError) as error:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith("SQLITE_BUSY"):
            raise RuntimeError(in_use(directory)) from error
        if name.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")):
            raise OSError(
                f"cannot use the store in {directory}: {error}. Is the disk full, or read-only? "
                "What was stored before is safe"
            ) from error
        raise ValueError(
            f"the store in {directory} is damaged ({error}). It was left as it is: restore "
            f"{FILE_NAME} from a copy, or use a new directory"
        ) from error
