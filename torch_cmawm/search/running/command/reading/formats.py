"""The records of a CSV, JSON, JSON Lines or TensorBoard file, as numbers by their path of keys."""

import codecs
import csv
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from torch_cmawm.search.running.command.reading.rows import number

Key = tuple[str, ...]
Record = dict[Key, float]
Skip = Callable[[str], None]
_LONGEST_LINE, _LONGEST_ROW = 2**26, 2**16
_OPENS_A_CELL = re.compile(r'(?:^|[,;\t]) *"')
_BLANK = ("", "-", "n/a", "na", "none", "null")
_DEEPEST = 32
NEEDS_TENSORBOARD = "reading TensorBoard's files needs the package tensorboard; install it"


def is_events(file: Path) -> bool:
    return "tfevents" in file.name


def records(
    file: Path, is_last: bool, is_score: Callable[[Key], bool], skip: Skip = lambda line: None
) -> Iterator[Record]:
    """Of a text file, whose content shows its format. Until `is_last`, a half-written end waits.
    `skip` is told of each row that cannot be read."""
    with file.open("rb") as raw:
        encoding = _encoding(raw.read(4))
        raw.seek(0)
        with io.TextIOWrapper(raw, encoding, errors="replace") as stream:
            lines = iter(lambda: stream.readline(_LONGEST_LINE), "")
            filled = (line for line in lines if line.strip(" \t\n\0\x1a\ufeff"))
            first = next(filled, "").lstrip("\ufeff")
            rest = itertools.chain([first], filled)
            if "json" in file.suffix or first.lstrip().startswith(("{", "[")):
                for document in _documents(first, rest, is_last, skip):
                    yield from _from_json(document, (), is_score)
            else:
                whole = (line for line in _csv_rows(rest) if is_last or line.endswith("\n"))
                yield from _from_csv(whole, is_score, skip)


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    return "utf-8-sig" if 0 not in start[:2] else f"utf-16-{'le' if start[0] else 'be'}"


def _csv_rows(lines: Iterator[str]) -> Iterator[str]:
    """A quoted cell may hold line breaks."""
    for line in lines:
        while line.count('"') % 2 and _OPENS_A_CELL.search(line) and len(line) < _LONGEST_ROW:
            if not (more := next(lines, "")):
                return
            line += more
        yield line


def _from_csv(
    lines: Iterable[str], is_score: Callable[[Key], bool], skip: Skip
) -> Iterator[Record]:
    """Any line that names the score is a header, since an appending script may repeat or change
    it. A row that is wider than its header is two that ran together."""
    header: list[str] = []
    delimiter = ","
    for line in lines:
        cells = _cells(line, delimiter)
        # Beside semicolons, a comma is the decimal point.
        values = [number(cell.replace(",", ".") if delimiter == ";" else cell) for cell in cells]
        if not header or all(value is None for value in values):
            for each in ",;\t":
                names = _cells(line.lstrip("#\ufeff"), each)
                if any(is_score((name,)) for name in names):
                    header, delimiter = names, each
                    break
            continue
        triples = list(zip(header, cells, values, strict=False))
        unread = (
            name for name, cell, value in triples if value is None and cell.lower() not in _BLANK
        )
        if any(cells[len(header) :]) or any(is_score((name,)) for name in unread):
            skip(line)
        else:
            yield {(name,): value for name, _, value in triples if value is not None and name}


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _documents(first: str, lines: Iterable[str], is_last: bool, skip: Skip) -> Iterator[object]:
    """One on each line; or, if the first line is not whole, any number on any number of lines."""
    if _parsed(first) is None:
        text, decoder, position = "".join(lines).rstrip("\0\x1a \n"), json.JSONDecoder(), 0
        try:
            while position < len(text):
                position += len(text[position:]) - len(text[position:].lstrip())
                document, position = decoder.raw_decode(text, position)
                yield document
        except (ValueError, RecursionError):
            lines = text[position:].split("\n") if is_last else []
        else:
            return
    for line in lines:
        if (document := _parsed(line)) is not None:
            yield document
        elif is_last and line.startswith("{") and len(line.strip()) > 1:
            skip(line)


def _parsed(line: str) -> object:
    try:
        return json.loads(line.strip("\ufeff\0\x1a, \t\n"))
    except (ValueError, RecursionError):
        return None


def _from_json(node: object, key: Key, is_score: Callable[[Key], bool]) -> Iterator[Record]:
    """A history is a list of records, or a list of numbers for each metric. Where there is one,
    a score beside it only sums it up."""
    own: Record = {}
    columns: dict[Key, list[object]] = {}
    history: list[Record] = []

    def walk(item: object, key: Key) -> None:
        if len(key) > _DEEPEST:
            return
        if isinstance(item, dict) and item and all(map(str.isdecimal, item)):
            item = list(item.values())  # by epoch
        if isinstance(item, dict):
            for name, value in item.items():
                walk(value, (*key, name))
        elif isinstance(item, list) and any(isinstance(each, dict | list) for each in item):
            for each in filter(lambda each: not _is_numbers(each), item):
                history.extend(_from_json(each, (*key, ""), is_score))
        elif isinstance(item, list):
            columns[key] = item
        elif (value := number(item)) is not None:
            own[key] = value

    walk(node, key)
    length = next((len(column) for name, column in columns.items() if is_score(name)), 0)
    for index in range(length):
        cells = {name: number(each[index]) for name, each in columns.items() if len(each) == length}
        history.append({name: value for name, value in cells.items() if value is not None})
    if length == 1:  # a list of one is no history
        own |= history.pop()
    if any(is_score(name) for record in history for name in record):
        own = {name: value for name, value in own.items() if not is_score(name)}
    yield from filter(None, (own, *history))


def _is_numbers(item: object) -> bool:
    return isinstance(item, list) and not any(isinstance(each, dict | list) for each in item)


class Events:
    """A TensorBoard file, which only grows. Each call goes on where the last one ended."""

    def __init__(self, file: Path) -> None:
        from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

        self._loader = LegacyEventFileLoader(str(file))

    def records(self) -> Iterator[Record]:
        from tensorboard.util.tensor_util import make_ndarray

        for event in self._loader.Load():
            record = {}
            for value in event.summary.value:
                if value.HasField("simple_value"):
                    record[value.tag,] = float(value.simple_value)
                elif value.HasField("tensor") and not value.tensor.tensor_shape.dim:
                    scalar = make_ndarray(value.tensor)
                    if scalar.dtype.kind in "fiu":
                        record[value.tag,] = float(scalar)
            if record:
                yield record | {("step",): float(event.step)}
