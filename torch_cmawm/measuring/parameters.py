"""The number of a model's parameters."""

import inspect

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

_PACKED = (torch.int8, torch.uint8, torch.int16, torch.int32)


def count_parameters(model: nn.Module) -> int:
    """Frozen parameters count, tied ones count once, and those of an unused lazy layer do not."""
    tensors: list[Tensor] = [each for each in model.parameters() if not is_lazy(each)]
    for layer in model.modules():
        for name in ("weight", "bias"):  # a quantised layer packs these, and gives them by method
            unpack = getattr(layer, name) if callable(getattr(type(layer), name, None)) else None
            if inspect.ismethod(unpack) and not inspect.signature(unpack).parameters:
                tensors += [each for each in [unpack()] if isinstance(each, Tensor)]
    return sum(each.numel() for each in tensors)


def doubt_about_packing(model: nn.Module) -> str | None:
    """GPTQ and its like keep weights in a buffer, or several to an integer. Only the layer knows
    how many there are."""
    for name, each in (*model.named_parameters(), *model.named_buffers()):
        if each.dtype in _PACKED and not is_lazy(each) and each.dim() == 2:
            return (
                f"{name} holds integers. If they are quantised weights, the metric parameters may "
                "count too few of them, or none; log it yourself"
            )
    return None
