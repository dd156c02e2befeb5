"""The factor F of C, which is (N, N), or (1, N) where C is diagonal."""

import math

import numpy as np
import torch

from torch_cmawm.core.covariance import LIMITS
from torch_cmawm.fused import layout as at
from torch_cmawm.fused.compiling import reduction, step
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
    for j in range(len(z)):
        y[j] = z[j] * factor[0, j] if len(factor) == 1 else 0.0
    for i in range(len(factor) if len(factor) > 1 else 0):
        own = z[i]
        for j in range(len(z)):
            y[j] += own * factor[i, j]


@step
def deviations(factor: Array, out: Array) -> None:
    """√⟨C⟩_j for each dimension j."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(factor)):
        for j in range(len(out)):
            out[j] += factor[i, j] * factor[i, j]
    for j in range(len(out)):
        out[j] = math.sqrt(out[j]) if len(factor) > 1 else factor[0, j]


@step
def rank_one_update(factor: Array, vectors: Array, u: Array, rate: float) -> None:
    """C ← C + rate (uF)ᵀ(uF), then axis i of z grows by row `SCALES`. `u` may not be the path."""
    path, scales, y = vectors[at.PATH], vectors[at.SCALES], vectors[at.MORE_WORK]
    if len(factor) == 1:
        for j in range(len(u)):
            scale = scales[j] * math.sqrt(1 + rate * u[j] * u[j])
            factor[0, j] *= scale
            path[j] /= scale
        return
    root = math.sqrt(1 + rate * dot(u, u))
    bend = rate / (root + 1)
    along = dot(path, u) * bend / root
    transform(factor, u, y)
    for i in range(len(u)):
        bent, scale = u[i] * bend, scales[i]
        path[i] = (path[i] - u[i] * along) / scale
        for j in range(len(u)):
            factor[i, j] = (factor[i, j] + bent * y[j]) * scale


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


@step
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
