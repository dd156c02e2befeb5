"""Puts saved weights into a new model, whose layers training may have renamed or resized."""

import copy

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_cmawm.lightning import attributes
from torch_cmawm.lightning.internals import COMPILED
from torch_cmawm.lightning.weights import State


def fitted_to(model: nn.Module, saved: State) -> State | None:
    """`saved` under the model's own names; `None` if its layers are not those that were saved.

    Training may have compiled a part, or pruned one, which changes names and nothing else.
    """
    own = model.state_dict()
    names = {_plain(name): name for name in own}
    given = {_plain(name): item for name, item in saved.items()}
    for name in [name.removesuffix("_mask") for name in given.keys() - names.keys()]:
        if name in names and {f"{name}_orig", f"{name}_mask"} <= given.keys():
            given[name] = given.pop(f"{name}_orig") * given.pop(f"{name}_mask")  # type: ignore[operator]
    unused = {name for name in names if is_lazy(own[names[name]])}
    if given.keys() - unused != names.keys() - unused:
        return None
    fitted = copy.copy(saved)
    fitted.clear()
    fitted.update({name: given.get(plain, own[name]) for plain, name in names.items()})
    return fitted


def load_into(model: nn.Module, state: State) -> None:
    weights = [state.get(name) for name, _ in model.named_parameters()]
    if weights and all(getattr(each, "dtype", None) == torch.float64 for each in weights):
        model.double()  # as precision="64-true" did
    for name, own in [*model.named_parameters(), *model.named_buffers()]:
        saved = state.get(name)
        if not isinstance(saved, Tensor) or is_lazy(saved):
            continue
        if is_lazy(own):
            own.materialize(saved.shape, dtype=saved.dtype)
        elif saved.dtype == torch.float64 or saved.shape != own.shape:  # it was cast, or resized
            own.data = torch.empty_like(saved)
    # A model that filters its own `state_dict` says so, and then lacks the rest on purpose.
    model.load_state_dict(state, getattr(model, "strict_loading", True))
    attributes.restore(model, state)


def _plain(name: str) -> str:
    return name.replace(f"{COMPILED}.", "")
