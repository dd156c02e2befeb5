"""The tables of each format, and records to and from their rows. See docs/resuming.md."""

import dataclasses
import json
import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

from torch_cmawm.search.records.messages import Failure, Outcome, Record, Standing
from torch_cmawm.search.storing import plain
from torch_cmawm.search.storing.database import FILE_NAME, Refused

FORMAT = 3
_APPLICATION_ID = int.from_bytes(b"CMAM")
_STATES = ("running", "complete", "pruned", "failed")
_ADDED_IN_2 = {  # each column, and what it is for a trial of format 1
    "metrics TEXT NOT NULL DEFAULT '{}'": "{}",
    "shares TEXT NOT NULL DEFAULT '[]'": "[]",
    "failure TEXT": None,
    "outside INTEGER NOT NULL DEFAULT 0": 0,
}
# Each setting that an earlier format lacks, and what it is for such a search.
_ADDED_SETTINGS: dict[str, Any] = {"objectives": None, "limits": None}  # in format 2
_ADDED_SETTINGS |= {"fits": "best", "monitors": [], "command": None}  # in format 3


class Contents(NamedTuple):
    settings: dict[str, Any]
    records: list[Record]
    standing: Standing
    state: str  # the algorithm's, for `plain.parse`, which needs torch for it


def create(connection: sqlite3.Connection) -> None:
    connection.execute("CREATE TABLE search (name TEXT PRIMARY KEY, value TEXT NOT NULL)")
    connection.execute(
        "CREATE TABLE trials (number INTEGER PRIMARY KEY, state TEXT NOT NULL, key TEXT NOT NULL,"
        " params TEXT NOT NULL, started REAL NOT NULL, finished REAL, value REAL, loss REAL,"
        f" curve TEXT NOT NULL DEFAULT '[]', error TEXT, {', '.join(_ADDED_IN_2)})"
    )
    connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version = {FORMAT}")


def migrate_from_1(connection: sqlite3.Connection, contents: Contents) -> None:
    """Inside a transaction, once the best trial's weights are in their file."""
    for column in _ADDED_IN_2:
        connection.execute(f"ALTER TABLE trials ADD COLUMN {column}")
    connection.execute("DROP TABLE weights")
    connection.execute("DELETE FROM search WHERE name = 'best'")
    write_entries(
        connection,
        settings=json.dumps(contents.settings),
        standing=dump_standing(contents.standing),
    )
    connection.execute("PRAGMA user_version = 2")


def migrate_from_2(connection: sqlite3.Connection, contents: Contents) -> None:
    write_entries(connection, settings=json.dumps(contents.settings))
    connection.execute("PRAGMA user_version = 3")


def weights_in_format_1(connection: sqlite3.Connection, number: int) -> bytes | None:
    if entry(connection, "best") != str(number):
        return None
    parts = connection.execute("SELECT data FROM weights ORDER BY part")
    return b"".join(part for (part,) in parts) or None


def version(connection: sqlite3.Connection, directory: Path | str) -> int:
    """0 for a blank database. Raises for one that we must not touch."""
    if connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
        return 0
    if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise Refused(f"{Path(directory, FILE_NAME)} is a database, but not a torch-cmawm search")
    if (found := int(connection.execute("PRAGMA user_version").fetchone()[0])) > FORMAT:
        raise Refused(
            f"{directory} has format {found}, but this version reads up to {FORMAT}; "
            "upgrade torch-cmawm"
        )
    foreign = "SELECT 1 FROM sqlite_master WHERE type IN ('view', 'trigger')"
    if connection.execute(foreign).fetchone() or found < 1:
        raise sqlite3.DatabaseError("it has views, triggers or no format, which we never write")
    return found


def entry(connection: sqlite3.Connection, name: str) -> str:
    return str(connection.execute("SELECT value FROM search WHERE name = ?", (name,)).fetchone()[0])


def write_entries(connection: sqlite3.Connection, **entries: str) -> None:
    connection.executemany("REPLACE INTO search VALUES (?, ?)", entries.items())


def dump_standing(standing: Standing) -> str:
    return json.dumps(dataclasses.asdict(standing))


def write_record(connection: sqlite3.Connection, record: Record) -> None:
    outcome = record.outcome
    row = (
        *(record.number, outcome.state, json.dumps(record.key), plain.dump_params(record.params)),
        *(record.started, record.finished, outcome.value, record.loss, json.dumps(outcome.curve)),
        *(outcome.error, json.dumps(outcome.metrics), json.dumps(outcome.shares)),
        *(outcome.failure and outcome.failure.value, record.is_outside),
    )
    connection.execute(f"REPLACE INTO trials VALUES ({', '.join('?' * len(row))})", row)


class Rows(NamedTuple):
    """A store's contents before parsing, which takes longer than a reader should hold a lock."""

    format: int
    entries: dict[str, str]
    trials: list[tuple[Any, ...]]

    @classmethod
    def fetch(cls, connection: sqlite3.Connection, directory: Path | str) -> "Rows":
        if not (found := version(connection, directory)):
            raise FileNotFoundError(f"{directory} holds no search: its {FILE_NAME} is empty")
        entries = dict(connection.execute("SELECT name, value FROM search"))
        trials = connection.execute("SELECT * FROM trials ORDER BY number").fetchall()
        return cls(found, entries, trials)

    def parse(self) -> Contents:
        """In the terms of the latest format."""
        settings = {**_ADDED_SETTINGS, **json.loads(self.entries["settings"])}
        added = tuple(_ADDED_IN_2.values()) if self.format == 1 else ()
        records = [_record(index, *row, *added) for index, row in enumerate(self.trials)]
        if self.format == 1:
            best = json.loads(self.entries["best"])
            later = records[0 if best is None else best + 1 :]
            idle = sum(record.finished is not None for record in later)
            standing = Standing(() if best is None else (best,), idle=idle)
        else:
            saved = json.loads(self.entries["standing"])
            estimate = saved["estimate"] and (
                float(saved["estimate"][0]),
                float(saved["estimate"][1]),
            )
            front, contenders = tuple(saved["front"]), tuple(saved["contenders"])
            standing = Standing(front, contenders, estimate, int(saved["idle"]))
        if any(records[number].outcome.state != "complete" for number in standing.kept):
            raise ValueError("its best trial is not complete")
        return Contents(settings, records, standing, self.entries["state"])


def _record(index: int, *row: Any) -> Record:
    number, state, key, params, started, finished, value, loss, curve, error = row[:10]
    metrics, shares, failure, outside = row[10:]
    has_value = isinstance(value, float)
    fits = has_value == (state == "complete") or (state == "pruned" and has_value)
    if number != index or state not in _STATES or not fits:
        raise ValueError(f"trial {index} is missing or unreadable")
    outcome = Outcome(
        state=state,
        value=value,
        curve=tuple((step, float(score)) for step, score in json.loads(curve)),
        shares=tuple(json.loads(shares)),
        metrics={name: float(metric) for name, metric in dict(json.loads(metrics)).items()},
        failure=Failure(failure or Failure.RAISED) if state == "failed" else None,
        error=error,
    )
    key, params = tuple(json.loads(key)), plain.parse(params)
    return Record(number, key, params, started, finished, outcome, loss, bool(outside))
