"""The exceptions that pass between the packages of `search`."""

from collections.abc import Sequence


class Misconfigured(RuntimeError):
    """A mistake that would fail every trial, so that a search which has no result yet stops."""


class DifferentSearch(ValueError):
    """The objective would give scores that cannot be ranked with those that the search holds."""


class SearchExhausted(Exception):
    """Raised by `Search.ask` if every candidate has been tried, is running, or is infeasible.

    >>> from torch_cmawm import Search
    >>> search = Search({"only": 1})
    >>> search.tell(search.ask(), 0.5)
    >>> try:
    ...     search.ask()
    ... except SearchExhausted:
    ...     print("done")
    done
    """


def other_monitor(known: Sequence[str], given: str) -> DifferentSearch:
    return DifferentSearch(
        f"this search's trials were scored by {' and '.join(map(repr, known)) or 'another metric'}"
        f", and cannot be ranked with those of monitor={given!r}. Change it back, or use a new "
        "directory; start= can carry good candidates over"
    )
