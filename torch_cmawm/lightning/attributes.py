"""Plain attributes that training changes, such as an annealed temperature or a tuned threshold.

A `state_dict` leaves them out, though they are part of the model that was scored. They are kept
in its version notes, which `load_state_dict` passes over.
"""

import copy
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.weights import State
from torch_cmawm.measuring import copying
from torch_cmawm.measuring.snapshots import SCALARS, checksum

_NOTE, _ARRAY = "torch_cmawm.attributes", "torch_cmawm.array"
_MOST_BYTES, _MOST_ITEMS, _ITEM_BYTES = 2**24, 2000, 2**11  # for one attribute
_MOST_UNCHANGED_BYTES, _ARRAYS = 2**20, (Tensor, np.ndarray, list)
_NEVER_KEPT = {*vars(nn.Module()), *internals.OF_THE_LOOPS}


Key = tuple[str, str]  # the name of an attribute's module, and its own


class Value(NamedTuple):
    """An attribute at one moment."""

    digest: object
    original: object  # which keeps the `id` in a digest from being used again
    copy: object = ...  # as plain data, if that was wanted and could be made


class ScoredAttributes:
    """For one fit. A score comes from the attributes as they are in the validation steps, unless
    `on_validation_epoch_end` sets one for good before it logs the score."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._first = self._read()
        # A new model may not have the same, if they were drawn from a generator of their own.
        arrays = {k: v for k, v in self._first.items() if isinstance(v.original, _ARRAYS)}
        copies = {key: _copied(value, _MOST_UNCHANGED_BYTES) for key, value in arrays.items()}
        self._unchanged = {key: value for key, value in copies.items() if value.copy is not ...}
        self._in_steps: dict[Key, Value] | None = {}
        self._after_steps: dict[Key, Value] = {}
        self._when_logged: dict[Key, Value] = {}

    def _read(self) -> dict[Key, Value]:
        return {key: Value(_digest(value), value) for key, value in _attributes(self._model)}

    def _changed(self, before: dict[Key, Value]) -> dict[Key, Value]:
        found = {}
        for key, value in self._read().items():
            first, thing = self._first.get(key), value.original
            is_a_record = first and first.digest == _digest([]) and isinstance(thing, list)
            is_passing = is_a_record or _has_a_graph(thing) or (first is None and callable(thing))
            if not (is_passing or _has(before, key, value)):
                found[key] = _copied(value, _MOST_BYTES)
        return found

    def begin_validation(self) -> None:
        self._in_steps, self._after_steps, self._when_logged = None, {}, {}

    def before_batch(self) -> None:
        if self._in_steps is None:
            self._in_steps = self._changed(self._first)

    def after_steps(self) -> None:
        self._after_steps = self._read()

    def note_the_score(self) -> None:
        """It is being logged after the last step."""
        self._when_logged = self._changed(self._after_steps)

    def add_to(self, state: State) -> None:
        now = self._read() if self._when_logged else {}
        # What each step makes anew, such as a cached distribution, is not missed if it is lost.
        scored = {
            key: value
            for key, value in (self._in_steps or {}).items()
            if value.copy is not ... or _has(self._after_steps, key, value)
        }
        scored |= {key: value for key, value in self._when_logged.items() if _has(now, key, value)}
        if scored := self._unchanged | scored:
            kept = [[*key, each.copy] for key, each in scored.items() if each.copy is not ...]
            lost = [[*k, _code_of(each.original)] for k, each in scored.items() if each.copy is ...]
            internals.add_version_note(state, _NOTE, {"kept": kept, "lost": lost})
        self.begin_validation()


def restore(model: nn.Module, state: State) -> None:
    modules = {_plain(place): module for place, module in model.named_modules()}
    getattr(model, "hparams", None)  # which Lightning makes, of its own class, when first asked
    note, own = internals.version_note(state, _NOTE), dict(_attributes(model))
    for place, name, data in note.get("kept", ()):
        old, value = own.get((place, name), ...), _from_data(data)
        if place in modules and _digest(old) != _digest(value):
            internals.set_attribute(modules[place], name, _like(old, value))
    lost = [
        ".".join(filter(None, ["model", place, name]))
        for place, name, code in note.get("lost", ())
        if code is None or code != _code_of(own.get((place, name)))
    ]
    if lost:
        warnings.warn(
            f"training changed {', '.join(lost)}, which the kept weights do not hold, so the "
            "loaded model lacks that change; if its outputs depend on it, make the change "
            "yourself, or save it with get_extra_state",
            stacklevel=5,
        )


def _like(old: object, value: object) -> object:
    """A dict keeps its class, and a tensor the precision of the new model."""
    if isinstance(old, dict) and isinstance(value, dict):
        (new := copy.copy(old)).clear()
        new.update(value)
        return new
    if isinstance(old, Tensor) and isinstance(value, Tensor) and value.is_floating_point():
        return value.to(old.dtype) if old.is_floating_point() else value
    return value


def _has(values: dict[Key, Value], key: Key, value: Value) -> bool:
    return key in values and values[key].digest == value.digest


def _attributes(model: nn.Module) -> Iterator[tuple[Key, object]]:
    """All that a `state_dict` lacks, with the buffers that it leaves out and the layers' kinds."""
    for place, module in model.named_modules():
        if internals.is_a(module, "Metric", "MetricCollection", "ScriptModule", "OptimizedModule"):
            continue
        own = {**vars(module), **dict(module.named_children()), **internals.unsaved_buffers(module)}
        for name in sorted(own.keys() - _NEVER_KEPT):
            if not internals.is_of_the_loops(own[name]):
                yield (_plain(place), name), own[name]


