"""Values that follow others of the same candidate: `${dotted.path}` in a config."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch_cmawm.space.objects import fresh

REFERENCE = re.compile(r"(?<!\\)\$\{\s*([^${}]*?)\s*\}")


@dataclass(frozen=True, repr=False)
class Tie:
    """Text, of which the references in `targets` are filled in. Any others stay as they are."""

    text: str
    targets: Mapping[str, Sequence[str]]  # what is between the braces, and the path that it names

    def __repr__(self) -> str:
        return repr(self.text)


def parts_of(dotted: str) -> list[str]:
    return dotted.replace("[", ".").replace("]", "").split(".")


def steps_into(node: Any, parts: Sequence[str]) -> Iterator[tuple[Any, Sequence[str]]]:
    """Each child that the path may lead to, with the rest of the path. A key may hold dots."""
    if isinstance(node, dict | list | tuple):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            own = str(key).split(".")
            if list(parts[: len(own)]) == own:
                yield child, parts[len(own) :]


def filled(text: str, values: Mapping[str, Any]) -> Any:
    """A reference that stands alone is its value, whatever the type."""
    if (whole := REFERENCE.fullmatch(text)) and whole[1] in values:
        return fresh(values[whole[1]])

    def as_text(found: re.Match[str]) -> str:
        value = values.get(found[1], found[0])
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return REFERENCE.sub(as_text, text)


def resolved(candidate: Any) -> Any:
    def settle(node: Any, trail: tuple[Tie, ...]) -> Any:
        if type(node) is dict:
            return {key: settle(item, trail) for key, item in node.items()}
        if type(node) is list:
            return [settle(item, trail) for item in node]
        if not isinstance(node, Tie):
            return node
        if any(node is earlier for earlier in trail):
            raise ValueError(f"{node.text} leads back to itself")
        values = {}
        for name, path in node.targets.items():
            if not (found := list(find(candidate, path))):
                raise ValueError(
                    f"${{{name}}} names a value that some candidates lack; tie it only from "
                    "within the same option"
                )
            values[name] = settle(found[0], (*trail, node))
        return filled(node.text, values)

    return settle(candidate, ())


def find(node: Any, parts: Sequence[str]) -> Iterator[Any]:
    if not parts:
        yield node
    else:
        for child, rest in steps_into(node, parts):
            yield from find(child, rest)
