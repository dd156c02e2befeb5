"""The values that users tell."""

from typing import Any

import torch
from torch import Tensor

from torch_cmawm.precision import widest_dtype


def as_values(given: Any, device: torch.device, name: str = "values") -> Tensor:
    """A floating-point tensor on `device`, in the precision given, so that no order is lost."""
    values = given
    if not isinstance(values, Tensor):
        try:
            if isinstance(given, list | tuple) and given and isinstance(given[0], Tensor):
                values = torch.stack([torch.as_tensor(v, device=given[0].device) for v in given])
            else:
                plain = given.tolist() if hasattr(given, "tolist") else given
                values = torch.tensor(plain, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be made of numbers, got {given!r}") from error
    if values.is_complex():
        raise TypeError(f"{name} must be real, got {values.dtype}")
    if widest_dtype(device) == torch.float32:
        values = values.float()
    elif not values.is_floating_point():
        values = values.to(device).double()
    values = values.detach() if values.requires_grad else values
    if values.device == device:
        return values
    if values.is_cpu and values.numel() == 1:  # filled in there, since a copy would wait
        return torch.full(values.shape, values.item(), dtype=values.dtype, device=device)
    return values.to(device)
