"""Walks over a nested space: to list its dimensions, and to turn keys to candidates and back."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch_cmawm.space.labels import Option, Path, label, path_name
from torch_cmawm.space.layout import Condition, Dimension, Key, Layout
from torch_cmawm.space.objects import changeable, fresh, hidden_range, like
from torch_cmawm.space.specs import (
    Choice,
    Gene,
    Int,
    Options,
    Range,
    Repeat,
    Spec,
    Switch,
    holds_spec,
    same,
)
from torch_cmawm.space.ties import Tie, resolved

MOST_PLACES = 100_000


class Leaf(NamedTuple):
    spec: Range | Options
    dimension: int | None  # `None` if it has only one value


class Tree:
    """A nested space and the `layout` of its dimensions.

    Stored keys follow the order of the dimensions, so that order must never change. It ignores
    the order in which a dict was written. `description` says what stands at each place.
    """

    def __init__(self, space: Any) -> None:
        if not isinstance(space, Mapping | list | tuple | Spec):
            raise TypeError(f"space must be a dict of ranges and constants, got {space!r}")
        self.description: dict[str, str] = {}
        self._dimensions: list[Dimension] = []
        self.leaves: dict[Path, Leaf] = {}
        self._places = 0
        self._has_ties = False
        self.cautions: list[str] = []  # about objects that all trials will share
        self.root = _copy(space)
        self._compile(self.root, (), None)
        self.layout = Layout(self._dimensions)

    def candidate(self, key: Key) -> Any:
        """New containers each time, so that a trial may edit them."""
        built = self._build(self.root, (), key)
        return resolved(built) if self._has_ties else built

    def key(self, candidate: Any) -> Key:
        genes: list[Gene | None] = [None] * len(self.layout)
        self._read(self.root, (), candidate, genes)
        return tuple(genes)

    def _compile(self, node: Any, path: Path, condition: Condition | None) -> None:
        self._places += 1
        if self._places > MOST_PLACES:
            raise ValueError(f"space has more than {MOST_PLACES} values, at {path_name(path)}")
        if isinstance(node, Range):
            self._add(node, path, condition, repr(node))
        elif isinstance(node, Options):
            parent = self._add(node, path, condition, repr(node))
            for index, option in enumerate(node.options):
                inner = condition if parent is None else Condition(parent, index, index)
                if holds_spec(option):
                    self._compile(option, (*path, Option(index)), inner)
                else:
                    self._inspect(option, path)
        elif isinstance(node, Repeat):
            text = f"Repeat(..., {node.low}, {node.high})"
            parent = self._add(Int(node.low, node.high), path, condition, text)
            for index in range(node.high):
                inner = condition
                if parent is not None and index >= node.low:
                    inner = Condition(parent, index + 1 - node.low, math.inf)
                self._compile(node.item, (*path, index), inner)
        elif isinstance(node, Switch):
            names = list(node.branches)
            parent = self._add(Choice(names), path, condition, f"Switch({label(names)})")
            for index, name in enumerate(names):
                inner = condition if parent is None else Condition(parent, index, index)
                self._compile(node.branches[name], (*path, name), inner)
        elif type(node) is dict:
            for name in sorted(node, key=label):
                self._inspect(name, path)
                self._compile(node[name], (*path, name), condition)
        elif _is_sequence(node):
            for index, item in enumerate(node):
                self._compile(item, (*path, index), condition)
        else:
            self._describe(path, label(node))
            self._inspect(node, path)

    def _inspect(self, constant: Any, path: Path) -> None:
        if constant is None or type(constant) in (bool, int, float, str):
            return
        where = path_name(path)
        if (spec := hidden_range(constant)) is not None:
            raise TypeError(
                f"{where} holds {spec!r} inside a {type(constant).__name__}, where it would not "
                "be searched; put it in a dict or list, and build the object from the params"
            )
        self._has_ties |= _holds_tie(constant)
        shared = changeable(constant)
        if shared is not None and not any(text.startswith(f"{where}:") for text in self.cautions):
            self.cautions.append(
                f"{where}: trials share the very same {type(shared).__name__}, so what one "
                "changes in it reaches the next; search its class or arguments instead, and "
                "build it in each trial"
            )

    def _add(
        self, spec: Range | Options, path: Path, condition: Condition | None, text: str
    ) -> int | None:
        """Records a parameter, and returns its dimension unless it has only one value."""
        index = None if spec.count == 1 else len(self._dimensions)
        if index is not None:
            self._dimensions.append(Dimension(spec, condition))
        self.leaves[path] = Leaf(spec, index)
        self._describe(path, text)
        return index

    def _describe(self, path: Path, text: str) -> None:
        name = path_name(path)
        while name in self.description:  # the key "a.b" beside a nested a, b
            name += "'"
        self.description[name] = text

    def _build(self, node: Any, path: Path, key: Key) -> Any:
        if isinstance(node, Spec):
            spec, index = self.leaves[path]
            gene = None if index is None else key[index]
            value = spec.value_of(0 if gene is None else gene)
            if isinstance(node, Repeat):
                return [self._build(node.item, (*path, i), key) for i in range(value)]
            if isinstance(node, Switch):
                return {"name": value, **self._build(node.branches[value], (*path, value), key)}
            if isinstance(node, Choice) and holds_spec(value):
                return self._build(value, (*path, Option(int(gene or 0))), key)
            return fresh(value)
        if type(node) is dict:
            return {name: self._build(item, (*path, name), key) for name, item in node.items()}
        if _is_sequence(node):
            return like(node, (self._build(item, (*path, i), key) for i, item in enumerate(node)))
        return fresh(node)

    def _read(self, node: Any, path: Path, value: Any, genes: list[Gene | None]) -> None:
        where = path_name(path)
        if isinstance(node, Choice) and holds_spec(node.options):
            self._read_option(node, path, value, genes)
        elif isinstance(node, Range | Options):
            self._read_leaf(path, value, genes, f"{where}={value!r} is not in {node!r}")
        elif isinstance(node, Repeat):
            length = len(value) if isinstance(value, list | tuple) else None
            wanted = f"a list of {node.low} to {node.high} items"
            self._read_leaf(path, length, genes, f"{where} must be {wanted}, got {value!r}")
            for index, item in enumerate(value):
                self._read(node.item, (*path, index), item, genes)
        elif isinstance(node, Switch):
            wanted = f"a dict whose 'name' is one of {list(node.branches)!r}"
            name = value.get("name", node) if isinstance(value, Mapping) else node
            name = self._read_leaf(path, name, genes, f"{where} must be {wanted}, got {value!r}")
            rest = {key: item for key, item in value.items() if key != "name"}
            self._read(node.branches[name], (*path, name), rest, genes)
        elif type(node) is dict:
            self._read_dict(node, path, value, genes)
        elif _is_sequence(node):
            if not isinstance(value, list | tuple) or len(value) != len(node):
                raise ValueError(f"{where} must be a list of {len(node)} items, got {value!r}")
            for index, (item, given) in enumerate(zip(node, value, strict=True)):
                self._read(item, (*path, index), given, genes)
        elif not isinstance(node, Tie) and not same(node, value) and label(node) != label(value):
            raise ValueError(f"{where}={value!r} differs from the constant {node!r}")

    def _read_option(self, node: Choice, path: Path, value: Any, genes: list[Gene | None]) -> None:
        for index, option in enumerate(node.options):
            tried = list(genes)
            try:
                self._read(option, (*path, Option(index)), value, tried)
            except ValueError:
                continue
            genes[:] = tried
            if (dimension := self.leaves[path].dimension) is not None:
                genes[dimension] = index
            return
        raise ValueError(f"{path_name(path)}={value!r} is not in {node!r}")

    def _read_dict(
        self, node: dict[Any, Any], path: Path, value: Any, genes: list[Gene | None]
    ) -> None:
        if not isinstance(value, Mapping):
            raise ValueError(f"{path_name(path)} must be a dict, got {value!r}")
        for name in value:
            if name not in node:
                where = path_name((*path, name))
                raise ValueError(f"{where} is not in the space, which has {list(node)!r} there")
        for name, item in node.items():
            if name in value:
                self._read(item, (*path, name), value[name], genes)
            elif holds_spec(item):
                raise ValueError(f"{path_name((*path, name))} is missing; it takes {item!r}")

    def _read_leaf(self, path: Path, value: Any, genes: list[Gene | None], complaint: str) -> Any:
        spec, index = self.leaves[path]
        gene = spec.gene_of(value)
        if gene is None:
            raise ValueError(complaint)
        if index is not None:
            genes[index] = gene
        return spec.value_of(gene)


def _is_sequence(node: Any) -> bool:
    return type(node) is list or (isinstance(node, tuple) and holds_spec(node))


def _holds_tie(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_tie, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Tie)


def _copy(node: Any) -> Any:
    """The containers as plain copies, so that later edits by the caller change nothing here."""
    if isinstance(node, Repeat):
        return Repeat(_copy(node.item), node.low, node.high)
    if isinstance(node, Options):
        node = copy.copy(node)
        node.options = tuple(map(_copy, node.options))
        return node
    if isinstance(node, Switch):
        return Switch(_copy(node.branches))
    if type(node) is dict or (isinstance(node, Mapping) and holds_spec(node)):
        return {name: _copy(item) for name, item in node.items()}
    if type(node) is list or (isinstance(node, list | tuple) and holds_spec(node)):
        return like(node, map(_copy, node))
    return node
