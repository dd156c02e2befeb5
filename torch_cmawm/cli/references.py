"""Finds the `${dotted.path}`s of a config that name values in the same file."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

from torch_cmawm.cli.document import Document
from torch_cmawm.space.labels import Path as Place
from torch_cmawm.space.specs import Options, Repeat, Switch
from torch_cmawm.space.ties import REFERENCE, Tie, filled, parts_of, steps_into


def tied(document: Document, space: Any, root: Place, has_a_parser: bool) -> Any:
    """`space`, which stands at `root` of the file, with a `Tie` for each text that needs one."""
    outside = {k: v for k, v in document.content.items() if k in ("search", "objective")}

    def text(given: str, place: Place) -> Any:
        targets, constants = {}, {}
        for name in REFERENCE.findall(given):
            path = parts_of(name)
            if tuple(path[: len(root)]) == root and any(
                True for _ in _reach(space, path[len(root) :])
            ):
                targets[name] = path[len(root) :]
            elif found := list(_reach(outside, path)):
                constants[name] = found[0]
            elif not has_a_parser:
                document.warn(
                    place,
                    f"${{{name}}} names no value in this file, and stays as text; with "
                    "search.command, the project's own parser would get it",
                )
        rest = filled(given, constants) if constants else given
        return Tie(rest, targets) if targets else rest

    def walk(node: Any, place: Place) -> Any:
        if isinstance(node, dict):
            return {key: walk(item, (*place, key)) for key, item in node.items()}
        if isinstance(node, list):
            return [walk(item, (*place, index)) for index, item in enumerate(node)]
        if isinstance(node, Repeat):
            return Repeat(walk(node.item, (*place, "repeat")), node.low, node.high)
        if isinstance(node, Switch):
            return Switch(walk(node.branches, (*place, "switch")))
        if isinstance(node, Options):
            node = copy.copy(node)
            node.options = tuple(walk(list(node.options), (*place, type(node).__name__.lower())))
        return text(node, place) if isinstance(node, str) else node

    return walk(space, root)


def _reach(node: Any, parts: Sequence[str]) -> Iterator[Any]:
    """What the path leads to, in any candidate."""
    if not parts:
        yield node
    elif isinstance(node, Options):
        for option in node.options:
            yield from _reach(option, parts)
    elif isinstance(node, Switch):
        for name, branch in node.branches.items():
            yield from _reach({"name": name, **branch}, parts)
    elif isinstance(node, Repeat):
        yield from _reach([node.item] * node.high, parts)
    else:
        for child, rest in steps_into(node, parts):
            yield from _reach(child, rest)
