"""The operations that are known to hold no matrix product, and so count as free."""

import re
from typing import Any

import torch

from torch_cmawm.measuring.internals import name_of

_FREE_TAGS = {
    getattr(torch.Tag, name)
    for name in ("pointwise", "reduction", "inplace_view", "view_copy", "nondeterministic_seeded")
    if hasattr(torch.Tag, name)
}
_FUSED_WITH_DROPOUT = re.compile("attention|rnn|lstm|gru")  # these are tagged as random too

# Names without their leading and trailing underscores.
_CREATING = r"""(new_)?(empty|zeros|ones|full)(_like|_strided|_permuted)? empty_affine_quantized
    arange linspace logspace eye scalar_tensor fill fill_diagonal zero tri[lu](_indices)?
    \w+_window fft_r?fftfreq efficientzerotensor lift_fresh(_copy)? one_hot"""
_MOVING = r"""(to_)?copy clone contiguous cat stack unsafe_view unsafe_split\w* repeat flip roll
    rot90 repeat_interleave (unsafe_)?index\w* gather scatter\w* \w+_scatter take put masked_\w+
    embedding\w* \w+_pad(_nd|[123]d) (native_)?channel_shuffle pixel_(un)?shuffle im2col col2im
    diag_embed block_diag resize set local_scalar_dense pack_padded_sequence nested_\w+ to_dense
    to_padded_tensor to_sparse\w* sparse_\w+_tensor\w* coalesced? nnz dimI dimV to_mkldnn conj\w*
    (dense|sparse)_dim convert_indices\w+ pin_memory is_\w+ assert\w* linalg_check_errors sym_\w+
    record_stream complex polar"""
_REDUCING = r"""(nan)?(sum|mean|median) prod a?(min|max) aminmax arg(min|max) any all mode trace
    (std|var)(_mean)? logsumexp (log)?cum\w+ linalg_vector_norm norm dist renorm sort topk kthvalue
    unique\w* nonzero\w* count_nonzero bincount histc bucketize searchsorted isin equal allclose
    segment_reduce"""
_LAYERS = r"""\w*(batch|layer|group|instance|rms|weight)_norm\w* (safe_|log_|masked_)?softmax\w*
    \w*pool[123]d\w* upsample_\w+ grid_sampler_[23]d affine_grid_generator \w*dropout\w*
    \w+_loss\w* binary_cross_entropy\w* thnn_fused_(lstm|gru)_cell \w*quantize\w* int_repr
    q_(scale|zero_point)\w* qscheme choose_qparams\w* fused_moving_avg_obs_fq_helper
    make_per_\w+ \w+_(prepack|unpack) linalg_cross (select|slice|unfold|diagonal)_backward"""
_ELEMENTWISE = r"""(add|sub|mul|div)(_scalar)?(_relu)? rsub floor_divide where pow abs clamp\w*
    (p|r|leaky_)?relu6?\w* [cgs]?elu silu glu mish hard(tanh|swish|sigmoid|shrink) threshold
    soft(plus|shrink) (log_)?sigmoid(_forward)? tanh eq ne lt le gt ge i?(and|or|xor) [lr]shift"""
_FREE_NAME = re.compile(
    "|".join(f"{_CREATING} {_MOVING} {_REDUCING} {_LAYERS} {_ELEMENTWISE}".split())
)
_NAMED_NAMESPACES = ("aten", "quantized")
_FREE_NAMESPACES = ("prim", "profiler", "c10d", "_c10d_functional")


def is_free(operation: Any) -> bool:
    """Whether torch's tags, or else our list, show that it is no product of matrices."""
    namespace, _, name = name_of(operation).partition(".")
    tags = set(getattr(operation, "tags", ()))
    if namespace in _FREE_NAMESPACES or torch.Tag.pointwise in tags:
        return True
    if namespace not in _NAMED_NAMESPACES or (
        _FUSED_WITH_DROPOUT.search(name) and "cell" not in name
    ):
        return False
    if operation.is_view or tags & _FREE_TAGS:
        return True
    return bool(_FREE_NAME.fullmatch(name.strip("_").removesuffix("_backward")))
