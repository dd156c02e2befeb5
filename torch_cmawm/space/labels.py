"""Text for values and for places in a space that is the same in every process."""

import hashlib
import inspect
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

Path = tuple[Hashable, ...]
_LONGEST = 2000


@dataclass(frozen=True)
class Option:
    """In a path, one option of a `Choice`."""

    index: int

    def __repr__(self) -> str:
        return f"option {self.index}"


def label(value: Any) -> str:
    """Like `repr`, without what changes from run to run: addresses and the order of sets.

    Stored searches hold these labels, so the text for a given value must never change.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) is list:
        text = "[" + ", ".join(map(label, value)) + "]"
    elif type(value) is tuple:
        text = "(" + ", ".join(map(label, value)) + ("," if len(value) == 1 else "") + ")"
    elif isinstance(value, set | frozenset):
        text = "{" + ", ".join(sorted(map(label, value))) + "}"
    elif type(value) is dict:
        text = "{" + ", ".join(sorted(f"{label(k)}: {label(v)}" for k, v in value.items())) + "}"
    elif inspect.isclass(value) or inspect.isroutine(value):
        text = getattr(value, "__qualname__", value.__name__)
    elif isinstance(value, str):
        text = repr(value)
    elif type(value).__repr__ is object.__repr__:
        text = f"<{type(value).__qualname__}>"
    else:
        text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    if len(text) > _LONGEST:
        digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
        text = f"{text[:_LONGEST]}... ({digest})"
    return text


def plain_form(value: Any) -> Any:
    """As a store holds it: numbers, text and containers stay, and other objects become labels."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain_form, value))
    if isinstance(value, dict):
        return {plain_form(key): plain_form(item) for key, item in value.items()}
    return label(value)


def path_name(path: Path) -> str:
    """`("blocks", 0, "op")` as `blocks[0].op`."""
    parts = (f".{key}" if isinstance(key, str) else f"[{label(key)}]" for key in path)
    return "".join(parts).removeprefix(".") or "the space"
