"""The FLOPs of the products for which torch has no formula, at two for each multiply-add."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Formula = Callable[[Sequence[Any], Any], float]  # of an operation's arguments and its result

_FFT_FLOPS = 5  # times N log2 N for a complex transform, and half of that for a real one


def _stored_share(tensor: Tensor) -> float:
    if tensor.layout == torch.strided or tensor.is_mkldnn:
        return 1.0
    values = tensor.coalesce().values() if tensor.is_sparse else tensor.values()
    return values.numel() / max(tensor.numel(), 1)


def _product(first: int) -> Formula:
    """Of two vectors, matrices or batches of matrices. A sparse one counts its stored values."""

    def formula(arguments: Sequence[Any], result: Any) -> float:
        left, right = arguments[first : first + 2]
        columns = right.shape[-1] if right.dim() > 1 else 1
        return 2 * left.numel() * columns * _stored_share(left) * _stored_share(right)

    return formula


def _packed_linear(arguments: Sequence[Any], result: Tensor) -> float:
    return 2 * arguments[0].shape[-1] * result.numel()


def _packed_convolution(arguments: Sequence[Any], result: Tensor) -> float:
    packed = next(each for each in arguments if isinstance(each, torch.ScriptObject))
    weight = packed.unpack()[0]  # type: ignore[attr-defined]
    positions = arguments[0] if packed.transpose() else result  # type: ignore[attr-defined]
    return 2 * positions.numel() * math.prod(weight.shape[1:])


def _trilinear(arguments: Sequence[Any], result: Tensor) -> float:
    """Each term of the sum is one multiply-add, so `nn.Bilinear` has one for each weight."""
    shapes = []
    for tensor, new_axes in zip(arguments[:3], arguments[3:6], strict=True):
        shapes.append(shape := list(tensor.shape))
        for axis in sorted(new_axes):
            shape.insert(axis, 1)
    return 2 * math.prod(torch.broadcast_shapes(*shapes))


def _fft(share: float) -> Formula:
    def formula(arguments: Sequence[Any], result: Tensor) -> float:
        signal = max(arguments[0], result, key=Tensor.numel)  # a real signal's spectrum is halved
        length = math.prod(signal.shape[axis] for axis in arguments[1])
        return share * _FFT_FLOPS * signal.numel() * math.log2(max(length, 1))

    return formula


def _attention(query: Tensor, key: Tensor) -> float:
    """The four projections and the two products of multi-head attention, batch first."""
    width = query.shape[-1]
    return 4 * (width * (query.numel() + key.numel()) + query.numel() * key.shape[-2])


def _encoder_layer(arguments: Sequence[Any], result: Tensor) -> float:
    source, first_weight = arguments[0], arguments[14]
    return _attention(source, source) + 4 * source.numel() * len(first_weight)


def _flex_attention(arguments: Sequence[Any], result: Any) -> float:
    query, key, value = arguments[:3]
    return 2 * math.prod(query.shape[:-1]) * key.shape[-2] * (query.shape[-1] + value.shape[-1])


def _named(namespace: str, names: str, formula: Formula) -> dict[str, Formula]:
    return {f"{namespace}.{name}": formula for name in names.split()}


FORMULAS: dict[str, Formula] = {
    **_named("aten", "mm bmm mv dot vdot _int_mm hspmm _sparse_sparse_matmul", _product(0)),
    **_named("aten", "addmm addmv addbmm baddbmm addmm_ addmv_ addbmm_ baddbmm_", _product(1)),
    **_named("aten", "_addmm_activation _sparse_addmm sspaddmm", _product(1)),
    **_named("aten", "addr addr_", lambda arguments, result: 2 * result.numel()),
    **_named("aten", "_cdist_forward _euclidean_dist _pdist_forward", _packed_linear),
    **_named("aten", "mkldnn_linear _weight_int8pack_mm _weight_int4pack_mm", _packed_linear),
    **_named("aten", "_weight_int4pack_mm_for_cpu", _packed_linear),
    **_named("aten", "_fft_r2c _fft_c2r", _fft(0.5)),
    "aten._fft_c2c": _fft(1),
    "aten._trilinear": _trilinear,
    "aten.conv_tbc": lambda arguments, result: 2 * result.numel() * arguments[1][..., 0].numel(),
    # TorchScript takes these two fused kernels even when the fast path is switched off.
    "aten._native_multi_head_attention": lambda arguments, result: _attention(*arguments[:2]),
    "aten._transformer_encoder_layer_fwd": _encoder_layer,
    "flex_attention": _flex_attention,
    **_named("quantized", "linear linear_relu linear_dynamic linear_relu_dynamic", _packed_linear),
    **_named("quantized", "linear_dynamic_fp16 linear_relu_dynamic_fp16", _packed_linear),
    **_named("quantized", "conv1d conv2d conv3d", _packed_convolution),
    **_named("quantized", "conv1d_relu conv2d_relu conv3d_relu", _packed_convolution),
    **_named("quantized", "conv_transpose1d conv_transpose2d", _packed_convolution),
}
