"""Moves a candidate of any other space to the nearest point of this one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torch_cmawm.space.labels import Option, Path, label, plain_form
from torch_cmawm.space.layout import Key
from torch_cmawm.space.specs import Gene, Options, Range, Repeat, Switch, holds_spec
from torch_cmawm.space.tree import Tree

_ABSENT = object()


class Match(NamedTuple):
    """How a value fits a part of the space."""

    genes: dict[int, Gene]  # by dimension, for those that the value decides
    agreements: int = 0  # the constants and parameters that fit as they are
    changes: int = 0  # those that differ, or that only one side has


def nearest(tree: Tree, candidate: Any) -> tuple[Key, int]:
    """The key of the nearest candidate, and how many of its genes come from `candidate`.

    A number is clipped to its range and rounded to its steps. A parameter that the space lacks
    is ignored, and one that the candidate lacks is put in the middle of its range or options.
    """
    layout, found = tree.layout, _match(tree, tree.root, (), plain_form(candidate)).genes
    middle = layout.from_unit_cube(np.full(len(layout), 0.5)).tolist()
    genes: list[Gene | None] = []
    for index, dimension in enumerate(layout.dimensions):
        gene = found.get(index, dimension.gene(middle[index]))
        genes.append(gene if dimension.is_active(genes) else None)
    return tuple(genes), sum(genes[index] is not None for index in found)


def _match(tree: Tree, node: Any, path: Path, value: Any) -> Match:
    if value is _ABSENT:
        return Match({}, changes=1)
    if isinstance(node, Range):
        return _number(tree, path, value)
    if isinstance(node, Options):
        return _option(tree, node, path, value)
    if isinstance(node, Repeat) and isinstance(value, list | tuple):
        items = [_match(tree, node.item, (*path, i), v) for i, v in enumerate(value[: node.high])]
        return _joined([_number(tree, path, len(value)), *items])
    if isinstance(node, Switch) and isinstance(value, Mapping):
        return _branch(tree, node, path, value)
    if type(node) is dict and isinstance(value, Mapping):
        parts = [
            _match(tree, item, (*path, name), value.get(plain_form(name), _ABSENT))
            for name, item in node.items()
        ]
        return _joined([*parts, Match({}, changes=len(value.keys() - map(plain_form, node)))])
    if isinstance(node, list | tuple) and holds_spec(node) and isinstance(value, list | tuple):
        pairs = enumerate(zip(node, value, strict=False))
        parts = [_match(tree, item, (*path, i), given) for i, (item, given) in pairs]
        return _joined([*parts, Match({}, changes=abs(len(node) - len(value)))])
    is_same = label(plain_form(node)) == label(value)
    return Match({}, int(is_same), int(not is_same))


def _number(tree: Tree, path: Path, value: Any) -> Match:
    spec = tree.leaves[path].spec
    assert isinstance(spec, Range)
    if not _is_number(value):
        return Match({}, changes=1)
    clipped = min(max(value, spec.low), spec.high)
    gene: Gene = float(clipped)
    if spec.step is not None:
        gene = min(round(spec.steps_to(clipped)), (spec.count or 1) - 1)
    is_same = spec.gene_of(value) is not None
    return Match(_gene(tree, path, gene), int(is_same), int(not is_same))


def _option(tree: Tree, node: Options, path: Path, value: Any) -> Match:
    """The same option; or the nearest number; or the option that has the most in common."""
    matches = [
        _match(tree, option, (*path, Option(index)), value)
        for index, option in enumerate(node.options)
    ]
    numbers = [i for i, option in enumerate(node.options) if _is_number(plain_form(option))]
    # The name of a class or a kind says more about an option than the parameters that it shares.
    index = min(
        range(len(matches)),
        key=lambda i: (
            matches[i].changes > 0,
            -_shared_constants(node.options[i], value),
            -matches[i].agreements,
            -len(matches[i].genes),
            matches[i].changes,
        ),
    )
    best = matches[index]
    if best.changes and not best.genes and numbers and _is_number(value):
        index = min(numbers, key=lambda i: abs(node.options[i] - value))
    elif best.changes and not best.agreements and not best.genes:
        return Match({}, changes=1)
    return _joined([best, Match(_gene(tree, path, index))])


def _branch(tree: Tree, node: Switch, path: Path, value: Mapping[Any, Any]) -> Match:
    """If the branch is gone, its parameters say nothing about those of another."""
    rest = {key: item for key, item in value.items() if key != "name"}
    for index, (name, branch) in enumerate(node.branches.items()):
        if label(plain_form(name)) == label(value.get("name", _ABSENT)):
            own = Match(_gene(tree, path, index), agreements=1)
            return _joined([own, _match(tree, branch, (*path, name), rest)])
    return Match({}, changes=1)


def _shared_constants(option: Any, value: Any) -> int:
    if type(option) is not dict or not isinstance(value, Mapping):
        return 0
    constants = plain_form({name: item for name, item in option.items() if not holds_spec(item)})
    return sum(label(item) == label(value.get(name, _ABSENT)) for name, item in constants.items())


def _gene(tree: Tree, path: Path, gene: Gene) -> dict[int, Gene]:
    dimension = tree.leaves[path].dimension
    return {} if dimension is None else {dimension: gene}


def _joined(parts: list[Match]) -> Match:
    genes = {dimension: gene for part in parts for dimension, gene in part.genes.items()}
    return Match(genes, sum(p.agreements for p in parts), sum(p.changes for p in parts))


def _is_number(value: Any) -> bool:
    return type(value) is int or (isinstance(value, float) and math.isfinite(value))
