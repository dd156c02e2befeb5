"""The domain 𝒳 and the encoding function that maps a sample into it."""

from dataclasses import dataclass

import torch
from torch import Tensor

FAR = 1e29  # a bound beyond this is only the limit of a type


@dataclass(frozen=True)
class Domain:
    low: Tensor
    high: Tensor
    discrete: Tensor
    two_valued: Tensor
    first_midpoint: Tensor  # ℓ_{1|2}; the bound itself in a continuous dimension
    last_midpoint: Tensor  # ℓ_{K-1|K}
    fixed: Tensor  # dimensions with a single value
    n: int
    n_discrete: int
    n_continuous: int
    n_fine: int  # continuous, or with so many values that they long behave as if they were
    any_binary: bool
    all_binary: bool
    has_walls: bool  # whether a sample may be cut off in a dimension that is not discrete


def make_domain(low: Tensor, high: Tensor, discrete: Tensor, device: torch.device) -> Domain:
    """From CPU tensors: the counts are read here, once."""
    fixed = low == high
    discrete = discrete & ~fixed
    two_valued = discrete & (high - low == 1)
    half = 0.5 * discrete.to(low.dtype)
    continuous = ~discrete & ~fixed
    tensors = (low, high, discrete, two_valued, low + half, high - half, fixed)
    low_, high_, discrete_, two_valued_, first, last, fixed_ = (t.to(device) for t in tensors)
    return Domain(
        *(low_, high_, discrete_, two_valued_, first, last, fixed_),
        n=low.shape[-1],
        n_discrete=int(discrete.sum(-1).max()),
        n_continuous=int(continuous.sum(-1).max()),
        n_fine=int((continuous | (high - low > 64)).sum(-1).max()),
        any_binary=bool(two_valued.any()),
        all_binary=bool((two_valued | fixed).all()),
        has_walls=bool((~discrete & ((low > -FAR) | (high < FAR))).any()),
    )


def encode(domain: Domain, v: Tensor, out: Tensor | None = None) -> Tensor:
    """v̄ = Enc(v): the nearest allowed value, and the lower one from a midpoint."""
    if not domain.n_discrete:
        return torch.clamp(v, domain.low, domain.high, out=out)
    nearest = torch.sub(v, 0.5, out=out).ceil_()
    return torch.where(domain.discrete, nearest, v, out=nearest).clamp_(domain.low, domain.high)


def encode_spread(domain: Domain, v: Tensor, out: Tensor | None = None) -> Tensor:
    """`encode` in one operation less, for samples that a margin keeps off the midpoints."""
    if not domain.n_discrete:
        return encode(domain, v, out)
    nearest = torch.round(v, out=out)
    return torch.where(domain.discrete, nearest, v, out=nearest).clamp_(domain.low, domain.high)
