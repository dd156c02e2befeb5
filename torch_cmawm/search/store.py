"""The search directory: one SQLite file of plain data. docs/resuming.md describes the format."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_cmawm.search import plain
from torch_cmawm.search.lock import WriterLock
from torch_cmawm.search.trial import Outcome, Trial

FORMAT = 1
FILE_NAME = "search.sqlite"
_APPLICATION_ID = int.from_bytes(b"CMAM")
_CHUNK = 2**26  # SQLite takes no value above a gigabyte
_STATES = ("running", "complete", "pruned", "failed")
_SCHEMA = (
    "CREATE TABLE search (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE trials (number INTEGER PRIMARY KEY, state TEXT NOT NULL, key TEXT NOT NULL,"
    " params TEXT NOT NULL, started REAL NOT NULL, finished REAL, value REAL, loss REAL,"
    " curve TEXT NOT NULL DEFAULT '[]', error TEXT)",
    "CREATE TABLE weights (part INTEGER PRIMARY KEY, data BLOB NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT}",
)
State = dict[str, Any] | None  # of the algorithm


@dataclass(frozen=True)
class StoredSearch:
    """What a search directory held when `load` read it."""

    trials: list[Trial]
    best: Trial | None
    mode: str
    directory: Path

    def _best_weights(self) -> bytes | None:
        with _reading(self.directory) as connection:
            if self.best is None or _entry(connection, "best") != str(self.best.number):
                raise RuntimeError(f"{self.directory} has a new best trial; load() it again")
            return _weights(connection)

    def __repr__(self) -> str:
        return f"<{len(self.trials)} trials from {self.directory}, best: {self.best}>"


def load(directory: str | os.PathLike[str]) -> StoredSearch:
    """Reads `.trials` and `.best` from a search directory, even while the search runs.

    No space is needed, so an option that is not plain data, such as a class, comes back as text.
    """
    path = Path(directory).expanduser()
    with _reading(path) as connection:
        settings, trials, best = _read(connection)
        return StoredSearch(trials, best, settings["mode"], path)


class Store:
    """The writer's side. Without a directory, the same database is held in memory.

    A `replica` starts as a copy of the directory, if there is one, and never writes to it.
    """

    def __init__(self, directory: Path | None, replica: bool = False) -> None:
        self._name = directory or "the search"
        self._lock: WriterLock | None = None
        self._path: Path | None = None
        with _explained(self._name):
            if directory is None or replica:
                self._connection = _connect(":memory:")
                if directory is not None and (directory / FILE_NAME).exists():
                    with closing(_connect(_uri(directory, "ro"))) as source:
                        source.backup(self._connection)
            else:
                if directory.exists() and not directory.is_dir():
                    raise NotADirectoryError(f"directory={str(directory)!r} is a file")
                directory.mkdir(parents=True, exist_ok=True)
                self._path, self._lock = directory.resolve(), WriterLock(directory)
                self._lock.acquire()
                try:
                    self._open()
                except BaseException:
                    self._lock.release()
                    raise
            self.is_new = _is_blank(self._connection)
            self._revision = 0 if self.is_new else int(_entry(self._connection, "revision"))

    def _open(self) -> None:
        assert self._path is not None
        self._connection = _connect(_uri(self._path, "rwc"))
        if not _is_blank(self._connection):  # before anything is written to it
            _check_format(self._connection, self._path)
            if (verdict := self._connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
        self._connection.execute("PRAGMA journal_mode = WAL")  # readers never block the writer
        self._connection.execute("PRAGMA synchronous = FULL")  # a commit survives a power cut

    def acquire(self, busy: bool = False) -> None:
        """Becomes the writer again, unless another search has written in the meantime."""
        if self._lock is None:
            return
        if not self._lock.held:
            with _explained(self._name):
                self._lock.acquire()
                self._connection.close()
                self._open()
                if int(_entry(self._connection, "revision")) != self._revision:
                    self.release()
                    raise RuntimeError(
                        f"another search has written to {self._name} since this one did; "
                        "create the Search again to carry on from there"
                    )
        self._lock.busy |= busy

    def release(self) -> None:
        """Lets another writer in. Closing also folds the write-ahead log into the one file."""
        if self._lock is not None and self._path is not None:
            self._connection.close()
            self._connection = _connect(":memory:")
            self._lock.busy = False
            self._lock.release()

    @contextmanager
    def _transaction(self, state: State, **entries: str) -> Iterator[sqlite3.Connection]:
        self.acquire()
        # Nothing resumes from memory, so there the state is not worth its encoding.
        entries["state"] = plain.dump_state(None if self._path is None else state)
        entries["revision"] = str(self._revision + 1)
        with _explained(self._name), self._connection as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection
            connection.executemany("REPLACE INTO search VALUES (?, ?)", entries.items())
        self._revision += 1

    def explained(self) -> AbstractContextManager[None]:
        """For a block that takes in what `read` gave: an error there means damage."""
        return _explained(self._name)

    def create(self, settings: dict[str, Any]) -> None:
        with self._transaction(None, settings=json.dumps(settings), best="null") as database:
            for statement in _SCHEMA:
                database.execute(statement)

    def read(self) -> tuple[dict[str, Any], list[Trial], Trial | None, State]:
        """The settings, the trials, the best of them, and the algorithm's state."""
        with _explained(self._name):
            return *_read(self._connection), plain.parse(_entry(self._connection, "state"))

    def start(self, trial: Trial, state: State) -> None:
        row = (
            trial.number,
            json.dumps(trial._key),
            plain.dump_params(trial.params),
            trial._started,
        )
        with self._transaction(state) as database:
            database.execute(
                "REPLACE INTO trials (number, state, key, params, started)"
                " VALUES (?, 'running', ?, ?, ?)",
                row,
            )

    def finish(
        self, number: int, outcome: Outcome, loss: float, time: float, best: bool, state: State
    ) -> None:
        """The result, the weights and the algorithm's state are stored together or not at all."""
        row = (outcome.state, time, outcome.value, loss, json.dumps(outcome.curve), outcome.error)
        with self._transaction(state, **({"best": str(number)} if best else {})) as database:
            database.execute(
                "UPDATE trials SET state = ?, finished = ?, value = ?, loss = ?, curve = ?,"
                " error = ? WHERE number = ?",
                (*row, number),
            )
            if best:
                data = memoryview(outcome.weights or b"")
                parts = ((i, data[i : i + _CHUNK]) for i in range(0, len(data), _CHUNK))
                database.execute("DELETE FROM weights")
                database.executemany("INSERT INTO weights VALUES (?, ?)", parts)

    def weights(self, best: Trial) -> bytes | None:
        if self._path is None:
            return _weights(self._connection)
        return StoredSearch([], best, "", self._path)._best_weights()


