"""What an object holds at one moment, so that later changes can be named, undone or made again.

It goes by what can be reached, and not by a list of classes, so it sees state that no `state_dict`
declares. It cannot see global variables, class attributes or the inside of a C extension.
"""

import functools
import io
import json
import random
import sys
import types
import zlib
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torch_cmawm.measuring.copying import attributes_of
from torch_cmawm.measuring.internals import gradient_hooks

SCALARS = (type(None), bool, int, float, str, bytes)
ABSENT = object()  # the value of a field that does not exist
_MOST_ITEMS, _SAMPLED_ITEMS = 2000, 16  # of a container with more items, only a few are entered
_SAMPLED_ELEMENTS = 1024
_MOST_SUMMED, _MOST_COPIED = 2**27, 2**28  # bytes: of one array, and of all arrays together
_OPEN_TYPES = (types.SimpleNamespace, Namespace, types.CellType, dict, list, set, deque)
_STREAMS = (torch.Generator, np.random.RandomState, np.random.Generator, random.Random)


def checksum(array: Tensor | np.ndarray) -> int:
    """Of evenly spaced elements, which shows a new order, and of the sum of all bytes."""
    try:
        if isinstance(array, Tensor):
            flat = array.detach().reshape(-1)
            rows = flat.view(torch.uint8).view(len(flat), flat.element_size())
            words = flat.view(torch.int16 if flat.element_size() > 1 else torch.uint8)
            total = int(words.sum(dtype=torch.int32)) if flat.nbytes <= _MOST_SUMMED else 0
            sample = rows[:: len(flat) // _SAMPLED_ELEMENTS + 1].cpu().numpy().tobytes()
        elif array.dtype.hasobject:
            total, sample = 0, b""
        else:
            total = zlib.crc32(array.tobytes()) if array.nbytes <= _MOST_SUMMED else 0
            sample = array.flat[:: array.size // _SAMPLED_ELEMENTS + 1].tobytes()
    except (RuntimeError, TypeError, ValueError):  # lazy, sparse, sharded or without storage
        return 0
    return zlib.crc32(sample + f"{total} {tuple(array.shape)}".encode())


class Part:
    """One mutable aspect of one object, as fields. This base is for its attributes."""

    def __init__(self, thing: Any, place: str, owner: object, is_sampled: bool) -> None:
        self.thing, self.place = thing, place
        self.owner = owner  # the nearest object on the way here that is no plain container
        self.is_sampled = is_sampled  # whether it stands for others, which were not looked at
        self.saved = self.read()

    def read(self) -> dict[str, Any]:
        if isinstance(self.thing, types.CellType):
            with suppress(ValueError):  # it is empty
                return {"cell_contents": self.thing.cell_contents}
        return attributes_of(self.thing)

    def content(self, field: str) -> object:
        """What `write` takes to make the field as it is now."""
        return self.read().get(field, ABSENT)

    def earlier_content(self, field: str) -> object:
        """Likewise, to make it as it was. Raises `LookupError` if that was not kept."""
        return self.saved.get(field, ABSENT)

    def write(self, field: str, content: Any) -> None:
        attributes = getattr(self.thing, "__dict__", None)
        if attributes is not None and not hasattr(getattr(type(self.thing), field, 0), "__set__"):
            attributes.pop(field, None) if content is ABSENT else attributes.update(
                {field: content}
            )
        elif content is ABSENT:
            object.__delattr__(self.thing, field)
        else:
            object.__setattr__(self.thing, field, content)


class Row(list[object]):
    """The items of a container, which are compared one by one."""


class Items(Part):
    """Of a list, deque or set; or a dict's keys, followed by its values."""

    def read(self) -> dict[str, Any]:
        values = dict.values(self.thing) if isinstance(self.thing, dict) else ()
        return {"": Row([*self.thing, *values])}

    def write(self, field: str, content: Any) -> None:
        self.thing.clear()
        if isinstance(self.thing, dict):
            for key, value in zip(content, content[len(content) // 2 :], strict=False):
                self.thing[key] = value
        else:
            (self.thing.update if isinstance(self.thing, set) else self.thing.extend)(content)


class Elements(Part):
    """Of a tensor or an array."""

    copy: Tensor | np.ndarray | None = None

    def read(self) -> dict[str, Any]:
        fields: dict[str, Any] = {"": checksum(self.thing)}
        if isinstance(self.thing, Tensor) and self.thing.is_leaf:
            fields |= {"requires_grad": self.thing.requires_grad, "grad": self.thing.grad}
            fields["hooks"] = Row(gradient_hooks(self.thing))
        return fields

    def content(self, field: str) -> object:
        if field:
            return self.read()[field]
        return self.thing.detach() if isinstance(self.thing, Tensor) else self.thing.view()

    def size(self) -> int:
        return int(self.thing.nbytes)

    def earlier_content(self, field: str) -> object:
        if field == "hooks" or (not field and self.copy is None):
            raise LookupError(self.place)
        return self.saved[field] if field else self.copy

    def write(self, field: str, content: Any) -> None:
        if field:
            setattr(self.thing, field, content)
        elif isinstance(self.thing, np.ndarray):
            self.thing[...] = content
        elif (self.thing.shape, self.thing.dtype) == (content.shape, content.dtype):
            self.thing.data.copy_(content)
        else:
            self.thing.data = content.to(self.thing.device, copy=True)


class Table(Elements):
    """Of a pandas `DataFrame` or `Series`, whose columns lie inside a C extension."""

    def read(self) -> dict[str, Any]:
        rows = self.thing.iloc[:: len(self.thing) // _SAMPLED_ELEMENTS + 1]
        try:
            hashes = sys.modules["pandas"].util.hash_pandas_object(rows).to_numpy()
        except (TypeError, ValueError):  # its cells hold lists or arrays, or it has no columns
            hashes = np.frombuffer(rows.to_csv().encode(errors="replace"), np.uint8)
        outline = self.thing.shape, list(map(str, getattr(rows, "columns", ())))
        return {"": zlib.crc32(ascii(outline).encode(), checksum(hashes)) or 1}

    def content(self, field: str) -> object:
        return self.thing.copy()

    def size(self) -> int:
        return int(np.sum(self.thing.memory_usage()))

    def write(self, field: str, content: Any) -> None:
        self.thing.__init__(content.copy())  # no other public call replaces all of it in place


class Stream(Part):
    """A random generator's state, as JSON."""

    def read(self) -> dict[str, Any]:
        thing = self.thing
        state: object
        if isinstance(thing, np.random.Generator):
            state = thing.bit_generator.state
        else:
            state = thing.getstate() if isinstance(thing, random.Random) else thing.get_state()
        return {"": json.dumps(state, default=lambda array: array.tolist())}

    def write(self, field: str, content: Any) -> None:
        thing, state = self.thing, json.loads(content)
        if isinstance(thing, np.random.Generator):
            thing.bit_generator.state = state
        elif isinstance(thing, random.Random):
            thing.setstate((state[0], tuple(state[1]), state[2]))
        elif isinstance(thing, torch.Generator):
            thing.set_state(torch.tensor(state, dtype=torch.uint8, device="cpu"))
        else:
            thing.set_state(tuple(state) if isinstance(state, list) else state)


class Change(NamedTuple):
    part: Part
    field: str
    after: object

    @property
    def place(self) -> str:
        return f"{self.part.place}.{self.field}" if self.field else self.part.place

    @property
    def still_holds(self) -> bool:
        return _same(self.part.read().get(self.field, ABSENT), self.after)

    def undo(self) -> bool:
        """Returns whether that could be done in full."""
        try:
            self.part.write(self.field, self.part.earlier_content(self.field))
        except LookupError:
            return False
        return not self.part.is_sampled


class Snapshot:
    """Args:
    roots: The objects, by the names with which their places begin.
    ignores: Says which objects to pass over, wherever they are held.
    keeps_arrays: Whether to copy tensors and arrays, so that writes into them can be undone.
    """

    def __init__(
        self,
        roots: Mapping[str, object],
        ignores: Callable[[object], bool] = lambda thing: False,
        keeps_arrays: bool = False,
    ) -> None:
        self._ignores = ignores
        self.parts: list[Part] = []
        self.objects: dict[str, object] = {}  # all that were reached, by their place
        self.iterators: list[str] = []  # the places of those whose position cannot be read
        seen: set[int] = set()
        waiting = deque((name, root, root, False) for name, root in roots.items())
        while waiting:  # breadth first, so that each object gets its shortest name
            place, thing, owner, is_sampled = waiting.popleft()
            if type(thing) in SCALARS or id(thing) in seen or ignores(thing):
                continue
            seen.add(id(thing))
            self.objects[place] = thing
            owner = owner if _is_anonymous(thing) else thing
            self.parts += [kind(thing, place, owner, is_sampled) for kind in _kinds_of(thing)]
            if _is_opaque_iterator(thing):
                self.iterators.append(place)
            is_sampled |= (
                isinstance(thing, list | tuple | deque | dict) and len(thing) > _MOST_ITEMS
            )
            waiting += ((place + way, each, owner, is_sampled) for way, each in _held_by(thing))
        if keeps_arrays:
            self._copy_arrays()

    def _copy_arrays(self) -> None:
        room = _MOST_COPIED
        for part in self.parts:
            if isinstance(part, Elements) and part.saved[""] and part.size() <= room:
                thing, room = part.thing, room - part.size()
                part.copy = thing.detach().clone() if isinstance(thing, Tensor) else thing.copy()

    def changes(self) -> list[Change]:
        found = []
        for part in self.parts:
            now = part.read()
            for field in {**part.saved, **now}:
                before, after = part.saved.get(field, ABSENT), now.get(field, ABSENT)
                if not _same(before, after):
                    found.append(Change(part, field, after))
        return found


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, Row) and isinstance(second, Row):
        return len(first) == len(second) and all(map(_same, first, second))
    return type(first) is type(second) and type(first) in SCALARS and first == second


def _is_anonymous(thing: object) -> bool:
    kinds = (list, tuple, dict, set, deque, types.CellType, types.MethodType, *_STREAMS[1:3])
    return isinstance(thing, kinds)


def _is_open(thing: object) -> bool:
    """Threads, files, queues and the like are the interpreter's, and not a training's state."""
    package = (getattr(type(thing), "__module__", None) or "").partition(".")[0]
    is_code = isinstance(thing, type | types.ModuleType)
    return not is_code and (
        package not in sys.stdlib_module_names or isinstance(thing, _OPEN_TYPES)
    )


def _is_opaque_iterator(thing: object) -> bool:
    is_own_class = _is_open(thing) and hasattr(thing, "__dict__")
    return isinstance(thing, Iterator) and not (is_own_class or isinstance(thing, io.IOBase))


def _is_a_table(thing: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(thing, pandas.DataFrame | pandas.Series)


def _kinds_of(thing: object) -> list[type[Part]]:
    if isinstance(thing, Tensor | np.ndarray):
        return [] if isinstance(thing, Tensor) and is_lazy(thing) else [Elements]
    if _is_a_table(thing):
        return [Table]
    if isinstance(thing, _STREAMS):
        return [] if isinstance(thing, random.SystemRandom) else [Stream]
    if not isinstance(thing, list | deque | set | dict):
        return [Part] if _is_open(thing) else []
    return [Items, Part] if attributes_of(thing) else [Items]


def _held_by(thing: Any) -> Iterable[tuple[str, object]]:
    """Each with the way to it, which is the same in another process."""
    if isinstance(thing, Tensor | np.ndarray) or _is_a_table(thing):
        return
    if isinstance(thing, types.MethodType):
        yield ".__self__", thing.__self__
    elif isinstance(thing, functools.partial):
        yield from ((f".{name}", getattr(thing, name)) for name in ("func", "args", "keywords"))
    elif isinstance(thing, types.FunctionType):
        names = (f".{name}" for name in thing.__code__.co_freevars)
        yield from zip(names, thing.__closure__ or (), strict=True)
    elif isinstance(thing, types.CellType):
        with suppress(ValueError):
            yield "", (thing.cell_contents,)
    if isinstance(thing, list | tuple | deque | dict):
        step = 1 if len(thing) <= _MOST_ITEMS else len(thing) // _SAMPLED_ITEMS
        pairs = dict.items(thing) if isinstance(thing, dict) else enumerate(thing)
        for index, (key, item) in islice(enumerate(pairs), 0, None, step):
            yield f"[{key!r}]" if type(key) is str else f"[{index}]", item
    if _is_open(thing):
        attributes = attributes_of(thing)
        if isinstance(thing, torch.nn.Module):  # under the names that its user knows
            for holder in ("_parameters", "_buffers", "_modules"):
                if isinstance(members := attributes.get(holder), dict):
                    yield from ((f".{name}", item) for name, item in members.items())
        yield from ((f".{name}", item) for name, item in attributes.items())
