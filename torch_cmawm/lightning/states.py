"""The whole state of a training, as the difference from its start, in plain data and tensors.

A `state_dict` holds only what its author thought of. Here everything that the `Trainer` can reach
is compared with how it was at the start. Either each change can be stored, or there is no state.
"""

from __future__ import annotations

import time
import zlib
from collections import Counter, OrderedDict, deque
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.fabric.utilities.data import AttributeDict
from torch import Tensor
from torch.utils.data import DataLoader

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.internals import is_a
from torch_cmawm.lightning.leftovers import is_machinery
from torch_cmawm.measuring.snapshots import ABSENT, SCALARS, Items, Part, Row, Snapshot

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

Plain = Any  # what `torch.load` reads with `weights_only=True`
_CLOCKS = (time.time, time.monotonic, time.perf_counter)
_MAPPINGS = {kind.__name__: kind for kind in (dict, OrderedDict, Counter, AttributeDict)}
_FROM_TEXT: dict[str, Callable[[str], object]] = {
    "device": torch.device,
    type(Path()).__name__: Path,
}
_FROM_TEXT["dtype"] = lambda text: vars(torch)[text.removeprefix("torch.")]
_COLLECTIONS = {"list": list, "set": set, "tuple": tuple, "Size": torch.Size, "Row": Row}


class NotResumable(Exception):
    """It cannot be shown that the whole state would come back. The text says why."""


def clock_readings() -> list[float]:
    return [clock() for clock in _CLOCKS]


def _is_passing(thing: object) -> bool:
    kinds = (*internals.PASSING_PARTS, *internals.PASSING_PARTS_INSIDE)
    return is_machinery(thing) or is_a(thing, *kinds)


class Start:
    """A training as its first epoch begins. `began` are the clocks from before it was built."""

    def __init__(self, trainer: Trainer, module: LightningModule, began: list[float]) -> None:
        roots = {"model": module, "data": vars(trainer).get("datamodule")}
        roots |= {type(each).__name__: each for each in internals.callbacks_of(trainer)}
        # A scripted module holds its weights where no attribute leads.
        roots |= {"weights": dict(internals.tensors_of(module)), "trainer": trainer}
        self._snapshot = Snapshot(roots, _is_passing)
        self._parts = {f"{part.place} {type(part).__name__}": part for part in self._snapshot.parts}
        self._times = list(zip(began, clock_readings(), strict=True))
        self._trainer = trainer

    def check_resumable(self) -> None:
        if vars(self._trainer)["reload_dataloaders_every_n_epochs"]:
            raise NotResumable("the data loaders are made anew during training")
        for place, thing in self._snapshot.objects.items():
            if isinstance(thing, DataLoader) and thing.persistent_workers and thing.num_workers:
                raise NotResumable(f"the persistent workers of {place} have a state of their own")
        for place in self._snapshot.iterators:
            raise NotResumable(f"the position of the iterator {place} cannot be stored")

    def digests(self) -> dict[str, int]:
        """Equal for two starts that hold the same numbers. Text in an attribute is left out, as it
        is mostly a path or a run's name; and so are readings of a clock."""

        def is_time(value: float) -> bool:
            return any(first <= value <= last for first, last in self._times)

        def shown(value: object) -> object:
            if isinstance(value, Row | tuple):
                return [shown(each) for each in value]
            is_reading = isinstance(value, float) and is_time(value)
            return value if type(value) in SCALARS and not is_reading else None

        def digest(part: Part) -> int:
            fields = {n: shown(v) for n, v in part.saved.items() if not (n and isinstance(v, str))}
            content = [pair for pair in fields.items() if pair[1] is not None]
            if isinstance(part, Items) and isinstance(part.thing, set):
                content = [(ascii(each), None) for each in part.saved[""] if shown(each)]
            elif part.place.endswith(internals.OF_THIS_PROCESS) or is_a(
                part.thing, "OptimizedModule"
            ):
                content = []  # they hold numbers that identify them in one process
            return zlib.crc32(ascii(sorted(content)).encode())

        return {key: digest(part) for key, part in self._parts.items()}

    def changes(self) -> list[Plain]:
        """Raises `NotResumable` for one that is not plain data."""
        writer = _Writer({id(thing): place for place, thing in self._snapshot.objects.items()})
        found = []
        for change in self._snapshot.changes():
            part, field = change.part, change.field
            if field in internals.OF_THIS_PROCESS or _only_passing(
                part.saved.get(field), change.after
            ):
                continue
            if part.is_sampled:
                raise NotResumable(f"training changes {change.place}, which is one of too many")
            try:
                content = writer.plain(part.content(field))
            except NotResumable as error:
                raise NotResumable(f"training puts {error} into {change.place}") from None
            found.append([f"{part.place} {type(part).__name__}", field, content])
        return found

    def go_to(self, digests: dict[str, int], changes: list[Plain]) -> None:
        own = self.digests()
        for key in {**own, **digests}:
            if own.get(key) != digests.get(key):
                raise NotResumable(f"{key.rpartition(' ')[0]} does not start as it did before")
        reader = _Reader(self._snapshot.objects)
        for key, field, content in changes:
            self._parts[key].write(field, reader.restored(content))


