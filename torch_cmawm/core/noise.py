"""Normal numbers as a pure function of a stream's position, for capturable runs.

A `torch.Generator` keeps its state on the host: `torch.compile` cannot trace it, and a CUDA graph
must be told about it. Here the state is a tensor like any other. The bits are from SplitMix64
(Steele, Lea and Flood 2014), whose i-th output is a hash of i, so all are computed at once.
"""

import math

import torch
from torch import Tensor

_WORD = 2**64
_GAMMA = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))  # a shift and a multiplier
_BITS = 24  # that float32 holds. SplitMix64's last shift changes none of the top 24.


def _signed(word: int) -> int:
    """The int64 with the same bits, since torch has no arithmetic on uint64."""
    return (word + _WORD // 2) % _WORD - _WORD // 2


def make_offsets(size: int, n: int, device: torch.device) -> Tensor:
    """(λ, N): how far from the stream's position each number of a generation lies."""
    return torch.arange(1, size * n + 1, device=device).view(size, n) * _signed(_GAMMA)


def advanced(position: Tensor, offsets: Tensor) -> Tensor:
    """The position after one generation's numbers."""
    return position + _signed(_GAMMA * offsets.numel())


def normal(position: Tensor, offsets: Tensor) -> Tensor:
    """(R, λ, N) in float32, from the int64 positions (R, 1, 1)."""
    bits = position + offsets
    for shift, multiplier in _ROUNDS:
        shifted = (bits >> shift) & (2 ** (64 - shift) - 1)  # without the copies of the sign
        bits = (bits ^ shifted) * _signed(multiplier)
    uniform = ((bits >> (64 - _BITS)).float() + 0.5) * 2.0 ** (1 - _BITS)  # in (-1, 1)
    return uniform.erfinv() * math.sqrt(2)
