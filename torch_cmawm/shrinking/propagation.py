"""How labels pass through the operations between products.

The rules are hopeful, because `proofs.py` tests what follows from them.
"""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_cmawm.measuring.flops import FlopCounter
from torch_cmawm.measuring.internals import argument_names, name_of
from torch_cmawm.shrinking.labels import Labels, compact

_MOVING = """cat stack index index_select gather repeat repeat_interleave flip roll im2col
    pixel_shuffle pixel_unshuffle channel_shuffle native_channel_shuffle constant_pad_nd"""
_ELEMENTWISE = "_prelu_kernel copy masked_fill where _to_copy clone"
_MATRIX_PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1}  # where the factors begin
_SHAPE_ONLY = ("new_", "_local_scalar", "is_", "sym_")


class Propagation(FlopCounter):
    """Labels the result of each operation, and notes what it learns about the labels.

    Attributes:
        fixed: Labels that cannot be cut, each with the reason.
        normalised: Labels across which a statistic was taken.
        attending: Labels of queries and keys.
        is_paused: Whether only FLOPs are counted, as they are within a product.
    """

    def __init__(self, labels: Labels) -> None:
        super().__init__()
        self.labels = labels
        self.fixed: list[tuple[Tensor, str]] = []
        self.normalised: list[Tensor] = []
        self.attending: list[Tensor] = []
        self.is_paused = False

    def fix(self, labels: Tensor | None, reason: str) -> None:
        if labels is not None:
            self.fixed.append((_leaders(labels), reason))

    def after(self, result: Any) -> None:
        """Called after each operation, with its result labelled."""

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if self.is_paused:
            return result
        first = result[0] if isinstance(result, tuple | list) and result else result
        is_view = getattr(func, "is_view", False) or torch.Tag.inplace_view in getattr(
            func, "tags", ()
        )
        name = name_of(func).removeprefix("aten.")
        if isinstance(first, Tensor) and first.numel() and not is_view and "unsafe_" not in name:
            named = dict(zip(argument_names(func), args, strict=False)) | (kwargs or {})
            labels = self._result(func, name.removesuffix("_"), list(args), named, first)
            if labels is not None:
                self.labels.give(first, labels)
        self.after(first)
        return result

    def _result(
        self, func: Any, name: str, args: list[Any], named: dict[str, Any], result: Tensor
    ) -> Tensor | None:
        if name == "embedding":
            labels = self.labels.following(args[0])
            return labels if labels is not None and labels.shape == result.shape[-1:] else None
        if name in _MATRIX_PRODUCTS:
            start = _MATRIX_PRODUCTS[name]
            product = self._matrix_product(*args[start : start + 2])
            return product if product is None or not start else self._joined([args[0]], product)
        if name.startswith(_SHAPE_ONLY) or not args:
            return None
        if name in _MOVING.split():
            return self._moved(func, name, args, named)
        if name in _ELEMENTWISE.split() or torch.Tag.pointwise in getattr(func, "tags", ()):
            return self._joined(args)
        labels = self.labels.of(args[0])
        if "convolution" in name:
            self.fix(labels, "a convolution whose weight is computed, not stored, reads it")
            return None
        if labels is not None and any(f"{kind}_norm" in name for kind in ("batch", "group")):
            return self._channel_norm(labels, args, named)
        if labels is not None and any(f"{kind}_norm" in name for kind in ("layer", "rms")):
            self.normalised.append(_leaders(labels))
            return self._joined(args)
        passed = None if labels is None else self._along_other_axes(labels, named, result)
        for other in args[1:]:
            self.fix(self.labels.of(other, stored=False), f"it goes into {name}")
        if passed is None and "dim" not in named:
            self.fix(labels, f"it goes into {name}")
        return passed

    def _joined(self, operands: list[Any], *more: Tensor) -> Tensor | None:
        found = [labels for each in operands if (labels := self.labels.of(each)) is not None]
        return functools.reduce(self.labels.join, [*found, *more]) if found or more else None

    def _moved(self, func: Any, name: str, args: list[Any], named: dict[str, Any]) -> Tensor | None:
        """An operation that only moves elements moves their labels alike."""
        is_list = isinstance(args[0], list | tuple)
        sources = args[0] if is_list else args[:1]
        found = [self.labels.of(each) for each in sources]
        if all(each is None for each in found):
            return None
        filled = [
            torch.zeros(source.shape) if labels is None else labels.float()
            for source, labels in zip(sources, found, strict=True)
        ]
        rest = {key: _on_cpu(value) for key, value in list(named.items())[1:] if key != "out"}
        if name == "constant_pad_nd":
            rest["value"] = 0
        return func(filled if is_list else filled[0], **rest).int()

    def _channel_norm(self, labels: Tensor, args: list[Any], named: dict[str, Any]) -> Tensor:
        channels = self.labels.along(labels, 1)
        for each in args[1:]:
            if (own := self.labels.of(each)) is not None and own.shape == channels.shape:
                self.labels.join(channels, own)
        if (groups := named.get("group", len(channels))) < len(channels):
            self.labels.join_rows(channels.reshape(groups, -1).T)  # so that groups stay balanced
            self.normalised.append(_leaders(channels))
        return labels

    def _along_other_axes(
        self, labels: Tensor, named: dict[str, Any], result: Tensor
    ) -> Tensor | None:
        """Pooling, resampling, reductions and softmax keep the units that they do not run over."""
        if labels.shape == result.shape:
            return labels
        small, axes = compact(labels), named.get("dim")
        axes = [axes] if isinstance(axes, int) else axes
        if not result.dim():
            self.normalised.append(_leaders(small))
            return torch.zeros((), dtype=torch.int32)
        if result.dim() == labels.dim():
            axes = [axis for axis, size in enumerate(result.shape) if size != labels.shape[axis]]
        elif not axes or result.dim() + len(axes) != labels.dim():
            return None
        for axis in axes:  # a class token or padding has no label of its own, and takes the rest's
            highest = small.amax(axis, keepdim=True)
            if ((small > 0) & (small != highest)).any():
                if "dim" in named:
                    self.normalised.append(_leaders(small))
                    return None
                self.labels.join(highest, small)
            small = highest
        return small if result.dim() == labels.dim() else small.squeeze(tuple(axes))

    def _matrix_product(self, left: Tensor, right: Tensor) -> Tensor | None:
        """Of two activations. If a batch of them holds heads, each head becomes one unit."""
        heads, free = [], []
        for factor, summed in ((left, -1), (right, -2)):
            labels = self.labels.of(factor, stored=False)
            if labels is None or not (labels > 0).any():
                continue
            labels = compact(labels.clamp(min=0))
            if labels.shape[summed] > 1:
                self.attending.append(_leaders(labels))
            if labels.dim() == 3 and len(labels) > 1:
                heads.append(self.labels.join_rows(labels.flatten(1)).view(-1, 1, 1))
            elif labels.shape[summed] > 1:
                self.fix(labels, "a product that cannot be refitted sums over it")
            else:
                free.append(labels)
        if heads or len(free) > 1:
            for labels in free:
                self.fix(labels, "all heads share it" if heads else "it is multiplied by itself")
            return functools.reduce(self.labels.join, heads) if heads else None
        return free[0] if free else None


def _leaders(labels: Tensor) -> Tensor:
    return compact(labels).clamp(min=0).unique()


def _on_cpu(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_on_cpu(each) for each in value]
    return value.cpu() if isinstance(value, Tensor) else value
