"""The argument `metrics_from`."""

import glob
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.goal import Goal
from torch_cmawm.search.running.command.reading.formats import NEEDS_TENSORBOARD
from torch_cmawm.search.running.command.reading.rows import LABELS, group_name, normal

_FORMS = "'output', {pattern: REGEX} or {file: PATH}"
_PLACE = re.compile(r"\{(directory|seed)\}")


@dataclass(frozen=True)
class MetricsFrom:
    """With neither a `pattern` nor a `file`, it is the output, by the metrics' names."""

    pattern: re.Pattern[str] | None = None
    file: str | None = None

    @classmethod
    def read(cls, given: object) -> "MetricsFrom":
        if given == "output":
            return cls()
        if isinstance(given, Mapping) and len(given) == 1:
            if isinstance(pattern := given.get("pattern"), str | re.Pattern):
                return cls(pattern=_compiled(pattern))
            if isinstance(file := given.get("file"), str | os.PathLike) and os.fspath(file):
                return cls(file=_checked(os.fspath(file)))
        raise ValueError(f"metrics_from must be {_FORMS}, got {given!r}")

    def __str__(self) -> str:
        if self.pattern is not None:
            return repr({"pattern": self.pattern.pattern})
        return repr("output" if self.file is None else {"file": self.file})

    @property
    def _groups(self) -> list[str]:
        return [n for n in self.pattern.groupindex if n not in LABELS] if self.pattern else []

    @property
    def only_metric(self) -> str | None:
        return self._groups[0] if len(self._groups) == 1 else None

    def score(self, goal: Goal, monitor: str | None) -> str:
        """The metric that makes a row an evaluation."""
        if (name := goal.monitor(monitor) or self.only_metric) is None:
            raise Misconfigured("metrics_from needs monitor, the name of the metric to read")
        return goal.logged_score(name) or name

    def check(self, goal: Goal, monitor: str | None, workers: int) -> None:
        for name in (self.score(goal, monitor), *goal.metrics):
            group = group_name(name)
            if self.pattern is not None and group not in map(normal, self._groups):
                raise Misconfigured(
                    f"metrics_from's pattern has no group for {name}; write (?P<{group}>...)"
                )
        if workers > 1 and self.file is not None and not _PLACE.search(self.file):
            raise Misconfigured(
                f"trials that run at once would all read {self.file}; give the script "
                "{directory} as its output folder, and begin metrics_from's file with it"
            )

    def glob(self, places: Mapping[str, str], working_directory: Path) -> str:
        """Only the user's own `*` is a wildcard."""
        own = "*".join(map(glob.escape, os.path.expanduser(self.file or "").split("*")))
        filled = _PLACE.sub(lambda found: glob.escape(places[found[1]]), own)
        return os.path.join(glob.escape(str(working_directory)), filled)


def _compiled(given: "str | re.Pattern[str]") -> re.Pattern[str]:
    try:
        pattern = re.compile(given.removesuffix("\n") if isinstance(given, str) else given)
    except re.error as error:
        raise ValueError(f"metrics_from's pattern is not a regular expression: {error}") from None
    if not pattern.groupindex.keys() - LABELS.keys():
        raise ValueError(r"metrics_from's pattern needs a named group, like (?P<val_loss>\S+)")
    if re.search(r"(?<![\\^])\\n", pattern.pattern):
        raise ValueError(
            "metrics_from's pattern is matched with one line at a time: remove its \\n"
        )
    return pattern


def _checked(file: str) -> str:
    for name in re.findall(r"\{(\w+)\}", file):
        if name not in ("directory", "seed"):
            raise ValueError(f"metrics_from's file has {{{name}}}; it may hold {{directory}} and *")
    if "tfevents" in file and find_spec("tensorboard") is None:
        raise ValueError(NEEDS_TENSORBOARD)
    return file
