"""Rows from what a command prints: by the names of its metrics, or by the user's pattern."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.running.command.reading.rows import (
    LABELS,
    NUMBER,
    SEPARATOR,
    Row,
    labels_of,
    normal,
    number,
)
from torch_cmawm.search.running.command.reading.screen import Screen

SPLITS = "train|training|val|valid|validation|eval|evaluation|test|testing|dev"
# Words that make another name of the one that follows them: "best val loss" is not "val loss".
_QUALIFIER = re.compile(rf"\b(?:{SPLITS}|best|min|max|lowest|highest|target|previous) $", re.I)
_NOT_IN_A_NAME = r"(?<![\w@])(?<!\w[-/.])(?<!--)"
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
    rf"{_NOT_IN_A_NAME}({_WORDS})['\"]?[\s:=#\[('\"]*+(\d++(?:,\d{{3}})*+(?:\.\d+)?(?:e[-+]?\d+)?)",
    re.I,
)
_BAR = re.compile(r"%\s?\||\d/\d|[━█]|==")
_SPLIT = re.compile(rf"\b(?:{SPLITS})\b")
_FIRST_WORD, _WORD_BEFORE = re.compile(r"[a-z]{2,}"), re.compile(r"(?<![\w/])([a-z]+) $")
_CONTEXT = 200  # characters before a name that tell one kind of line from another


class Parser(Protocol):
    def may_match(self, text: str) -> bool:
        """A quick look at many lines."""

    def parse(self, line: str) -> Row | None: ...


class ByName:
    """Finds each name with a number after it. The first of `names` is the score."""

    def __init__(self, names: Sequence[str], warn: Callable[[str], None]) -> None:
        self._score, self._warn = names[0], warn
        self._keys = {max(normal(name).split("_"), key=len) for name in names}
        self._patterns = {name: _pattern_for(name) for name in names}
        self._kinds: dict[object, str] = {}  # of lines that hold the score, with an example

    def may_match(self, text: str) -> bool:
        text = text.casefold()
        return any(key in text for key in self._keys)

    def parse(self, line: str) -> Row | None:
        if not self.may_match(line):
            return None
        metrics = {}
        for name, pattern in self._patterns.items():
            for found in pattern.finditer(line):
                before = line[max(0, found.start() - _CONTEXT) : found.start()]
                if _QUALIFIER.search(before[-16:]) or (value := number(found[1])) is None:
                    continue
                if name == self._score:
                    self._note_the_kind(line, before.casefold(), found, name in metrics)
                metrics[name] = value * _FACTORS.get((found[2] or "").lower(), 1)
        return Row(metrics, printed_labels(line)) if metrics else None

    def _note_the_kind(self, line: str, before: str, found: re.Match[str], again: bool) -> None:
        """A name such as `loss` may stand in the lines of both training and validation."""
        if len(self._kinds) > 1:
            return
        words = (_FIRST_WORD.search(before), _WORD_BEFORE.search(before[-32:]))
        kind = (*(word and word[0] for word in words), frozenset(_SPLIT.findall(before)), again)
        self._kinds.setdefault(kind, line[max(0, found.end() - 80) : found.end()].strip())
        if len(self._kinds) > 1:
            first, second = self._kinds.values()
            self._warn(
                f"{self._score} is read from two kinds of line, {first!r} and {second!r}. If only "
                "one is the score, monitor a longer name, or use metrics_from: {pattern: ...}"
            )


def _pattern_for(name: str) -> re.Pattern[str]:
    spelt = f"{SEPARATOR}+".join(map(re.escape, normal(name).split("_")))
    factor = r"(?: ?([kmgbt])(?:flops?)?\b)?" if name in ("parameters", "flops") else "()"
    value = rf"((?>{_DECIMAL_COMMA}|{NUMBER})){_ALONE}{factor}"
    return re.compile(_NOT_IN_A_NAME + spelt + _LINK + value, re.I)


def printed_labels(line: str) -> dict[str, float]:
    pairs = _LABEL.findall(line)[::-1]
    return labels_of({normal(word): float(text.replace(",", "")) for word, text in pairs})


class ByPattern:
    """Each named group is a metric, or the step, the epoch or the fold."""

    def __init__(self, pattern: re.Pattern[str], names: Sequence[str]) -> None:
        self._pattern = pattern
        self._names = {normal(name): name for name in names}

    def may_match(self, text: str) -> bool:
        return True

    def parse(self, line: str) -> Row | None:
        metrics: dict[str, float] = {}
        for found in self._pattern.finditer(line):
            for group, text in found.groupdict().items():
                if not text:
                    continue
                if (value := number(text.rstrip(",;"))) is None:
                    raise Misconfigured(
                        f"the group {group} of metrics_from's pattern matched {text[:80]!r}, which "
                        f"is not a number, in the line {line.strip()[:200]!r}"
                    )
                metrics[self._names.get(normal(group), group)] = value
        labels = labels_of({name: metrics.pop(name) for name in LABELS if name in metrics})
        if "step" in labels:  # the user has said what the step is
            labels.pop("epoch", None)
        return Row(metrics, labels) if metrics else None


class Printed:
    """A line that is written over, as a progress bar's is, counts in its last state for each
    epoch: the states before it may be averages over part of the data."""

    def __init__(self, screen: Screen, parser: Parser) -> None:
        self._screen, self._parser = screen, parser
        self._state: Row | None = None  # of the line that is being written over
        self._last_shown: dict[str, float] = {}
        self.line = ""  # from which the latest row came

    def read(self, is_last: bool) -> Iterator[Row]:
        for text, ends_the_line in self._screen.pieces(is_last, self._matters):
            if text.isspace() and not ends_the_line:  # a bar is taken off the screen
                self._state = None
            row, state = self._parser.parse(text) if text else None, self._state
            if row is None:
                if ends_the_line:
                    yield from self._settled()
                continue
            is_a_bar = bool(_BAR.search(text)) and not (ends_the_line and state is None)
            label = "epoch" if is_a_bar or "epoch" in row.labels else "step"
            if state is not None and state.labels.get(label) != row.labels.get(label):
                yield from self._settled()
            self.line = text
            if ends_the_line and state is None and "%|" not in text:
                yield row
            else:
                self._state = row
                if ends_the_line:
                    yield from self._settled()

    def _matters(self, text: str) -> bool:
        return self._state is not None or self._parser.may_match(text)

    def _settled(self) -> Iterator[Row]:
        """A bar goes on showing a score until the next one is known."""
        state, self._state = self._state, None
        if state is not None and state.metrics != self._last_shown:
            self._last_shown = state.metrics
            yield state
