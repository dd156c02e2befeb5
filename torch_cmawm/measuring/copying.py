"""Copies of objects that `copy.deepcopy` refuses, and the walk through an object's parts."""

import copy
import functools
import logging
import math
import types
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

T = TypeVar("T")

_ATOMS = (str, bytes, int, float, complex, type(None), type, types.ModuleType, logging.Logger)
_CONTAINERS = (list, tuple, set, frozenset, deque)
_BULK_ITEMS = 1000  # a container or an array of more is taken for data, which is only read


def attributes_of(thing: object) -> dict[str, Any]:
    """Those in its `__dict__` and in its slots."""
    found = dict(getattr(thing, "__dict__", {}))
    for base in type(thing).__mro__:
        if "__slots__" in vars(base):
            for name, slot in vars(base).items():
                if isinstance(slot, types.MemberDescriptorType) and hasattr(thing, name):
                    found[name] = getattr(thing, name)
    return found


def _parts_of(thing: object) -> list[Any]:
    if isinstance(thing, Tensor | types.FunctionType):
        return []
    if isinstance(thing, types.MethodType):
        return [thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    items = dict.values(thing) if isinstance(thing, dict) else ()
    return [*(thing if isinstance(thing, _CONTAINERS) else items), *attributes_of(thing).values()]


def walk(root: object, stops_at: Callable[[object], bool] = lambda thing: False) -> Iterator[Any]:
    """`root` and all that it holds, each once, depth first and in order."""
    seen: dict[int, object] = {}
    waiting = [root]
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, _ATOMS) or id(thing) in seen:
            continue
        seen[id(thing)] = thing
        yield thing
        if not stops_at(thing):
            waiting += reversed(_parts_of(thing))


def tensors_in(thing: object) -> list[Tensor]:
    return [each for each in walk(thing) if isinstance(each, Tensor)]


def is_bulk_data(thing: object) -> bool:
    """Whether it is a large array, table or container, such as a data set holds."""
    if isinstance(thing, Tensor | np.ndarray):
        is_unbuilt = isinstance(thing, Tensor) and is_lazy(thing)
        return not is_unbuilt and math.prod(thing.shape) > _BULK_ITEMS
    if isinstance(thing, (*_CONTAINERS, dict)):
        return len(thing) > _BULK_ITEMS
    return hasattr(type(thing), "shape") and hasattr(type(thing), "columns")


def owns_a_resource(thing: object) -> bool:
    """Whether it has a finaliser. That of a copy would close the original's file or lock."""
    return hasattr(type(thing), "__del__") and not isinstance(thing, Iterator | nn.Module | Tensor)


class _Withheld:
    """Stands in for an iterator that cannot be copied, so that the real one is not advanced."""

    def __init__(self, iterator: object) -> None:
        self._kind = type(iterator).__name__

    def __iter__(self) -> "_Withheld":
        return self

    def __next__(self) -> NoReturn:
        raise RuntimeError(f"running it would advance a {self._kind} that cannot be copied")


def copied(
    root: T,
    shares: Callable[[object], bool] = lambda thing: False,
    replacing: Mapping[int, object] | None = None,
    is_passing: bool = True,
) -> T:
    """A deep copy in which only what cannot be copied safely, such as a lock, stays shared.

    Args:
        root: What to copy.
        shares: Says which parts to share in any case.
        replacing: For the `id` of a part, what takes its place.
        is_passing: Whether the copy is dropped while the original is in use. It then shares
            whatever owns a resource.
    """

    def is_shared(thing: object) -> bool:
        return (is_passing and owns_a_resource(thing)) or (thing is not root and shares(thing))

    memo: dict[int, Any] = dict(replacing or {})
    parts = list(walk(root, lambda thing: id(thing) in memo or is_shared(thing)))
    for thing in parts:
        if id(thing) in memo:
            continue
        if is_shared(thing):
            memo[id(thing)] = thing
        elif isinstance(thing, nn.UninitializedBuffer):
            kind: Any = type(thing)  # it has no `__deepcopy__` that works
            memo[id(thing)] = kind(device=thing.data.device, dtype=thing.data.dtype)
        elif isinstance(thing, Tensor) and not thing.is_leaf:  # as `weight_norm` leaves behind
            memo[id(thing)] = thing.detach().clone()
    try:
        return copy.deepcopy(root, dict(memo))
    except Exception:
        for thing in reversed(parts):  # each part before its holder
            if id(thing) not in memo:
                _copy_part(thing, memo)
        return memo[id(root)]


def _copy_part(thing: Any, memo: dict[int, Any]) -> None:
    known = len(memo)
    try:
        memo[id(thing)] = copy.deepcopy(thing, memo)
        return
    except Exception:
        for key in list(memo)[known:]:  # half-made copies
            if key != id(memo):
                del memo[key]
    if isinstance(thing, Iterator):
        memo[id(thing)] = _Withheld(thing)
    elif isinstance(thing, Tensor):
        memo[id(thing)] = thing.detach().clone()
    elif isinstance(thing, nn.Module) and not isinstance(thing, torch.jit.ScriptModule):
        memo[id(thing)] = twin = object.__new__(type(thing))  # past a `__deepcopy__` that refuses
        for name, part in vars(thing).items():
            if id(part) not in memo:
                _copy_part(part, memo)
            vars(twin)[name] = memo[id(part)]
    else:
        memo[id(thing)] = thing
