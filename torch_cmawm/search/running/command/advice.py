"""Where a command that reported nothing did put its score, and the line that would read it."""

import itertools
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.running.command.outputs import written_since
from torch_cmawm.search.running.command.reading import formats
from torch_cmawm.search.running.command.reading.ambiguity import SPLITS, splits_in
from torch_cmawm.search.running.command.reading.files import Names
from torch_cmawm.search.running.command.reading.printed import ByName, Printed
from torch_cmawm.search.running.command.reading.rows import NUMBER, group_name, normal
from torch_cmawm.search.running.command.reading.screen import Screen

_SUFFIXES = {".csv", ".tsv", ".json", ".jsonl", ".ndjson", ".txt"}
_LARGEST_FILE, _MOST_RECORDS, _LAST_BYTES = 2**25, 5000, 2**20
_LIKE_A_SCORE = re.compile(
    rf"(?<![\w/])((?:(?:{SPLITS})[_/ ])?[\w/]*(?:loss|acc|accuracy|error|score|auc|f1|return)"
    rf"(?:[_/](?:{SPLITS}))?)"
    rf"\b['\"]?[\s:='\"]+(?:{NUMBER})",
    re.IGNORECASE,
)


class Traces(NamedTuple):
    """Of one run of a command."""

    log: Path  # in the trial's directory
    start: int  # the byte at which its output begins
    began: int  # a file's time, in nanoseconds
    working_directory: Path


def where_the_score_is(score: str | None, traces: Traces) -> str | None:
    """A sentence, if the score or something like it was seen."""
    if score is not None:
        source = Printed(Screen(traces.log, traces.start), ByName([score]), lambda text: None)
        if (first := next(source.lines(is_last=True), None)) is not None:
            line = _shown(first.text)
            return f"The output has {score} in the line {line}. {_add('metrics_from: output')}"
        for file in _score_files(traces):
            if any(map(Names([score]).is_score, _keys(file, score))):
                line = f"metrics_from: {{file: {json.dumps(_pattern_for(file, traces))}}}"
                return f"The file {file} has {score}. {_add(line)}"
        if (shown := _with_its_words(score, traces)) is not None:
            return f"The output has the line {shown}. If that holds the score, {_by_pattern(score)}"
    if found := _like_a_score(score, traces):
        name, line = found
        return (
            f"The output has the line {line}. If {name} is the score, set monitor: {name} and "
            f"metrics_from: output. Or else {_by_pattern(score or name)}"
        )
    return None


def _by_pattern(score: str) -> str:
    pattern = f"metrics_from: {{pattern: 'TEXT (?P<{group_name(score)}>[0-9.e+-]+)'}}"
    return f"say what text stands before the number, with {pattern}"


def columns_of(file: Path, score: str) -> list[str]:
    """For a file that lacks the score."""
    names = dict.fromkeys("/".join(filter(None, key)) for key in _keys(file, None))
    return sorted(names, key=lambda name: normal(score).split("_")[-1] not in normal(name))[:12]


def _add(line: str) -> str:
    return f"To read it from there, set this in the search section:\n  {line}"


def _shown(line: str) -> str:
    return repr(line.strip()[-160:])


def _score_files(traces: Traces) -> Iterator[Path]:
    folder = traces.log.parent
    found = [*written_since(traces.began, folder)]
    found += written_since(traces.began, traces.working_directory, [folder.parent])
    return (file for file in found if file.suffix in _SUFFIXES or formats.is_events(file))


def _keys(file: Path, score: str | None) -> Iterator[formats.Key]:
    is_score = Names([score]).is_score if score else lambda key: bool(key and key[-1][:1].isalpha())
    with suppress(OSError, ImportError, Misconfigured):
        if formats.is_events(file):
            records = formats.Events(file).records()
        elif file.stat().st_size < _LARGEST_FILE:
            records = formats.records(file, True, is_score)
        else:
            return
        yield from (key for record in itertools.islice(records, _MOST_RECORDS) for key in record)


def _pattern_for(file: Path, traces: Traces) -> str:
    """A part with a number in it, such as a date or a version, will differ the next time."""
    folder = traces.log.parent
    is_own = file.is_relative_to(folder)
    parts = file.relative_to(folder if is_own else traces.working_directory).parts
    *folders, name = ("*" if re.search(r"\d", part) else part for part in parts)
    name = "*tfevents*" if formats.is_events(file) else name + file.suffix * (name == "*")
    return os.path.join(*["{directory}"] * is_own, *folders, name)


def _last_lines(traces: Traces) -> Iterator[str]:
    start = max(traces.start, traces.log.stat().st_size - _LAST_BYTES)
    return (line[-500:] for line, _ in Screen(traces.log, start).pieces(True, bool))


def _with_its_words(score: str, traces: Traces) -> str | None:
    """The last line that has the words of the score's name, and then a decimal number."""
    words = r"\W+".join(map(re.escape, normal(score).split("_")))
    pattern = re.compile(rf"(?<![\w/]){words}(?![\w/]).*\d\.\d", re.IGNORECASE)
    lines = [line for line in _last_lines(traces) if pattern.search(line)]
    return _shown(lines[-1]) if lines else None


def _like_a_score(score: str | None, traces: Traces) -> tuple[str, str] | None:
    """Of the last lines, the one whose metric is most like the score, with that metric."""
    wanted = {word[:3] for word in normal(score or "").split("_") if not splits_in(word)}
    best, found = (False, 0, False), None
    for line in _last_lines(traces):
        for name in _LIKE_A_SCORE.findall(line):
            words, splits = normal(name).split("_"), splits_in(name) or splits_in(line)
            is_alike = any(word[:3] in wanted for word in words)
            rank = (is_alike, 2 if "val" in splits else int("test" in splits), len(words) > 1)
            if rank >= best:
                best, found = rank, (name.replace(" ", "_"), _shown(line))
    return found
