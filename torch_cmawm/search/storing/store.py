"""The writer's side of a search directory."""

import itertools
import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from torch_cmawm.search.records.messages import AlgorithmState, Record, Standing
from torch_cmawm.search.records.models import SavedModel
from torch_cmawm.search.records.trial import CHECKPOINT, trial_folder
from torch_cmawm.search.storing import database, formats, plain
from torch_cmawm.search.storing.formats import Contents
from torch_cmawm.search.storing.lock import WriterLock
from torch_cmawm.search.storing.reading import read_contents, read_weights
from torch_cmawm.search.storing.weights import WeightFiles, WeightsInMemory


class Store:
    """Holds the directory from its creation until `release`, and again from the next write."""

    def __init__(self, directory: Path) -> None:
        if directory.exists() and not directory.is_dir():
            raise NotADirectoryError(f"directory={str(directory)!r} is a file")
        directory.mkdir(parents=True, exist_ok=True)
        self._name, self._path = directory, directory.resolve()
        self._lock, self._weights = WriterLock(directory), WeightFiles(self._path)
        self._revision = 0  # the count of transactions, by which another writer is noticed
        self._kept: set[int] | None = None
        self._lock.acquire()

    def explained(self) -> AbstractContextManager[None]:
        return database.explained(self._name)

    def _connect(self) -> closing[sqlite3.Connection]:
        # Anew each time, since closing any copy of the file would drop a connection's locks.
        return closing(database.connect_writer(self._path))

    def read(self) -> Contents | None:
        """`None` for a new directory. An older format stays as it is until `save`."""
        if not (self._path / database.FILE_NAME).exists():
            return None
        with database.snapshot(self._name) as connection:
            if not formats.version(connection, self._name):
                return None
            if (verdict := connection.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(verdict)
            rows = formats.Rows.fetch(connection, self._name)
            self._revision = int(rows.entries["revision"])
            return rows.parse()

    def acquire(self, busy: bool = False) -> None:
        """Becomes the writer again, unless another search has written in the meantime."""
        if not self._lock.held:
            self._lock.acquire()
            try:
                with database.snapshot(self._path) as connection:
                    self._check_revision(connection)
            except BaseException:
                self.release()
                raise
        self._lock.busy |= busy

    def release(self) -> None:
        self._lock.busy = False
        self._lock.release()

    def _check_revision(self, connection: sqlite3.Connection) -> None:
        if int(formats.entry(connection, "revision")) != self._revision:
            raise RuntimeError(
                f"another search has written to {self._name} since this one did; "
                "create the Search again to carry on from there"
            )

    def save(
        self,
        records: Sequence[Record],
        standing: Standing,
        state: AlgorithmState,
        models: dict[int, SavedModel | None] | None = None,
        settings: dict[str, Any] | None = None,
        replaces_all: bool = False,
    ) -> None:
        """All of it is stored, or none."""
        self.acquire()
        entries = {"standing": formats.dump_standing(standing), "state": plain.dump_state(state)}
        if settings is not None:
            entries["settings"] = json.dumps(settings)
        with self.explained(), self._transaction() as connection:
            for number, model in (models or {}).items():
                if number in standing.kept:
                    self._weights.put(number, model)
            if replaces_all:
                connection.execute("DELETE FROM trials")
            for record in records:
                formats.write_record(connection, record)
            formats.write_entries(connection, **entries)
        for record in records:
            if record.finished is not None:
                with suppress(OSError):
                    for file in trial_folder(self._path, record.number).glob(f"{CHECKPOINT}*"):
                        file.unlink()
        if standing.kept != self._kept:
            self._kept = standing.kept
            self._weights.keep_only(standing.kept)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._connect() as connection:
            database.use_journal(connection)
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                found = formats.version(connection, self._name)
                if found or self._revision:
                    self._check_revision(connection)
                if not found:
                    formats.create(connection)
                elif found < formats.FORMAT:
                    self._migrate(connection, found)
                yield connection
                formats.write_entries(connection, revision=str(self._revision + 1))
            self._revision += 1
            if found == 1:  # gives back the room that the weights took
                with suppress(sqlite3.Error):
                    connection.execute("VACUUM")

    def _migrate(self, connection: sqlite3.Connection, found: int) -> None:
        contents = formats.Rows.fetch(connection, self._name).parse()
        if found == 1:
            for number in contents.standing.front:
                weights = formats.weights_in_format_1(connection, number)
                self._weights.put(number, SavedModel(weights) if weights else None)
            formats.migrate_from_1(connection, contents)
        formats.migrate_from_2(connection, contents)

    def set_aside(self, number: int) -> None:
        """The number goes to another training, which must not find the files of the last one."""
        if (folder := trial_folder(self._path, number)).exists():
            names = (folder.with_name(f"{number}.replaced-{count}") for count in itertools.count(1))
            folder.rename(next(name for name in names if not name.exists()))

    def weights(self, number: int) -> bytes | None:
        return read_weights(self._path, number)


class NoStore:
    """For a search without a directory; and for a rank that starts from one, but never writes."""

    def __init__(self, source: Path | None = None) -> None:
        self._source = source
        self._weights = WeightsInMemory()

    def explained(self) -> AbstractContextManager[None]:
        return database.explained(self._source or "the search")

    def read(self) -> Contents | None:
        if self._source is None:
            return None
        try:
            contents = read_contents(self._source)
        except FileNotFoundError:
            return None
        for number in contents.standing.kept:
            self._weights.put(number, read_weights(self._source, number))
        return contents

    def acquire(self, busy: bool = False) -> None:
        """There is no other writer to keep out."""

    def release(self) -> None:
        """Nor one to let in."""

    def set_aside(self, number: int) -> None:
        """Nor a folder that an earlier process has left."""

    def save(
        self,
        records: Sequence[Record],
        standing: Standing,
        state: AlgorithmState,
        models: dict[int, SavedModel | None] | None = None,
        settings: dict[str, Any] | None = None,
        replaces_all: bool = False,
    ) -> None:
        for number, model in (models or {}).items():
            self._weights.put(number, model.weights if model else None)
        self._weights.keep_only(standing.kept)

    def weights(self, number: int) -> bytes | None:
        return self._weights.get(number)
