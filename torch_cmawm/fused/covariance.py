"""The factor F of C, which is (N, N), or (1, N) where C is diagonal."""

import math

import numpy as np
import torch

from torch_cmawm.core.covariance import LIMITS
from torch_cmawm.fused import layout as at
from torch_cmawm.fused.compiling import allocating_step, reduction, step
from torch_cmawm.fused.encoding import clamp
from torch_cmawm.fused.layout import Array

LEAST, _LEAST_RATIO = LIMITS[torch.float64]
_TINY = float(np.finfo(np.float64).tiny)


@reduction
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@step
def transform(factor: Array, z: Array, y: Array) -> None:
    """y = C^½ z, for one z."""
    n = len(z)
    for j in range(n):
        y[j] = z[j] * factor[0, j] if len(factor) == 1 else 0.0
    if len(factor) == 1:
        return
    for i in range(0, n - 3, 4):  # four rows at a time, which spares loads and stores of y
        first, second, third, fourth = factor[i], factor[i + 1], factor[i + 2], factor[i + 3]
        a, b, c, d = z[i], z[i + 1], z[i + 2], z[i + 3]
        for j in range(n):
            y[j] = y[j] + a * first[j] + b * second[j] + c * third[j] + d * fourth[j]
    for i in range(n - n % 4, n):
        own, row = z[i], factor[i]
        for j in range(n):
            y[j] += own * row[j]


@step
def deviations(factor: Array, out: Array) -> None:
    """√⟨C⟩_j for each dimension j."""
    n = len(out)
    for j in range(n):
        out[j] = factor[0, j] if len(factor) == 1 else 0.0
    if len(factor) == 1:
        return
    for i in range(0, n - 3, 4):
        a, b, c, d = factor[i], factor[i + 1], factor[i + 2], factor[i + 3]
        for j in range(n):
            out[j] = out[j] + a[j] * a[j] + b[j] * b[j] + c[j] * c[j] + d[j] * d[j]
    for i in range(n - n % 4, n):
        row = factor[i]
        for j in range(n):
            out[j] += row[j] * row[j]
    for j in range(n):
        out[j] = math.sqrt(out[j])


@step
def rank_one_update(factor: Array, vectors: Array, u: Array, rate: float) -> None:
    """C ← C + rate (uF)ᵀ(uF), then axis i of z grows by row `SCALES`. `u` may not be the path.

    Row `DEVIATIONS` is renewed in the same pass over F.
    """
    path, scales, y = vectors[at.PATH], vectors[at.SCALES], vectors[at.MORE_WORK]
    lengths = vectors[at.DEVIATIONS]
    if len(factor) == 1:
        for j in range(len(u)):
            scale = scales[j] * math.sqrt(1 + rate * u[j] * u[j])
            factor[0, j] *= scale
            path[j] /= scale
            lengths[j] = factor[0, j]
        return
    root = math.sqrt(1 + rate * dot(u, u))
    bend = rate / (root + 1)
    along = dot(path, u) * bend / root
    transform(factor, u, y)
    for j in range(len(u)):
        path[j], lengths[j] = (path[j] - u[j] * along) / scales[j], 0.0
    for i in range(len(u)):
        bent, scale, row = u[i] * bend, scales[i], factor[i]
        for j in range(len(u)):
            row[j] = entry = (row[j] + bent * y[j]) * scale
            lengths[j] += entry * entry
    for j in range(len(u)):
        lengths[j] = math.sqrt(lengths[j])


@step
def _cholesky(k: Array) -> bool:
    """In place, to the upper triangle. False if K is not positive definite."""
    n = len(k)
    for i in range(n):
        row = k[i, i:]
        for p in range(i):
            above, own = k[p, i:], k[p, i]
            for j in range(n - i):
                row[j] -= own * above[j]
        if not row[0] > 0:
            return False
        scale = 1 / math.sqrt(row[0])
        for j in range(n - i):
            row[j] *= scale
        for j in range(i):
            k[i, j] = 0.0
    return True


@step
def make_identity(k: Array) -> None:
    for i in range(k.shape[0]):
        for j in range(k.shape[1]):
            k[i, j] = 1.0 if i == j or len(k) == 1 else 0.0


@allocating_step
def absorb(factor: Array, vectors: Array, k: Array, boost: float) -> None:
    """C ← FᵀKF, with the diagonal of K learnt 1 + `boost` times as fast. K is left the identity."""
    path, faster, n = vectors[at.PATH], vectors[at.WORK], k.shape[1]
    if len(factor) == 1:
        for j in range(n):
            root = math.sqrt(max(k[0, j], 0.01))
            factor[0, j] *= root
            path[j] /= root
    else:
        for i in range(n):
            faster[i] = math.exp(clamp(boost / 2 * (k[i, i] - 1), -0.5, 0.5))
        if not _cholesky(k):
            make_identity(k)
            return
        for i in range(n):
            row, rest = k[i, i:], path[i:]
            for j in range(n - i):
                row[j] *= faster[i]
            solved = rest[0] / row[0]
            for j in range(n - i):
                rest[j] -= solved * row[j]
            rest[0] = solved
        product = np.empty((n, n))
        np.dot(k, factor, product)
        for i in range(n):
            for j in range(n):
                factor[i, j] = product[i, j]
    make_identity(k)


@step
def rescale(scalars: Array, factor: Array, vectors: Array) -> None:
    """Moves the overall scale of C into σ, and keeps σ, C and A from overflow and underflow."""
    scales, largest = vectors[at.WORK], _TINY
    deviations(factor, scales)
    for j in range(len(scales)):
        largest = max(largest, scales[j])
    sigma = scalars[at.SIGMA] = clamp(scalars[at.SIGMA] * largest, LEAST, 1 / LEAST)
    for j in range(len(scales)):
        before = max(scales[j], _TINY)
        after = max(before / largest, _LEAST_RATIO)
        vectors[at.A, j] = min(vectors[at.A, j], (1 / LEAST) / (sigma * after))
        scales[j] = after / before
    for i in range(len(factor)):
        for j in range(len(scales)):
            factor[i, j] *= scales[j]
    deviations(factor, vectors[at.DEVIATIONS])
