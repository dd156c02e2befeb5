"""Each parameter as an axis, with the scale and the ends that the space gave it."""

import ast
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torch_cmawm.cli.columns import columns
from torch_cmawm.search.stored import StoredSearch
from torch_cmawm.space.labels import path_name
from torch_cmawm.space.specs import Float, Int

_NEAR = 0.02  # of a continuous range, counts as on its bound


class Span(NamedTuple):
    low: float
    high: float
    is_log: bool
    is_continuous: bool

    def position(self, value: Any) -> Any:
        """From 0 to 1."""
        scale: Any = np.log if self.is_log else np.asarray
        return (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))


@dataclass(frozen=True)
class Axis:
    name: str
    cells: list[Any]  # by trial; `None` where it was inactive
    declared: list[Span]  # several, if branches use the same name

    @cached_property
    def values(self) -> list[Any]:
        """The distinct ones, in order."""
        present = {cell for cell in self.cells if cell is not None}
        return sorted(present, key=lambda v: (0, v, "") if _is_number(v) else (1, 0, str(v)))

    @cached_property
    def span(self) -> Span | None:
        """`None` for options that are not all numbers."""
        if not all(map(_is_number, self.values)):
            return None
        ends = [
            *self.values[:: max(len(self.values) - 1, 1)],
            *(e for s in self.declared for e in s[:2]),
        ]
        is_log = bool(self.declared) and all(s.is_log for s in self.declared) and min(ends) > 0
        is_continuous = any(s.is_continuous for s in self.declared)
        return Span(min(ends), max(ends), is_log, is_continuous) if min(ends) < max(ends) else None

    def bound_of(self, number: int) -> str | None:
        """The end of its range on which a trial lies, as "lower" or "upper"."""
        value, sides = self.cells[number], set[str | None]()
        for span in self.declared if _is_number(value) else ():
            if span.low <= value <= span.high:
                position, near = span.position(value), _NEAR * span.is_continuous + 1e-12
                sides.add(
                    "lower" if position <= near else "upper" if position >= 1 - near else None
                )
        return sides.pop() if len(sides) == 1 else None


def axes_of(search: StoredSearch) -> list[Axis]:
    declared: dict[str, list[Span]] = {}
    for name, span in _spans(search.space):
        declared.setdefault(name, []).append(span)
    return [Axis(n, cells, declared.get(n, [])) for n, cells in columns(search.trials).items()]


def _spans(space: Mapping[str, str]) -> Iterator[tuple[str, Span]]:
    """Read from the text that every format stores, and named as columns are."""
    branches = []
    for place, text in space.items():
        if text.startswith("Switch("):
            with suppress(ValueError, SyntaxError):
                names = ast.literal_eval(text[7:-1])
                branches += [(place, place + path_name(("_", name))[1:]) for name in names]
    for place, text in space.items():
        for switch, branch in sorted(branches, key=lambda pair: -len(pair[1])):
            place = switch + place[len(branch) :] if place.startswith(f"{branch}.") else place
        name = re.sub(r"\[option \d+\]|\.init_args(?=\.)", "", place).rstrip("'")
        with suppress(ValueError, SyntaxError, TypeError, AttributeError, IndexError):
            if (span := _span(text)) and span.low < span.high:
                yield (f"len({name})" if text.startswith("Repeat(") else name), span


def _span(text: str) -> Span | None:
    kind = text.partition("(")[0]
    if kind not in ("Float", "Int", "Repeat", "Ordinal"):
        return None
    call: Any = ast.parse(text, mode="eval").body
    given = [ast.literal_eval(each) for each in call.args]
    if kind == "Repeat":
        return Span(given[1], given[2], False, False)
    if kind == "Ordinal":
        options = sorted(given[0])
        if len(options) < 3 or not all(map(_is_number, options)):
            return None
        # Options such as 16, 32, 64 are evenly spaced on a logarithmic axis.
        unevenness = [
            np.std(np.diff(each) / np.ptp(each))
            for each in (np.log(np.abs(options) + 1e-300), options)
        ]
        return Span(
            options[0], options[-1], options[0] > 0 and unevenness[0] < unevenness[1], False
        )
    details = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    spec = (Float if kind == "Float" else Int)(*given, **details)
    top = spec.high if spec.count is None else spec.value_of(spec.count - 1)
    return Span(spec.low, top, spec.log, (spec.count or math.inf) > 1 / _NEAR)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
