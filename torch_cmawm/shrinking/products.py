"""Linear layers and convolutions of every kind, seen as one matrix product for each group."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

_CONVOLUTION = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")
_TRANSPOSED = (*_CONVOLUTION[:5], "output_padding", "groups", "dilation")
_SIGNATURES: dict[Any, tuple[tuple[str, ...], int]] = {  # and the weight's axis of inputs
    F.linear: (("input", "weight", "bias"), 1),
    torch.addmm: (("bias", "input", "weight"), 0),
    **dict.fromkeys((torch.matmul, Tensor.matmul, Tensor.__matmul__), (("input", "weight"), 0)),
    **dict.fromkeys((torch.mm, Tensor.mm), (("input", "weight"), 0)),
    **dict.fromkeys((F.conv1d, F.conv2d, F.conv3d), (_CONVOLUTION, 1)),
    **dict.fromkeys((F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d), (_TRANSPOSED, 0)),
}


@dataclass(frozen=True)
class Layout:
    """How a weight holds its matrices. Their shape is (groups, outputs, inputs × kernel)."""

    input_axis: int
    groups: int

    def matrices(self, weight: Tensor) -> Tensor:
        if self.input_axis == 0:  # a transposed convolution is a convolution with a flipped kernel
            weight = weight.flip(list(range(2, weight.dim()))).unflatten(0, (self.groups, -1))
            return weight.transpose(1, 2).flatten(2)
        return weight.unflatten(0, (self.groups, -1)).flatten(2)

    def weight(self, matrices: Tensor, kernel: Sequence[int]) -> Tensor:
        weight = matrices.unflatten(2, (-1, *kernel))
        if self.input_axis == 0:
            weight = weight.transpose(1, 2).flip(list(range(3, weight.dim())))
        return weight.flatten(0, 1).contiguous()

    def within_group(self, values: Tensor, axis: int) -> Tensor:
        """Of a value for each index along that axis of the weight, those of one group."""
        return values[: len(values) // self.groups] if axis == 0 else values


@dataclass(frozen=True)
class Product:
    """One call that multiplies activations by a parameter."""

    name: str
    weight: Tensor
    inputs: Tensor
    layout: Layout
    arguments: Mapping[str, Any] = field(repr=False)

    @property
    def channel_axis(self) -> int:
        """Of the inputs and the outputs, counted from the end."""
        return 1 - self.weight.dim()

    @property
    def is_depthwise(self) -> bool:
        return 1 < self.layout.groups == self.inputs.shape[self.channel_axis]

    def output_rows(self, outputs: Tensor, chosen: Tensor | None) -> Tensor:
        """(groups, rows, outputs), with a row for each chosen sample and position."""
        rows = outputs.detach().movedim(self.channel_axis, -1)
        return self._grouped(rows, rows.dim() - 1, chosen)

    def input_rows(self, chosen: Tensor | None) -> Tensor:
        """(groups, rows, inputs × kernel): what each of those rows was computed from."""
        inputs, kernel = self.inputs.detach(), self.weight.shape[2:]
        if not kernel:
            return self._grouped(inputs, inputs.dim() - 1, chosen)
        first = inputs.dim() - len(kernel)
        for axis, size in enumerate(kernel):
            inputs = self._windows(inputs, first + axis, axis, size)
        last = first + len(kernel) - 1
        return self._grouped(inputs.movedim(first - 1, last), last, chosen)

    def _grouped(self, rows: Tensor, leading: int, chosen: Tensor | None) -> Tensor:
        if chosen is not None:
            rows = rows[torch.unravel_index(chosen.to(rows.device), rows.shape[:leading])]
            leading = 1
        rows = rows.reshape(rows.shape[:leading].numel(), self.layout.groups, -1)
        return rows.transpose(0, 1).to(torch.promote_types(rows.dtype, torch.float32))

    def _option(self, name: str, default: int, axis: int) -> Any:
        value = self.arguments.get(name, default)
        return value if isinstance(value, int | str) else value[axis % len(value)]

    def _windows(self, inputs: Tensor, dim: int, axis: int, size: int) -> Tensor:
        """Appends an axis with the kernel's window at each position along `dim`."""
        stride, dilation = self._option("stride", 1, axis), self._option("dilation", 1, axis)
        padding, reach = self._option("padding", 0, axis), dilation * (size - 1)
        inputs = inputs.movedim(dim, -1)
        if self.layout.input_axis == 0:
            spread = inputs.new_zeros(*inputs.shape[:-1], (inputs.shape[-1] - 1) * stride + 1)
            spread[..., ::stride] = inputs
            inputs, stride = spread, 1
            ends = reach - padding, reach - padding + self._option("output_padding", 0, axis)
        elif isinstance(padding, str):
            ends = (reach // 2, reach - reach // 2) if padding == "same" else (0, 0)
        else:
            ends = padding, padding
        padded = (F.pad(inputs, ends) if any(ends) else inputs).movedim(-1, dim)
        return padded.unfold(dim, reach + 1, stride)[..., ::dilation]


def product_of(
    function: Callable[..., Any],
    positional: Sequence[Any],
    named: Mapping[str, Any],
    weights: Mapping[int, tuple[str, Tensor]],
) -> Product | None:
    """The call as a product, if it is one with any of `weights`, which are found by address."""
    if function not in _SIGNATURES:
        return None
    names, input_axis = _SIGNATURES[function]
    arguments = dict(zip(names, positional, strict=False)) | dict(named)
    given, inputs = arguments.get("weight"), arguments.get("input")
    if not (is_dense(given) and is_dense(inputs)) or {"alpha", "beta", "out"} & set(named):
        return None
    assert isinstance(given, Tensor) and isinstance(inputs, Tensor)
    name, weight = weights.get(given.data_ptr(), ("", None))
    if weight is None or weight.dim() < 2 or (weight.dim() > 2) != ("groups" in names):
        return None
    if (given.shape, given.stride()) != (weight.shape, weight.stride()):
        if weight.dim() > 2 or (given.shape, given.stride()) != (weight.T.shape, weight.T.stride()):
            return None
        input_axis = 1 - input_axis
    return Product(name, weight, inputs, Layout(input_axis, arguments.get("groups", 1)), arguments)


def is_dense(thing: object) -> bool:
    return isinstance(thing, Tensor) and thing.layout == torch.strided and not thing.is_nested
