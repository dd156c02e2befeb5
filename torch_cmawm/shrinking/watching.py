"""Follows a forward pass: each product, and the BatchNorm and residual sum that it goes into."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from torch_cmawm.shrinking.products import Product, is_dense, product_of

_SUMS = (torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__iadd__, Tensor.__radd__)


@dataclass
class Branch:
    """A product and what has become of its output, while that is still an affine function of it.

    Attributes:
        product: The call.
        value: Its output, after the BatchNorm if there is one.
        compute: Gives `value` again, from the weights as they are then.
        running_mean, scale: Those of the BatchNorm.
    """

    product: Product
    value: Tensor
    compute: Callable[[], Tensor]
    running_mean: Tensor | None = None
    scale: Tensor | None = None

    def is_held_by(self, tensor: Tensor) -> bool:
        value = self.value
        if tensor.data_ptr() != value.data_ptr() or tensor.numel() != value.numel():
            return False
        is_same = (tensor.shape, tensor.stride()) == (value.shape, value.stride())
        return is_same or (tensor.is_contiguous() and value.is_contiguous())


class Watcher(TorchFunctionMode):
    """Subclasses choose what to do at each event. Calls are found by the weights that they use,
    so it does not matter which class of module makes them."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._weights = {
            each.data_ptr(): (name, each)
            for name, each in tensors.items()
            if isinstance(each, torch.nn.Parameter) and is_dense(each)
        }
        self._latest: Branch | None = None

    def __exit__(self, *error: Any) -> None:
        # A hook in the autograd graph may hold the watcher, and no collector sees such a cycle.
        self._latest = None
        super().__exit__(*error)

    def at_product(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        """Returns the product's output."""
        return compute()

    def at_batch_norm(self, branch: Branch) -> None:
        """The latest product's output has gone straight through a BatchNorm."""

    def at_sum(self, branch: Branch, skip: Tensor) -> None:
        """The latest product's output is about to be added to `skip`, which has its shape."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, branch = kwargs or {}, self._latest
        if (product := product_of(func, args, kwargs, self._weights)) is not None:

            def compute() -> Tensor:
                return func(*args, **kwargs)

            self._latest = Branch(product, self.at_product(product, compute), compute)
            return self._latest.value
        if branch is None or not args or not is_dense(args[0]):
            return func(*args, **kwargs)
        if func is F.batch_norm and args[0] is branch.value and branch.scale is None:
            return self._normalise(branch, args, kwargs)
        if func in _SUMS and len(args) == 2 and not kwargs and is_dense(args[1]):
            for own, skip in (args, args[::-1]):
                if own.shape == skip.shape and branch.is_held_by(own):
                    self._latest = None
                    self.at_sum(branch, skip.reshape(branch.value.shape))
                    break
        elif _works_in_place(func, kwargs) and args[0].data_ptr() == branch.value.data_ptr():
            self._latest = None
        return func(*args, **kwargs)

    def _normalise(self, branch: Branch, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Tensor:
        result, inner = F.batch_norm(*args, **kwargs), branch.compute
        has_same_channels = branch.value.dim() + branch.product.channel_axis == 1
        if has_same_channels and not kwargs["training"]:
            gain = 1 if kwargs["weight"] is None else kwargs["weight"]
            branch.running_mean, branch.scale = args[1], gain * (args[2] + kwargs["eps"]).rsqrt()
            branch.value = result
            branch.compute = lambda: F.batch_norm(inner(), *args[1:], **kwargs)
            self.at_batch_norm(branch)
        return result


def _works_in_place(function: Any, named: Mapping[str, Any]) -> bool:
    name = getattr(function, "__name__", "")
    if "dropout" in name:  # which does nothing in eval mode
        return False
    is_marked = name.endswith("_") and not name.endswith("__")
    return is_marked or name.startswith(("__i", "__setitem")) or bool(named.get("inplace"))
