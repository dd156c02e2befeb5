"""The covariance matrix, held as a factor F with C = FᵀF, so that a sample is y = zF.

A full factor is (R, N, N) and a diagonal one (R, 1, N). Each update has the form C ← FᵀKF with K
near the identity, and multiplies F by a root of K. So C stays positive definite whatever its
condition, and is never formed, inverted or decomposed. For the same reason the evolution path is
held as w = p_c F⁻¹, which each update carries along.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_cmawm.core.products import add_product, product

# The least σ (its inverse is the greatest), and the least ratio of two standard deviations.
LIMITS = {torch.float64: (1e-100, 1e-40), torch.float32: (1e-16, 1e-12)}
RESCALE_EVERY = 32


def is_diagonal(factor: Tensor) -> bool:
    return factor.shape[-2] == 1


def make_factor(scales: Tensor, diagonal: bool) -> Tensor:
    return scales.clone() if diagonal else torch.diag_embed(scales[:, 0])


def transform(factor: Tensor, z: Tensor, out: Tensor | None = None) -> Tensor:
    """y = C^½ z."""
    return torch.mul(z, factor, out=out) if is_diagonal(factor) else product(z, factor, out)


def whiten(factor: Tensor, y: Tensor) -> Tensor:
    """z = C^-½ y, in O(N³): only for points that were not sampled from this factor."""
    if is_diagonal(factor):
        return y / factor
    return torch.linalg.solve_ex(factor, y, left=False).result.nan_to_num(0.0, 0.0, 0.0)


def shorten(z: Tensor) -> Tensor:
    """Cuts z to a length that a normal sample could have, so that no foreign point wrecks C."""
    longest = z.shape[-1] ** 0.5 + 2
    return z * (longest / dot(z, z).sqrt_().clamp_(min=longest))


def deviations(factor: Tensor) -> Tensor:
    """√⟨C⟩_j for each dimension j."""
    if is_diagonal(factor):
        return factor
    if factor.is_cpu and factor.numel() > 2048:  # there, a norm down the columns is slow
        return factor.square().sum(-2, keepdim=True).sqrt_()
    return vector_norm(factor, dim=-2, keepdim=True)


def rank_one_update(
    factor: Tensor, path: Tensor, u: Tensor, rate: Tensor, scales: Tensor, one: Tensor
) -> tuple[Tensor, Tensor]:
    """C ← C + rate (uF)ᵀ(uF) in O(N²) (Suttorp et al. 2009), then axis i of z grows by scales_i."""
    if is_diagonal(factor):
        scales = scales * torch.addcmul(one, rate, u.square()).sqrt_()
        return factor * scales, path / scales
    column = u.mT
    root = torch.addcmul(one, rate, product(u, column)).sqrt_()
    bent = column * (rate / (root + 1))
    path = torch.addcmul(path, u, product(path, bent).div_(root), value=-1)
    factor = torch.addcmul(factor, bent, product(u, factor)).mul_(scales.mT)
    return factor, path.div_(scales)


def add_outer_products(
    k: Tensor,
    keep: float,
    c_mu: float,
    weights: Tensor,
    rows: Tensor,
    c_1: float,
    path: Tensor,
    scratch: Tensor | None,
) -> Tensor:
    """keep K + c_μ Σ_i weights_i rows_iᵀ rows_i + c_1 pathᵀ path."""
    if is_diagonal(k):
        grown = add_product(k, weights, torch.mul(rows, rows, out=scratch), beta=keep, alpha=c_mu)
        return grown.addcmul_(path, path, value=c_1)
    grown = add_product(k, rows.mT * weights, rows, beta=keep, alpha=c_mu)
    return grown.addcmul_(path.mT, path, value=c_1)


def absorb(
    factor: Tensor, path: Tensor, k: Tensor, boost: float, identity: Tensor
) -> tuple[Tensor, Tensor]:
    """C ← FᵀKF, with the diagonal of K learnt 1 + `boost` times as fast as the rest.

    A full factor stays upper triangular: it is the Cholesky factor of C.
    """
    if is_diagonal(factor):
        root = k.clamp(min=0.01).sqrt_()
        return factor * root, path / root
    root, failed = torch.linalg.cholesky_ex(k, upper=True)
    if boost:
        diagonal = k.diagonal(dim1=-2, dim2=-1)[..., None]
        root.mul_(line(diagonal, boost / 2, 1).clamp_(-0.5, 0.5).exp_())
    # The learning rates keep K positive definite. Should rounding break that, skip the update.
    # CUDA may report success on NaN, so the root itself is looked at too.
    is_broken = (root.amax((-2, -1), keepdim=True) > 0) <= failed.view(-1, 1, 1)
    root = torch.where(is_broken, identity, root)
    path = torch.linalg.solve_triangular(root, path, upper=True, left=False)
    return product(root, factor), path


def line(x: Tensor, slope: float, root: float) -> Tensor:
    """slope (x - root), in one operation."""
    return torch.rsub(x, -slope * root, alpha=-slope)


def limit_step_size(sigma: Tensor) -> Tensor:
    least = LIMITS[sigma.dtype][0]
    return sigma.clamp(least, 1 / least)


def rescale(
    sigma: Tensor, factor: Tensor, a: Tensor, dtype: torch.dtype | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Moves the overall scale of C into σ, and keeps σ, C and A from overflow and underflow.

    The distribution does not change, unless it has degenerated far beyond any use.
    """
    least, least_ratio = LIMITS[dtype or sigma.dtype]
    before = deviations(factor).clamp(min=torch.finfo(sigma.dtype).tiny)
    largest = before.amax(-1, keepdim=True)
    after = (before / largest).clamp_(min=least_ratio)
    sigma = (sigma * largest).clamp_(least, 1 / least)
    return sigma, factor * (after / before), torch.minimum(a, (1 / least) / (sigma * after))


def fit_into(
    dtype: torch.dtype, sigma: Tensor, factor: Tensor, a: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """σ, F and A within the limits of a narrower type. Where a spread has to grow, A shrinks."""
    before = sigma * deviations(factor)
    sigma, factor, _ = rescale(sigma, factor, a, dtype)
    return sigma, factor, torch.maximum(a * (before / (sigma * deviations(factor))), a.clamp(max=1))


def dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)
