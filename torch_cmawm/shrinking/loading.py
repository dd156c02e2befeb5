"""`load_shrunk`: a small model back from its `state_dict`."""

from collections.abc import Mapping
from typing import TypeVar

from torch import Tensor, nn

from torch_cmawm.shrinking.attributes import update_attributes
from torch_cmawm.shrinking.blocks import drop_blocks, is_inside, repeated_modules

Model = TypeVar("Model", bound=nn.Module)

_KEYS_SHOWN = 3


def load_shrunk(model: Model, state_dict: Mapping[str, Tensor]) -> Model:
    """Resizes `model` to a saved small one, loads that, and returns `model`.

    Args:
        model: A new instance of the original. It is changed in place.
        state_dict: That of a model from `shrink` or `Shrinker.build`. Of tied weights it needs
            only one, as in a safetensors file.

    Raises:
        ValueError: If `state_dict` is not that of a shrunk `model`, which then stays as it was.

    >>> saved = nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 2)).state_dict()
    >>> original = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2))
    >>> load_shrunk(original, saved)[0].out_features
    8
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an instance of the original nn.Module, got {model!r}")
    if not isinstance(state_dict, Mapping):
        raise TypeError(f"state_dict must map names to tensors, got {type(state_dict).__name__}")
    if any(each.is_meta for each in model.parameters()):
        raise ValueError("the model is on the meta device, so it cannot hold the weights")
    absent = [
        block
        for block in repeated_modules(model)
        if not any(is_inside(name, block) for name in state_dict)
    ]
    dropped = [name for name in absent if not any(is_inside(name, other) for other in absent)]
    own = {
        name: value
        for name, value in model.state_dict(keep_vars=True).items()
        if not any(is_inside(name, block) for block in dropped)
    }
    saved = {id(own[name]): value for name, value in state_dict.items() if name in own}
    _refuse("has keys that the model lacks", [name for name in state_dict if name not in own])
    _refuse("lacks keys of the model", [name for name in own if id(own[name]) not in saved])
    tensors = {name: value for name, value in own.items() if isinstance(value, Tensor)}
    misfits = [name for name, value in tensors.items() if not _fits(saved[id(value)], value)]
    _refuse("has tensors that are no part of the model's", misfits)

    drop_blocks(model, dropped)
    old_shapes = {}
    for tensor in tensors.values():
        if (shape := saved[id(tensor)].shape) != tensor.shape:
            old_shapes[id(tensor)] = tensor.shape
            tensor.data, tensor.grad = tensor.new_empty(shape), None
    update_attributes(model, old_shapes)
    model.load_state_dict({name: saved[id(value)] for name, value in own.items()})
    return model


def _fits(small: object, large: Tensor) -> bool:
    if not isinstance(small, Tensor) or small.dim() != large.dim():
        return False
    return all(new <= old for new, old in zip(small.shape, large.shape, strict=True))


def _refuse(problem: str, names: list[str]) -> None:
    if names:
        more = f" and {len(names) - _KEYS_SHOWN} more" if len(names) > _KEYS_SHOWN else ""
        raise ValueError(
            f"state_dict {problem}: {', '.join(names[:_KEYS_SHOWN])}{more}. The model must be "
            "built as the original was, before it was shrunk."
        )
