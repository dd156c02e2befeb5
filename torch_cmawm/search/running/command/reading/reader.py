"""One run of a command, read from outside."""

from collections.abc import Mapping
from pathlib import Path

from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.messages import Failure
from torch_cmawm.search.running.command import advice
from torch_cmawm.search.running.command.advice import Traces
from torch_cmawm.search.running.command.reading.files import Files
from torch_cmawm.search.running.command.reading.following import Follower
from torch_cmawm.search.running.command.reading.printed import ByName, ByPattern, Printed
from torch_cmawm.search.running.command.reading.screen import Screen
from torch_cmawm.search.running.command.reading.sources import MetricsFrom
from torch_cmawm.search.running.execution import TrialFailed


class Reader:
    """To be made before the command starts: it leaves out what is there already."""

    def __init__(
        self,
        origin: MetricsFrom,
        attempt: Attempt,
        monitor: str | None,
        places: Mapping[str, str],
        traces: Traces,
    ) -> None:
        self._origin, self._attempt, self._traces = origin, attempt, traces
        self._score = origin.score(attempt.goal, monitor)
        names = list(dict.fromkeys([self._score, *attempt.goal.metrics]))
        self._source: Files | Printed
        if origin.file is not None:
            self._source = Files(origin.glob(places, traces.working_directory), names, attempt.warn)
        else:
            pattern = origin.pattern
            parser = ByName(names) if pattern is None else ByPattern(pattern, names)
            self._source = Printed(Screen(traces.log, traces.start), parser, attempt.warn)
        self._follower = Follower(attempt, self._source, self._score)
        self._reports = len(attempt.curve)

    def should_stop(self) -> bool:
        return self._read(is_last=False) and self._attempt.should_prune()

    def read_the_rest(self, has_succeeded: bool) -> None:
        """The last line of a command that failed may be cut short, but its curve is of use."""
        self._read(is_last=has_succeeded)

    def _read(self, is_last: bool) -> bool:
        if len(self._attempt.curve) != self._reports:
            raise Misconfigured(
                "the script reports to its trial by itself, so its scores would count twice; "
                "remove metrics_from"
            )
        has_news = self._follower.read(is_last)
        self._reports = len(self._attempt.curve)
        return has_news

    def check(self) -> None:
        """Raises if the command ended well, but a metric was not found."""
        traces, follower = self._traces, self._follower
        if not follower.has_a_score:
            text = f"the command reported nothing: {self._where_it_was_sought()}."
            if found := advice.where_the_score_is(self._score, traces):
                text += f" {found}"
            raise Misconfigured(f"{text}\nIts log is {traces.log}")
        if follower.missing and not self._attempt.is_pruned:
            cause = f"The metric {follower.missing[0]!r} is not in what metrics_from reads."
            raise TrialFailed(Failure.MISSING_METRIC, cause, f"Its log is {traces.log}")

    def _where_it_was_sought(self) -> str:
        if self._origin.pattern is not None:
            return "no line of its output matches metrics_from's pattern"
        if not isinstance(self._source, Files):
            return f"it printed no {self._score} followed by a number"
        if not (files := self._source.matches()):
            return f"no file matches {self._origin.file}"
        file = max(files, key=lambda file: Path.stat(file).st_mtime_ns)
        if file.stat().st_mtime_ns < self._traces.began:
            return f"{file} is from before the trial, which did not write to it"
        names = ", ".join(advice.columns_of(file, self._score)) or "no numbers that we can read"
        return f"it wrote no new row with {self._score} to {file}, which has {names}"
