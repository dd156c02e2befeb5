"""A model's sets and blocks as a search space, and a candidate to and from its counts."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from torch_cmawm import Choice, Int, Ordinal
from torch_cmawm.shrinking.costs import Counts
from torch_cmawm.shrinking.structure import Structure

_NAMES_SHOWN = 3


class Choices:
    """`sizes` are those that each set may have."""

    def __init__(self, structure: Structure, sizes: Sequence[Sequence[int]]) -> None:
        self._sizes = {each.name: own for each, own in zip(structure.sets, sizes, strict=True)}
        self._blocks = structure.blocks
        self._names = [*self._sizes, *self._blocks]

    def space(self) -> dict[str, Any]:
        widths = {
            name: Int(own[0], own[-1], step=own.step) if isinstance(own, range) else Ordinal(own)
            for name, own in self._sizes.items()
        }
        return widths | {name: Choice([True, False]) for name in self._blocks}

    def params(self, counts: Counts) -> dict[str, Any]:
        pairs = zip(self._names, counts.tolist(), strict=True)
        return {name: count if name in self._sizes else bool(count) for name, count in pairs}

    def counts(self, params: Any) -> Counts:
        """`params` may hold other values too, and hold the candidate at any depth."""
        if not isinstance(params, Mapping):
            raise TypeError(f"params must be a candidate, such as trial.params; got {params!r}")
        own = max(_dicts_in(params), key=lambda each: sum(name in each for name in self._names))
        if missing := [name for name in self._names if name not in own]:
            shown = ", ".join(missing[:_NAMES_SHOWN])
            raise ValueError(f"params lacks {len(missing)} of the names of this space: {shown}")
        for name, sizes in self._sizes.items():
            if not isinstance(own[name], Integral) or own[name] is True or own[name] not in sizes:
                allowed = f"from {sizes[0]} to {sizes[-1]} in steps of {sizes[1] - sizes[0]}"
                raise ValueError(f"params[{name!r}] must be {allowed}, got {own[name]!r}")
        for name in self._blocks:
            if own[name] not in (True, False):
                raise ValueError(f"params[{name!r}] must be True or False, got {own[name]!r}")
        return np.array([int(own[name]) for name in self._names])


def _dicts_in(value: Any) -> Iterator[Mapping[Any, Any]]:
    if isinstance(value, Mapping):
        yield value
        value = list(value.values())
    for each in value if isinstance(value, list | tuple) else ():
        yield from _dicts_in(each)
