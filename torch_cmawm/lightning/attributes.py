"""Plain attributes that training changes, such as an annealed temperature.

A `state_dict` leaves them out, though they are part of the model that was scored. They are kept
in its version notes, which `load_state_dict` passes over.
"""

from torch import Tensor, nn

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.weights import State
from torch_cmawm.measuring.snapshots import SCALARS

Attributes = dict[tuple[str, str], object]  # by the name of their module, and their own
_NOTE = "torch_cmawm.attributes"
_MOST_ELEMENTS = 4096  # a larger tensor is more likely a cache than a setting


def attributes_of(model: nn.Module) -> Attributes:
    found: Attributes = {}
    for place, module in model.named_modules():
        if internals.is_a(module, "Metric", "ScriptModule", "OptimizedModule"):
            continue
        for name, value in vars(module).items():
            if name in internals.OF_THE_LOOPS:
                continue
            if type(value) in SCALARS:
                found[_plain(place), name] = value
            elif type(value) is Tensor and value.numel() <= _MOST_ELEMENTS and not value.grad_fn:
                found[_plain(place), name] = value.detach().to("cpu", copy=True)
    return found


def note_changes(state: State, before: Attributes, now: Attributes) -> None:
    def is_new(key: tuple[str, str], value: object) -> bool:
        old = before.get(key, ...)
        if isinstance(value, Tensor) and isinstance(old, Tensor):
            return value.is_sparse or old.is_sparse or not value.equal(old)
        return type(value) is not type(old) or value != old

    if changed := [[*key, value] for key, value in now.items() if is_new(key, value)]:
        internals.add_version_note(state, _NOTE, {"changed": changed})


def restore(model: nn.Module, state: State) -> None:
    modules = {_plain(place): module for place, module in model.named_modules()}
    for place, name, value in internals.version_note(state, _NOTE).get("changed", ()):
        if place in modules and not hasattr(type(modules[place]), name):
            vars(modules[place])[name] = value


def _plain(place: str) -> str:
    return ".".join(part for part in place.split(".") if part != internals.COMPILED)
