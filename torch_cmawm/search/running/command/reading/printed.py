"""Rows from what a command prints: by the names of its metrics, or by the user's pattern."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.running.command.reading.ambiguity import SPLITS, Ambiguity, Kinds, splits_in
from torch_cmawm.search.running.command.reading.rows import (
    LABELS,
    NUMBER,
    SEPARATOR,
    Row,
    group_name,
    labels_of,
    normal,
    number,
)
from torch_cmawm.search.running.command.reading.screen import Screen

# What makes a longer name of the one that follows it: "best val loss" is not "val loss".
_QUALIFIERS = f"{SPLITS}|best|min|max|lowest|highest|target|previous"
_LONGER_NAME = re.compile(rf"(?:[\w@]|\w[-/.]|--|\b(?:{_QUALIFIERS}) )\Z")
# Between a name and its number: a unit in brackets, quotes, a sign such as =, and "tensor(".
_LINK = (
    r"(?:\s?\(%\))?['\"\]]?(?:\s*+(?:[:=|│]|->|=>)|\s++(?:is|of)\b:?|(?=\s))"
    r"\s*+(?:[\w.]++\()?[\['\"]?\s*+"
)
# After a number: nothing that shows it to be part of a name ("acc 1: 0.9"), a time or a file.
_ALONE = r"(?!\s?[:=]\s*[-+.\d]|\.[a-z\d]|_)"
_DECIMAL_COMMA = r"[-+]?\d++,\d++(?![.,]?\d)"
_FACTORS = {"k": 1e3, "m": 1e6, "g": 1e9, "b": 1e9, "t": 1e12}  # for counts alone
_WORDS = "|".join(name.replace("_", SEPARATOR) for names in LABELS.values() for name in names)
_LABEL = re.compile(
    rf"\b(?<![-/.])({_WORDS})['\"]?[\s:=#\[('\"]*+(\d++(?:,\d{{3}})*+(?:\.\d+)?(?:e[-+]?\d+)?)"
)
_BAR = re.compile(r"%\s?\||\d/\d|[━█]|==")
_FIRST_WORD, _WORD_BEFORE = re.compile(r"[a-z]{2,}"), re.compile(r"(?<![\w/])([a-z]+) $")
_NOT_FINITE = re.compile(r"\b(?:nan|inf(?:inity)?)\b")
_CONTEXT = 200  # characters before a name that tell one kind of line from another
_REST_OF_A_NUMBER = re.compile(r"\d*(?:\.\d+)?(?:[eE][-+]?\d+)?")


class Line(NamedTuple):
    row: Row
    text: str
    kinds: Kinds
    score: str | None = None  # its name, if the line has it and it was found by name


class Parser(Protocol):
    def may_match(self, text: str) -> bool:
        """A quick look at many lines."""

    def parse(self, line: str) -> Line | None: ...


class ByName:
    """Finds each name with a number after it. The first of `names` is the score."""

    def __init__(self, names: Sequence[str]) -> None:
        self._score = names[0]
        self._spellings = [re.compile(_spelt(name)) for name in names]
        self._patterns = {name: _pattern_for(name) for name in names}

    def may_match(self, text: str) -> bool:
        text = text.lower()
        return any(spelling.search(text) for spelling in self._spellings)

    def parse(self, line: str) -> Line | None:
        metrics: dict[str, float] = {}
        lower = line.lower()
        kinds: dict[str, dict[object, str]] = {}
        for name, pattern in self._patterns.items():
            is_of_validation = False  # which goes before any other value in the same line
            for found in pattern.finditer(lower):
                before = lower[max(0, found.start() - _CONTEXT) : found.start()]
                if _LONGER_NAME.search(before[-12:]) or (value := number(found[1])) is None:
                    continue
                before = _NOT_FINITE.sub("0", before)
                words = (_FIRST_WORD.search(before), _WORD_BEFORE.search(before[-32:]))
                splits = splits_in(before)
                kind = (*(word and word[0] for word in words), frozenset(splits), name in metrics)
                kinds.setdefault(name, {})[kind] = line[: found.end()][-80:].strip()
                if not is_of_validation:
                    metrics[name] = value * _FACTORS.get(found[2], 1)
                is_of_validation |= splits[-1:] == ["val"]
        score = self._score if self._score in metrics else None
        return Line(Row(metrics, _labels(lower)), line, kinds, score) if metrics else None


def _spelt(name: str) -> str:
    return f"{SEPARATOR}+".join(map(re.escape, normal(name).split("_")))


def _pattern_for(name: str) -> re.Pattern[str]:
    factor = r"(?: ?([kmgbt])(?:flops?)?\b)?" if name in ("parameters", "flops") else "()"
    value = rf"((?>{_DECIMAL_COMMA}|{NUMBER})){_ALONE}{factor}"
    return re.compile(_spelt(name) + _LINK + value)


def _labels(line: str) -> dict[str, float]:
    pairs = _LABEL.findall(line)[::-1]
    return labels_of({normal(word): float(text.replace(",", "")) for word, text in pairs})


class ByPattern:
    """Each named group is a metric, or the step, the epoch or the fold."""

    def __init__(self, pattern: re.Pattern[str], names: Sequence[str]) -> None:
        self._pattern = pattern
        self._names = {group_name(name): name for name in names}

    def may_match(self, text: str) -> bool:
        return any(map(self._pattern.search, text.replace("\r", "\n").split("\n")))

    def parse(self, line: str) -> Line | None:
        metrics: dict[str, float] = {}
        for found in self._pattern.finditer(line):
            for group, text in found.groupdict().items():
                if not text:
                    continue
                if found.end(group) == found.end():  # [0-9.]+ stops short of an exponent
                    text += "".join(_REST_OF_A_NUMBER.findall(line, found.end())[:1])
                if (value := number(text.rstrip(",;"))) is None:
                    raise Misconfigured(
                        f"the group {group} of metrics_from's pattern matched {text[:80]!r}, which "
                        f"is not a number, in the line {line.strip()[:200]!r}"
                    )
                metrics[self._names.get(normal(group), group)] = value
        labels = labels_of({name: metrics.pop(name) for name in LABELS if name in metrics})
        if "step" in labels:  # the user has said what the step is
            labels.pop("epoch", None)
        return Line(Row(metrics, labels), line, {}) if metrics else None


class Printed:
    """A line that is written over, as a progress bar's is, counts in its last state for each
    epoch: the states before it may be averages over part of the data."""

    def __init__(self, screen: Screen, parser: Parser, warn: Callable[[str], None]) -> None:
        self._screen, self._parser, self._ambiguity = screen, parser, Ambiguity(warn)
        self._state: Line | None = None  # of the line that is being written over
        self._last_shown: dict[str, float] = {}
        self._heading = ""  # the latest line without a metric, since one with a metric

    def read(self, is_last: bool) -> Iterator[Row]:
        for line in self.lines(is_last):
            self._ambiguity.note(line.kinds, line.score, self._heading[-_CONTEXT:])
            self._heading = ""
            yield line.row
        if is_last:
            self._ambiguity.finish()

    def lines(self, is_last: bool) -> Iterator[Line]:
        for text, is_the_end in self._screen.pieces(is_last, self._matters):
            if text.isspace() and not is_the_end:  # a bar is taken off the screen
                self._state = None
            if (line := self._parser.parse(text) if text else None) is None:
                self._heading = text if text.strip("-=* ") else self._heading
            else:
                if self._state is None and is_the_end and "%|" not in text:
                    yield line
                    continue
                label = "epoch" if "epoch" in line.row.labels or _BAR.search(text) else "step"
                if self._state and self._state.row.labels.get(label) != line.row.labels.get(label):
                    yield from self._settled()
                self._state = line
            if is_the_end and self._state is not None:
                yield from self._settled()

    def _matters(self, text: str) -> bool:
        if self._state is not None or self._parser.may_match(text):
            return True
        self._heading = text[-_CONTEXT:].rstrip("-=* \r\n").rpartition("\n")[2] or self._heading
        return False

    def _settled(self) -> Iterator[Line]:
        """A bar goes on showing a score until the next one is known."""
        state, self._state = self._state, None
        if state is not None and state.row.metrics != self._last_shown:
            self._last_shown = state.row.metrics
            yield state
