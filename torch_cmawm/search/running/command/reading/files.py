"""Rows from the files that match a path. Each counts once, and none that was there before."""

import functools
import glob
import itertools
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.running.command.reading import formats
from torch_cmawm.search.running.command.reading.formats import Key, Record
from torch_cmawm.search.running.command.reading.rows import Row, labels_of, normal

_PATIENCE = 10  # a look at the files is followed by a pause of so many times its length
_COMPARED = 1000  # rows at the start of a file that show whether it was written anew


class Names:
    """Finds the search's metrics in a record. The first of `names` is the score."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._fit = functools.lru_cache(4096)(self._fit_of)

    def _fit_of(self, key: Key, name: str) -> int:
        """How well: 0 for not at all. Keys around a nested name may be left out."""
        tails = ["/".join(filter(None, key[start:])) for start in range(len(key))]
        if name in tails[:1]:
            return 3
        return max(
            (1 + (not i) for i, t in enumerate(tails) if normal(t) == normal(name)), default=0
        )

    def is_score(self, key: Key) -> bool:
        return self._fit(key, self._names[0]) > 0

    def is_wanted(self, key: Key) -> bool:
        return any(self._fit(key, name) for name in self._names)

    def row(self, record: Record, origin: str) -> Row:
        values = dict(record)
        metrics = {}
        for name in self._names:
            if best := max((self._fit(key, name) for key in record), default=0):
                first, *others = (key for key in record if self._fit(key, name) == best)
                if others:
                    both = " and ".join("/".join(filter(None, key)) for key in (first, others[0]))
                    raise Misconfigured(f"{origin} has both {both}; name one in place of {name}")
                metrics[name] = record[first]
                values.pop(first, None)
        labels = labels_of({_normal_end(key): value for key, value in record.items()})
        rest = {_spelt(key): value for key, value in values.items() if not _is_a_label(key)}
        return Row(rest | metrics, labels, origin)

    def fingerprint(self, row: Row) -> int:
        return hash(repr((row.labels, [row.metrics.get(name) for name in self._names])))


def _normal_end(key: Key) -> str:
    return normal(key[-1]) if key else ""


def _spelt(key: Key) -> str:
    """Without the keys that lead to its history."""
    return "/".join(key[len(key) - key[::-1].index("") :] if "" in key else key)


def _is_a_label(key: Key) -> bool:
    return bool(labels_of({_normal_end(key): 0.0}))


def _last_byte(file: Path) -> bytes:
    with file.open("rb") as stream:
        stream.seek(max(stream.seek(0, os.SEEK_END) - 1, 0))
        return stream.read()


class _Seen:
    """Enough of a file's rows to know them again."""

    def __init__(self) -> None:
        self.count = 0
        self.step: float | None = None
        self.is_stale = False  # whether all are from before the trial
        self.is_torn = False  # whether the last of those may lack its end
        self._head: list[int] = []
        self._tail: deque[int] = deque(maxlen=2)

    def add(self, fingerprint: int, step: float | None) -> None:
        self.count, self.step = self.count + 1, step
        self._tail.append(fingerprint)
        if len(self._head) < _COMPARED:
            self._head.append(fingerprint)

    def has(self, index: int, fingerprint: int) -> bool:
        if index < len(self._head):
            return self._head[index] == fingerprint
        from_the_end = index - self.count
        return from_the_end < -2 or (from_the_end < 0 and self._tail[from_the_end] == fingerprint)