def _uri(directory: Path, mode: str) -> str:
    return f"{(directory.resolve() / FILE_NAME).as_uri()}?mode={mode}"


def _connect(uri: str) -> sqlite3.Connection:
    connection = sqlite3.connect(uri, 30, isolation_level=None, check_same_thread=False, uri=True)
    connection.execute("PRAGMA trusted_schema = OFF")
    return connection


@contextmanager
def _reading(directory: Path) -> Iterator[sqlite3.Connection]:
    if not (directory / FILE_NAME).is_file():
        raise FileNotFoundError(f"{directory} holds no search: it has no {FILE_NAME}")
    # Reading a write-ahead log takes a scratch file, which a read-only directory cannot get.
    sealed = not os.access(directory, os.W_OK) and not (directory / f"{FILE_NAME}-wal").exists()
    uri = _uri(directory, "ro&immutable=1" if sealed else "ro")
    with _explained(directory), closing(_connect(uri)) as connection:
        connection.execute("BEGIN")  # one snapshot for all the queries
        if _is_blank(connection):
            raise FileNotFoundError(f"{directory} holds no search: its {FILE_NAME} is empty")
        _check_format(connection, directory)
        yield connection


class _Refused(ValueError):
    """A store that is whole, but not for this version to open."""


@contextmanager
def _explained(directory: Path | str) -> Iterator[None]:
    try:
        yield
    except _Refused as error:
        raise ValueError(*error.args) from None
    except (sqlite3.Error, ValueError, TypeError, LookupError, RecursionError) as error:
        name = getattr(error, "sqlite_errorname", "")
        if name.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")):
            raise OSError(
                f"cannot use the store in {directory}: {error}. Is the disk full, or read-only? "
                "What was stored before is safe"
            ) from error
        raise ValueError(
            f"the store in {directory} is damaged ({error}). It was left as it is: restore "
            f"{FILE_NAME} from a copy, or use a new directory"
        ) from error


def _is_blank(connection: sqlite3.Connection) -> bool:
    return connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,)


def _check_format(connection: sqlite3.Connection, directory: Path) -> None:
    if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise _Refused(f"{directory / FILE_NAME} is a database, but not a torch-cmawm search")
    if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
        raise _Refused(
            f"{directory} has format {version}, but this version reads up to {FORMAT}; "
            "upgrade torch-cmawm"
        )
    if connection.execute(
        "SELECT 1 FROM sqlite_master WHERE type IN ('view', 'trigger')"
    ).fetchone():
        raise sqlite3.DatabaseError("it has views or triggers, which we never write")


def _entry(connection: sqlite3.Connection, name: str) -> str:
    return str(connection.execute("SELECT value FROM search WHERE name = ?", (name,)).fetchone()[0])


def _weights(connection: sqlite3.Connection) -> bytes | None:
    parts = connection.execute("SELECT data FROM weights ORDER BY part")
    return b"".join(part for (part,) in parts) or None


def _read(connection: sqlite3.Connection) -> tuple[dict[str, Any], list[Trial], Trial | None]:
    settings, trials = json.loads(_entry(connection, "settings")), list[Trial]()
    sign = {"min": 1, "max": -1}[settings["mode"]]
    for (
        number,
        state,
        key,
        params,
        started,
        finished,
        value,
        loss,
        curve,
        error,
    ) in connection.execute("SELECT * FROM trials ORDER BY number"):
        scored = state in ("complete", "pruned")
        if number != len(trials) or state not in _STATES or scored != isinstance(value, float):
            raise ValueError(f"trial {len(trials)} is missing or unreadable")
        trial = Trial(number, plain.parse(params), value, state, error=error)
        trial.curve = [(step, float(score)) for step, score in json.loads(curve)]
        trial._key, trial._loss, trial._sign = tuple(json.loads(key)), loss, sign
        trial._search_id, trial._started, trial._finished = settings["id"], started, finished
        trials.append(trial)
    best = json.loads(_entry(connection, "best"))
    return settings, trials, None if best is None else trials[best]
