"""The number of a model's parameters."""

import inspect

from torch import Tensor, nn
from torch.nn.parameter import is_lazy


def count_parameters(model: nn.Module) -> int:
    """Frozen parameters count, tied ones count once, and those of an unused lazy layer do not."""
    tensors: list[Tensor] = [each for each in model.parameters() if not is_lazy(each)]
    for layer in model.modules():
        for name in ("weight", "bias"):  # a quantised layer packs these, and gives them by method
            unpack = getattr(layer, name) if callable(getattr(type(layer), name, None)) else None
            if inspect.ismethod(unpack) and not inspect.signature(unpack).parameters:
                tensors += [each for each in [unpack()] if isinstance(each, Tensor)]
    return sum(each.numel() for each in tensors)