class Files:
    """A script may append to its file, write it anew with more rows or columns, copy its history
    into each checkpoint, or replace it. So a changed file is read from its start."""

    def __init__(self, pattern: str, names: Sequence[str], warn: Callable[[str], None]) -> None:
        self._pattern, self._names, self._warn = pattern, Names(names), warn
        self._stamps: dict[Path, tuple[int, ...]] = {}
        self._seen: dict[Path, _Seen] = {}
        self._events: dict[Path, formats.Events | None] = {}
        self._latest, self._next_look, self._has_begun = _Seen(), 0.0, False
        self._untouched: dict[Path, tuple[int, ...]] = {}
        for file in self._changed(is_last=False):
            if formats.is_events(file):  # each writer starts a file of its own
                self._events[file] = None
                continue
            with suppress(OSError, Misconfigured):
                deque(self._unseen(file, is_last=True), 0)
                self._seen[file].is_stale = True
                self._seen[file].is_torn = _last_byte(file) not in b"\n\r\0}]"
        self._untouched, self._has_begun = dict(self._stamps), True

    def matches(self) -> list[Path]:
        found = [
            Path(each) for each in glob.glob(self._pattern, recursive=True, include_hidden=True)
        ]
        inside = (file for each in found if each.is_dir() for file in each.rglob("*tfevents*"))
        return list(dict.fromkeys(file for file in (*found, *inside) if file.is_file()))

    def read(self, is_last: bool) -> Iterator[Row]:
        began = time.monotonic()
        if began < self._next_look and not is_last:
            return
        for file in self._changed(is_last):
            try:
                yield from self._new_rows(file, is_last)
            except FileNotFoundError:  # as when old checkpoints are removed
                continue
        self._next_look = began + (1 + _PATIENCE) * (time.monotonic() - began)

    def _changed(self, is_last: bool) -> list[Path]:
        """The oldest first. At the end, also those whose last line may have been waiting."""
        stamps = {}
        for file in self.matches():
            with suppress(OSError):
                status = os.stat(file)
                stamps[file] = (status.st_mtime_ns, status.st_size, status.st_ino)
        known = self._untouched if is_last else self._stamps
        changed = [file for file in stamps if stamps[file] != known.get(file)]
        self._stamps |= stamps
        return sorted(changed, key=lambda file: (stamps[file][0], len(str(file)), file))

    def _new_rows(self, file: Path, is_last: bool) -> Iterator[Row]:
        if not formats.is_events(file):
            return self._unseen(file, is_last)
        if file not in self._events:
            try:
                self._events[file] = formats.Events(file)
            except ImportError:
                raise Misconfigured(formats.NEEDS_TENSORBOARD) from None
        events = self._events[file]
        return self._rows(events.records() if events else (), file)

    def _rows(self, records: Iterable[Record], file: Path) -> Iterator[Row]:
        return (self._names.row(record, str(file)) for record in records if record)

    def _unseen(self, file: Path, is_last: bool) -> Iterator[Row]:
        own = self._seen.get(file)
        earlier = own or (self._latest if self._latest.step is not None else _Seen())
        shared, is_all = self._shared_rows(file, earlier, is_last)
        if is_all and shared < earlier.count and not (is_last and (own or earlier.is_stale)):
            return  # it is being written anew, or is an older copy
        was_torn = earlier.is_torn and shared == earlier.count - 1 and not is_all
        has_grown = file in self._untouched and self._stamps[file][1] > self._untouched[file][1]
        is_written_again = earlier.is_stale and is_all and is_last and not has_grown
        if is_written_again or (shared < earlier.count and not was_torn):
            if own and own.count and not own.is_stale:
                self._warn(
                    f"{file.name} is written over during a trial, so an evaluation may be missed; "
                    "have the script append to it, or use metrics_from: output"
                )
            earlier, shared = _Seen(), 0
        elif is_all and earlier.is_stale:
            return
        seen = _Seen()
        for row, fingerprint in self._marked(file, is_last):
            is_new = seen.count >= shared
            if fingerprint is not None:
                if seen.count == shared and earlier.is_stale:
                    self._check_that_it_starts_anew(file, earlier, row)
                seen.add(fingerprint, row.step)
            if is_new:
                yield row
        if seen.count >= shared:
            self._seen[file] = self._latest = seen

    def _marked(self, file: Path, is_last: bool) -> Iterator[tuple[Row, int | None]]:
        """Only rows with a metric of the search have a fingerprint."""
        names, unread = self._names, deque[str](maxlen=1)
        for record in filter(None, formats.records(file, is_last, names.is_score, unread.append)):
            row = names.row(record, str(file))
            yield row, names.fingerprint(row) if any(map(names.is_wanted, record)) else None
        if unread and is_last and self._has_begun:
            self._warn(f"a row of {file.name} cannot be read, and is left out: {unread[0][:80]!r}")

    def _shared_rows(self, file: Path, earlier: _Seen, is_last: bool) -> tuple[int, bool]:
        """How many it begins with that `earlier` has, and whether those are all of its own."""
        if not earlier.count:
            return 0, False
        marks = (mark for _, mark in self._marked(file, is_last) if mark is not None)
        count = 0
        for count, mark in enumerate(itertools.islice(marks, earlier.count + 1), 1):
            if count > earlier.count or not earlier.has(count - 1, mark):
                return count - 1, False
        return count, True

    def _check_that_it_starts_anew(self, file: Path, earlier: _Seen, row: Row) -> None:
        if row.step is not None and earlier.step is not None and row.step > earlier.step:
            self._warn(
                f"{file.name} goes on from the steps of an earlier run, whose rows are left out. "
                "If the script resumes that run, the trial's score is not its candidate's: give "
                "the script {directory} as its output folder"
            )