def _only_passing(before: object, after: object) -> bool:
    def lasting(value: object) -> list[int]:
        items = value if isinstance(value, list) else [value]
        return [id(each) for each in items if each is not None and not _is_passing(each)]

    items = [each for v in (before, after) for each in (v if isinstance(v, list) else [v])]
    return any(map(_is_passing, items)) and lasting(before) == lasting(after)


class _Writer:
    """Makes a tagged list of each object. One that is held twice is written once."""

    def __init__(self, places: dict[int, str]) -> None:
        self._places = places
        self._written: dict[int, tuple[int, object]] = {}

    def plain(self, thing: object) -> Plain:
        if type(thing) in SCALARS:
            return thing
        if thing is ABSENT:
            return ["absent"]
        if id(thing) in self._places:
            return ["at", self._places[id(thing)]]
        if id(thing) in self._written:
            return ["again", self._written[id(thing)][0]]
        self._written[id(thing)] = (number := len(self._written)), thing
        return ["new", number, type(thing).__name__, *self._content(thing)]

    def _content(self, thing: object) -> list[Plain]:
        if type(thing) is Tensor:
            return [thing.detach(), str(thing.device), thing.requires_grad and thing.is_leaf]
        if isinstance(thing, np.ndarray | np.generic) and thing.dtype.kind in "biufc":
            return [torch.from_numpy(np.array(thing))]
        if isinstance(thing, torch.device | torch.dtype | Path):
            return [str(thing)]
        if isinstance(thing, dict) and type(thing).__name__ in _MAPPINGS:
            return [[self.plain(key), self.plain(value)] for key, value in thing.items()]
        if type(thing) is deque:
            return [thing.maxlen, *map(self.plain, thing)]
        if isinstance(thing, list | set | tuple) and type(thing) in _COLLECTIONS.values():
            return list(map(self.plain, thing))
        raise NotResumable(f"a new {type(thing).__name__}")


class _Reader:
    def __init__(self, objects: dict[str, object]) -> None:
        self._objects = objects
        self._read: dict[int, object] = {}

    def restored(self, plain: Plain) -> object:
        match plain:
            case ["absent"]:
                return ABSENT
            case ["at", place]:
                return self._objects[place]
            case ["again", number]:
                return self._read[number]
            case ["new", number, kind, *content]:
                return self._read.setdefault(number, self._made(kind, content))
        return plain

    def _made(self, kind: str, content: list[Plain]) -> object:
        if kind == "Tensor":
            return content[0].to(content[1]).requires_grad_(content[2])
        if kind in _MAPPINGS:
            return _MAPPINGS[kind]({self.restored(k): self.restored(v) for k, v in content})
        if kind in _FROM_TEXT:
            return _FROM_TEXT[kind](content[0])
        if kind == "deque":
            return deque(map(self.restored, content[1:]), content[0])
        if kind in _COLLECTIONS:
            return _COLLECTIONS[kind]([self.restored(each) for each in content])
        return content[0].numpy() if kind == "ndarray" else content[0].numpy()[()]
