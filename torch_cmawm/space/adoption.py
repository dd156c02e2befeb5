"""Finds the place, in a space that has changed, of a candidate of the space as it was."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from torch_cmawm.space.labels import Option, Path, label, path_name, plain_form
from torch_cmawm.space.layout import Key
from torch_cmawm.space.objects import fresh
from torch_cmawm.space.specs import Gene, Options, Range, Repeat, Switch, holds_spec
from torch_cmawm.space.ties import Tie
from torch_cmawm.space.tree import Tree

_SEARCHED = ("Float(", "Int(", "Choice(", "Ordinal(", "Repeat(", "Switch(")


class Adopted(NamedTuple):
    key: Key  # if it is outside: with genes beyond their ranges, and `None` for a dropped option
    params: Any  # with the declared objects, where the space still has them
    is_outside: bool


class Adopter:
    """Reads params as a store holds them. Raises `ValueError` where their meaning is unknown.

    `old` is the old space's description. Without it, nothing is refused.
    """

    def __init__(self, tree: Tree, old: Mapping[str, str] | None = None) -> None:
        self._tree, self._old = tree, old
        self._genes: list[Gene | None] = []
        self._misfits = 0

    def adopt(self, stored: Any) -> Adopted:
        self._genes, self._misfits = [None] * len(self._tree.layout), 0
        params = self._walk(self._tree.root, (), stored)
        key, is_outside = tuple(self._genes), self._misfits > 0
        if not is_outside:  # unless a value that is tied now was not so then
            now, then = plain_form(self._tree.candidate(key)), plain_form(params)
            is_outside = now != then and label(now) != label(then)
        return Adopted(key, params, is_outside)

    def _walk(self, node: Any, path: Path, value: Any) -> Any:
        if isinstance(node, Range):
            return self._number(path, value)
        if isinstance(node, Options):
            return self._option(node, path, value)
        if isinstance(node, Repeat) and isinstance(value, list | tuple):
            self._number(path, len(value))
            held = [self._walk(node.item, (*path, i), v) for i, v in enumerate(value[: node.high])]
            return [*held, *value[node.high :]]
        if isinstance(node, Switch) and isinstance(value, dict) and "name" in value:
            for index, name in enumerate(node.branches):
                if _alike(name, value["name"]):
                    self._set(path, index)
                    rest = {key: item for key, item in value.items() if key != "name"}
                    return {"name": name, **self._walk(node.branches[name], (*path, name), rest)}
            return self._misfit(value)
        if type(node) is dict and isinstance(value, dict):
            return self._mapping(node, path, value)
        is_nested = type(node) is list or (isinstance(node, tuple) and holds_spec(node))
        if is_nested and isinstance(value, list | tuple) and len(node) == len(value):
            pairs = enumerate(zip(node, value, strict=True))
            return type(value)(self._walk(item, (*path, i), given) for i, (item, given) in pairs)
        if isinstance(node, Tie):
            return value
        if _alike(node, value):
            return fresh(node)
        self._refuse_unless_searched(path, f"was {label(value)} and is now {label(node)}")
        return self._misfit(value)

    def _mapping(self, node: dict[Any, Any], path: Path, value: dict[Any, Any]) -> Any:
        stored = {plain_form(name): name for name in node}
        for name in stored.keys() ^ value.keys():
            change = "is new, so its value in earlier trials is unknown"
            change = change if name in stored else "is gone, so its value in new trials is unknown"
            self._refuse_unless_searched(path, change, name)
            return self._misfit(value)
        return {name: self._walk(node[name], (*path, name), value[s]) for s, name in stored.items()}

    def _number(self, path: Path, value: Any) -> Any:
        spec = self._tree.leaves[path].spec
        assert isinstance(spec, Range)
        if (gene := spec.gene_of(value)) is not None:
            self._set(path, gene)
            return spec.value_of(gene)
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if is_number and math.isfinite(value) and (float(value) > 0 or not spec.log):
            self._set(path, float(value if spec.step is None else spec.steps_to(float(value))))
        return self._misfit(value)

    def _option(self, node: Options, path: Path, value: Any) -> Any:
        """An option without ranges must be the same. One with ranges must have the same shape."""
        fits = []
        for index, option in enumerate(node.options):
            trying = Adopter(self._tree)
            genes, params, misfits = trying.try_option(option, (*path, Option(index)), value)
            if not misfits or any(gene is not None for gene in genes):
                inexact = label(plain_form(params)) != label(value)  # as 1 is for 1.0
                fits.append((misfits, inexact, index, genes, params))
        if not fits:
            return self._misfit(value)
        misfits, _, index, genes, params = min(fits, key=lambda fit: fit[:3])
        self._genes = [a if b is None else b for a, b in zip(self._genes, genes, strict=True)]
        self._misfits += misfits
        self._set(path, index)
        return params

    def try_option(self, option: Any, path: Path, value: Any) -> tuple[Key, Any, int]:
        self._genes = [None] * len(self._tree.layout)
        params = self._walk(option, path, value)
        return tuple(self._genes), params, self._misfits

    def _set(self, path: Path, gene: Gene) -> None:
        if (index := self._tree.leaves[path].dimension) is not None:
            self._genes[index] = gene

    def _misfit(self, value: Any) -> Any:
        self._misfits += 1
        return fresh(value)

    def _refuse_unless_searched(self, path: Path, change: str, *key: Any) -> None:
        """What was searched may have been narrowed. What was constant must have stayed so."""
        if self._old is None:
            return
        texts = [self._old.get(path_name(path[:n]), "") for n in range(len(path) + 1)]
        was_option = any(text.startswith(("Choice(", "Ordinal(")) for text in texts)
        if not was_option and (key or not texts[-1].startswith(_SEARCHED)):
            raise ValueError(f"{path_name((*path, *key))} {change}")


def _alike(declared: Any, stored: Any) -> bool:
    plain = plain_form(declared)
    numbers = {type(plain), type(stored)} <= {int, float}
    return bool(plain == stored) if numbers else label(plain) == label(stored)
