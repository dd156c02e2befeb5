"""The user's own objects in a space: which can be copied, which may change, which hide a range."""

import copy
import dataclasses
import enum
import functools
import gc
import inspect
import os
from collections import deque
from numbers import Number
from typing import Any

import numpy as np

from torch_cmawm.space.specs import Spec

_DEEPEST, _MOST_LOOKED_AT = 5, 20_000  # in one object, for a hidden range


def fresh(value: Any) -> Any:
    """New lists, dicts and sets round the very same items, so that a trial may edit them."""
    if isinstance(value, dict):
        copied = copy.copy(value)
        for key, item in value.items():
            if (new := fresh(item)) is not item:
                copied[key] = new
        return copied
    if type(value) is list:
        return [fresh(item) for item in value]
    if isinstance(value, tuple):
        items = [fresh(item) for item in value]
        return (
            value if all(a is b for a, b in zip(items, value, strict=True)) else like(value, items)
        )
    return copy.copy(value) if isinstance(value, list | set | bytearray | deque) else value


def like(sequence: Any, items: Any) -> Any:
    """A list, tuple or named tuple, as `sequence` is."""
    if hasattr(sequence, "_make"):
        return sequence._make(items)
    return list(items) if isinstance(sequence, list) else tuple(items)


def changeable(value: Any) -> Any:
    """An object in `value` that `fresh` does not copy, and that a trial can change; or `None`."""
    if isinstance(value, dict | list | tuple | set | deque):
        items = value.values() if isinstance(value, dict) else value
        return next((found for item in items if (found := changeable(item)) is not None), None)
    if _is_code(value) or isinstance(value, Spec | str | Number | enum.Enum | os.PathLike):
        return None
    if isinstance(value, functools.partial):
        return changeable([value.args, value.keywords])
    if isinstance(value, np.ndarray):
        return value if value.flags.writeable else None
    if dataclasses.is_dataclass(value) and _frozen(value):
        return None
    if hasattr(value, "named_parameters") and hasattr(value, "state_dict"):  # nn.ReLU() is safe
        return value if value.state_dict() else None
    has_state = getattr(value, "__dict__", None) or getattr(type(value), "__slots__", None)
    return value if has_state or hasattr(value, "requires_grad") else None


def _frozen(instance: Any) -> bool:
    return bool(instance.__dataclass_params__.frozen)


def hidden_range(value: Any) -> Spec | None:
    """A range inside an object that is not searched, such as a dataclass or a set."""
    level, budget = [value], _MOST_LOOKED_AT
    for _ in range(_DEEPEST):
        below: list[Any] = []
        for thing in level:
            if isinstance(thing, Spec):
                return thing
            if isinstance(thing, np.ndarray) and thing.dtype == object:
                below += thing.flat[:budget].tolist()
            elif not _is_code(thing):
                below += gc.get_referents(thing)
        level = below[:budget]
        budget -= len(level)
    return None


def _is_code(value: Any) -> bool:
    return inspect.isclass(value) or inspect.isroutine(value) or inspect.ismodule(value)
