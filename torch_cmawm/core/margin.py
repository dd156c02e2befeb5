"""Margin corrections: keep the chance of leaving a discrete value at α or more.

`spread` is σ√⟨C⟩_j, so a sample's standard deviation in dimension j is ⟨A⟩_j · spread.

A bound on a continuous dimension is treated like the last midpoint of a discrete one. The mean
may lie beyond it, where samples encode to the bound exactly, but never so far that fewer than α
of them fall inside. `Search` relies on this; the optimizers fold their bounds instead.
"""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from torch_cmawm.core.encoding import Domain, encode


def quantile(probability: float) -> float:
    """√χ²_ppf(1 - 2p): a normal sample exceeds this many deviations with probability p."""
    return -NormalDist().inv_cdf(max(probability, 1e-300))


def needed_deviations(alpha: float) -> tuple[float, float]:
    """The deviation at which a discretised mean is left with chance α: at an edge, whose one
    neighbour gets α, and elsewhere, where each of the two gets α/2."""
    return 0.5 / quantile(alpha), 0.5 / quantile(alpha / 2)


def correct_edges(domain: Domain, mean: Tensor, a: Tensor, spread: Tensor, reach: float) -> Tensor:
    """Case of smallest or largest integer: m moves until the midpoint is within CI_{1-2α}.

    `reach` is the `quantile` of α.
    """
    return mean.clamp(
        torch.addcmul(domain.first_midpoint, a, spread, value=-reach),
        torch.addcmul(domain.last_midpoint, a, spread, value=reach),
    )


def correct_interior(
    domain: Domain, mean: Tensor, a: Tensor, spread: Tensor, alpha: float
) -> tuple[Tensor, Tensor]:
    """Case of other integers: m and A change until p_low and p_up are both α/2 or more."""
    nearest = encode(domain, mean)
    offset = mean - nearest
    distances = torch.stack((offset, -offset)).add_(0.5)  # to ℓ_low and ℓ_up
    excess = torch.erfc(distances / (a * spread * math.sqrt(2))).sub_(alpha).div_(2)  # p - α/2
    deficit = excess.clamp(max=0).sum(0).neg_()  # p'_low + p'_up + p_mid - 1
    free = 1 - 1.5 * alpha
    corrected = (excess.clamp(min=0) * (free / (deficit + free))).add_(alpha / 2)  # p''
    root_q = _upper_quantiles(corrected)
    total = root_q.sum(0)
    needed = domain.discrete & (domain.low < nearest) & (nearest < domain.high) & (deficit > 0)
    return (
        torch.where(needed, nearest + (root_q[0] / total - 0.5), mean),
        torch.where(needed, (total * spread).reciprocal_(), a),
    )


def _upper_quantiles(probabilities: Tensor) -> Tensor:
    if probabilities.device.type == "mps":  # which has no ndtri
        return torch.erfinv((1 - 2 * probabilities).clamp_(max=1 - 1e-7)).mul_(math.sqrt(2))
    return torch.special.ndtri(probabilities).neg_()


def is_on_an_edge(domain: Domain, parent: Tensor) -> Tensor:
    return parent.clamp(domain.first_midpoint, domain.last_midpoint) != parent


def correct_without_moving(
    domain: Domain,
    mean: Tensor,
    parent: Tensor,
    a: Tensor,
    spread: Tensor,
    needs: tuple[float, float],
) -> Tensor:
    """Margin correction with discretised mean vector: only A changes.

    At an edge A is set so that the chance is exactly α, as in the authors' code. With the
    printed rule, under which it only grows, C degenerates. Until the first success the mean is
    the start as given, which may be off its value, or on a midpoint, where no A gives α.
    `needs` are the `needed_deviations`.
    """
    edge, (at_an_edge, elsewhere) = is_on_an_edge(domain, parent), needs
    deviation = torch.full_like(parent, elsewhere).masked_fill_(edge, at_an_edge)
    inward = torch.where(parent == domain.low, mean - parent, parent - mean)
    distance = torch.where(edge, -inward, inward.abs()).add_(0.5)
    needed = 2 * distance * deviation / spread
    corrected = torch.where(edge & (distance > 0), needed, torch.maximum(a, needed))
    return torch.where(domain.discrete, corrected, a)


def post_process_integer(sigma: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
    """σ ← σ min A, A ← A / min A: the same distribution, with σ kept from vanishing."""
    least = a.amin(-1, keepdim=True)
    return sigma * least, a / least


def post_process_binary(domain: Domain, mean: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """m ← (m - ℓ) / σ + ℓ, σ ← 1: the same distribution of bits."""
    midpoint = domain.first_midpoint
    return (mean - midpoint) / sigma + midpoint, torch.ones_like(sigma)