def _code_of(value: object) -> str | None:
    """The name of a function, or of a layer's class, which is the same in any process."""
    value = internals.uncompiled(value)
    name = getattr(value, "__name__", type(value).__name__) if callable(value) else None
    return name and str(name).removeprefix("Parametrized")


def _has_a_graph(value: object) -> bool:
    """Then it is what a forward pass has left behind."""
    items = value.values() if isinstance(value, dict) else value
    items = items if isinstance(value, list | tuple | dict) else [value]
    return any(isinstance(each, Tensor) and each.grad_fn for each in items)  # type: ignore[attr-defined]


def _digest(value: object, depth: int = 3) -> object:
    if type(value) in SCALARS or isinstance(value, np.generic):
        return repr(value)
    if isinstance(value, Tensor | np.ndarray):
        return checksum(value)
    if callable(value):
        return _code_of(value), None
    if not isinstance(value, list | tuple | dict):  # another object is looked at from the outside
        members = copying.attributes_of(value).values()
        return id(value), *(_digest(m) if type(m) in SCALARS else id(m) for m in members)
    if not depth or len(value) > _MOST_ITEMS:
        return id(value), len(value)
    items = [*value, *value.values()] if isinstance(value, dict) else value
    return tuple(_digest(each, depth - 1) for each in items)


def _copied(value: Value, room: int) -> Value:
    """With a copy that `weights_only=True` loads, if there is one within `room` bytes."""

    def copied(thing: object) -> object:
        nonlocal room
        is_an_array = type(thing) is Tensor and thing.layout == torch.strided
        is_an_array |= isinstance(thing, np.ndarray)
        room -= thing.nbytes if is_an_array else _ITEM_BYTES  # type: ignore[attr-defined]
        match thing:
            case _ if room < 0:
                pass
            case Tensor() if is_an_array:
                return thing.detach().to("cpu", copy=True)
            case np.ndarray() | np.generic():
                return {_ARRAY: torch.from_numpy(np.array(thing))}
            case list() | tuple() if type(thing) in (list, tuple):
                return type(thing)(map(copied, thing))
            case dict() if type(thing) is dict and all(type(key) in SCALARS for key in thing):
                return {key: copied(each) for key, each in thing.items()}
            case _ if type(thing) in SCALARS:
                return thing
        raise TypeError

    with suppress(TypeError, RecursionError, ValueError):  # the last is for a foreign byte order
        thing = value.original
        return value._replace(copy=copied(dict(thing) if isinstance(thing, dict) else thing))
    return value


def _from_data(value: object) -> object:
    if isinstance(value, dict) and _ARRAY in value:
        return value[_ARRAY].numpy()[()]
    if isinstance(value, dict):
        return {key: _from_data(each) for key, each in value.items()}
    return type(value)(map(_from_data, value)) if isinstance(value, list | tuple) else value


def _plain(place: str) -> str:
    return ".".join(part for part in place.split(".") if part != internals.COMPILED)
