"""Branches on the generation count, which is a Python number, or a tensor in a capturable run."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

Count = int | Tensor  # a tensor is int64 of shape (1,): Inductor can lose updates to a 0-d one
Fields = TypeVar("Fields", bound=NamedTuple)


def either(
    condition: bool | Tensor, if_true: Callable[[], Fields], if_false: Callable[[], Fields]
) -> Fields:
    """`if` for tuples of tensors. Where the condition is on the device, both sides are run."""
    if not isinstance(condition, Tensor):
        return if_true() if condition else if_false()
    first, second = if_true(), if_false()
    pairs = zip(first, second, strict=True)
    return first._make([a if a is b else torch.where(condition, a, b) for a, b in pairs])
