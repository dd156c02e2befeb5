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
_MOST_BYTES, _MOST_ITEMS = 2**24, 2000  # of one attribute
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


class Value(NamedTuple):
    """An attribute at one moment."""

    digest: object
    original: object  # which keeps the `id` in a digest from being used again
    copy: object = ...  # as plain data, if it has changed and that can be made


Attributes = dict[tuple[str, str], Value]  # by the name of their module, and their own


class ScoredAttributes:
    """For one fit. A score comes from the attributes as they are in the validation steps, unless
    `on_validation_epoch_end` sets one for good before it logs the score."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._first = {key: Value(_digest(value), value) for key, value in _attributes(model)}
        self._in_steps: Attributes | None = {}
        self._when_logged: Attributes = {}

    def _changed(self) -> Attributes:
        found: Attributes = {}
        for key, value in _attributes(self._model):
            first, digest = self._first.get(key, Value(..., ...)), _digest(value)
            is_a_record = first.digest == _digest([]) and isinstance(value, list)  # of outputs
            if digest != first.digest and not is_a_record and not _has_a_graph(value):
                found[key] = Value(digest, None)
                with suppress(TypeError):
                    found[key] = Value(digest, None, _as_data(value))
        return found

    def begin_validation(self) -> None:
        self._in_steps, self._when_logged = None, {}

    def before_batch(self) -> None:
        if self._in_steps is None:
            self._in_steps = self._changed()

    def note_the_score(self) -> None:
        """It is being logged after the last step."""
        self._when_logged = self._changed()

    def add_to(self, state: State) -> None:
        now = self._changed() if self._when_logged else {}
        lasting = {k: v for k, v in now.items() if v.digest == self._when_logged.get(k, (...,))[0]}
        if scored := (self._in_steps or {}) | lasting:
            changed = [[*key, each.copy] for key, each in scored.items() if each.copy is not ...]
            lost = [list(key) for key, each in scored.items() if each.copy is ...]
            internals.add_version_note(state, _NOTE, {"changed": changed, "lost": lost})


def restore(model: nn.Module, state: State) -> None:
    modules = {_plain(place): module for place, module in model.named_modules()}
    getattr(model, "hparams", None)  # which Lightning makes, of its own class, when first asked
    note = internals.version_note(state, _NOTE)
    for place, name, value in note.get("changed", ()):
        own, value = vars(modules[place]) if place in modules else {}, _from_data(value)
        if isinstance(own.get(name), dict) and isinstance(value, dict):  # it keeps its class
            own[name] = copy.copy(own[name])
            own[name].clear()
            own[name].update(value)
        else:
            own[name] = value
    if lost := [".".join(filter(None, ["model", *key])) for key in note.get("lost", ())]:
        warnings.warn(
            f"training changed {', '.join(lost)}, which the kept weights do not hold, so the "
            "loaded model lacks that change; if its outputs depend on it, keep it in a buffer "
            "or return it from get_extra_state",
            stacklevel=5,
        )


def _attributes(model: nn.Module) -> Iterator[tuple[tuple[str, str], object]]:
    for place, module in model.named_modules():
        if internals.is_a(module, "Metric", "MetricCollection", "ScriptModule", "OptimizedModule"):
            continue
        for name in vars(module).keys() - _OF_EVERY_MODULE - {*internals.OF_THE_LOOPS}:
            if not (callable(value := vars(module)[name]) or internals.is_of_the_loops(value)):
                yield (_plain(place), name), value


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
    if not isinstance(value, list | tuple | dict):  # another object is looked at from the outside
        members = copying.attributes_of(value).values()
        return id(value), *(_digest(m) if type(m) in SCALARS else id(m) for m in members)
    if not depth or len(value) > _MOST_ITEMS:
        return id(value), len(value)
    items = [*value, *value.values()] if isinstance(value, dict) else value
    return tuple(_digest(each, depth - 1) for each in items)


def _as_data(value: object) -> object:
    """A copy that `weights_only=True` loads. Raises `TypeError` if there is none."""
    room = _MOST_BYTES

    def copied(thing: object) -> object:
        nonlocal room
        is_an_array = type(thing) is Tensor and thing.layout == torch.strided
        is_an_array |= isinstance(thing, np.ndarray)
        room -= thing.nbytes if is_an_array else _MOST_BYTES // _MOST_ITEMS // 4  # type: ignore[attr-defined]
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

    try:
        return copied(dict(value) if isinstance(value, dict) else value)
    except (RecursionError, ValueError):  # it holds itself, or has a byte order that torch lacks
        raise TypeError from None


def _from_data(value: object) -> object:
    if isinstance(value, dict) and _ARRAY in value:
        return value[_ARRAY].numpy()[()]
    if isinstance(value, dict):
        return {key: _from_data(each) for key, each in value.items()}
    return type(value)(map(_from_data, value)) if isinstance(value, list | tuple) else value


def _plain(place: str) -> str:
    return ".".join(part for part in place.split(".") if part != internals.COMPILED)
