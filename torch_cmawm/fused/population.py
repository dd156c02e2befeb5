"""The CMA-ES with margin. The kernels take all runs' arrays, and work on those from `first` to
before `last`."""

import math
from typing import Any

import numpy as np

from torch_cmawm.core.covariance import RESCALE_EVERY
from torch_cmawm.fused import covariance, margin
from torch_cmawm.fused import layout as at
from torch_cmawm.fused.compiling import allocating_kernel, allocating_step, step
from torch_cmawm.fused.covariance import dot
from torch_cmawm.fused.encoding import candidates, clamp, encode
from torch_cmawm.fused.layout import Array
from torch_cmawm.fused.random import fill_normal


@allocating_kernel
def sample(
    first: int,
    last: int,
    streams: Any,
    c: Array,
    domains: Array,
    scalars: Array,
    vectors: Array,
    matrices: Array,
    drawn: Array,
    out: Array,
) -> None:
    """v = m + σAy with y = C^½ z, and v̄ = Enc(v)."""
    for run in range(first, last):
        domain, own, factor = domains[run], vectors[run], matrices[run, 0]
        z, x, steps, sigma = (
            drawn[run, at.Z],
            drawn[run, at.X],
            drawn[run, at.STEP],
            scalars[run, at.SIGMA],
        )
        for i in range(len(z)):
            fill_normal(streams[run], z[i])
            if len(factor) == 1:
                covariance.transform(factor, z[i], steps[i])
        if len(factor) > 1:
            np.dot(z, factor, steps)
        for i in range(z.shape[0]):
            for j in range(z.shape[1]):
                steps[i, j] *= sigma * own[at.A, j]
                x[i, j] = encode(domain, j, own[at.MEAN, j] + steps[i, j])
        candidates(domain, x, out[run * len(x) : (run + 1) * len(x)])


@allocating_kernel
def update(
    first: int,
    last: int,
    weights: Array,
    histories: Array,
    c: Array,
    domains: Array,
    scalars: Array,
    vectors: Array,
    matrices: Array,
    drawn: Array,
    values: Array,
) -> None:
    """One generation. `matrices` holds F and K."""
    for run in range(first, last):
        own, numbers, factor, k = vectors[run], scalars[run], matrices[run, 0], matrices[run, 1]
        order = _ranking(values[run])
        _move(c, numbers, own, drawn[run], weights, order)
        h = _update_paths_and_step_size(c, numbers, own, drawn[run, at.Z], weights, order)
        _update_covariance(c, k, drawn[run], own[at.PATH], weights, order, h)
        _keep_the_best(
            numbers, own, histories[run], drawn[run, at.X, order[0]], values[run, order[0]]
        )
        numbers[at.GENERATION] += 1
        if int(numbers[at.GENERATION]) % int(c[at.GAP]) == 0:
            _refresh_factor(c, domains[run], numbers, own, factor, k)
        _correct_margin(c, domains[run], numbers, own)


@allocating_step
def _ranking(values: Array) -> Any:
    """A stable merge sort's order, with NaN last."""
    count, width = len(values), 1
    order, merged = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        order[i] = i
    while width < count:
        for start in range(0, count, 2 * width):
            middle, end = min(start + width, count), min(start + 2 * width, count)
            left, right = start, middle
            for place in range(start, end):
                takes_right = left == middle
                if left < middle and right < end:
                    a, b = values[order[left]], values[order[right]]
                    takes_right = b < a or (a != a and b == b)
                merged[place] = order[right] if takes_right else order[left]
                left, right = left + (not takes_right), right + takes_right
        order, merged, width = merged, order, 2 * width
    return order


@step
def _recombine(rows: Array, weights: Array, order: Any, out: Array) -> None:
    """Σ w_i rows_{i:λ}, over the best μ."""
    for j in range(len(out)):
        out[j] = 0.0
    for rank in range(len(order) // 2):
        weight, row = weights[rank], rows[order[rank]]
        for j in range(len(out)):
            out[j] += weight * row[j]


@step
def _move(c: Array, scalars: Array, own: Array, drawn: Array, weights: Array, order: Any) -> None:
    """m ← m + σ Σ w_i y_{i:λ}. Ours moves by σA, and where A is needed, towards the selected."""
    moved, selected = own[at.WORK], own[at.MORE_WORK]
    _recombine(drawn[at.STEP], weights, order, moved)
    _recombine(drawn[at.X], weights, order, selected)
    for j in range(len(moved)):
        mean = own[at.MEAN, j] + (moved[j] if c[at.OURS] else moved[j] / own[at.A, j])
        own[at.MEAN, j] = (mean + selected[j]) / 2 if c[at.OURS] and own[at.A, j] > 1 else mean


@step
def _update_paths_and_step_size(
    c: Array, scalars: Array, own: Array, z: Array, weights: Array, order: Any
) -> bool:
    """p_σ, σ and p_c. Returns h_σ."""
    z_mean, sigma_path, n = own[at.WORK], own[at.SIGMA_PATH], z.shape[1]
    c_sigma, c_c, expected = c[at.C_SIGMA], c[at.C_C], c[at.EXPECTED_NORM]
    _recombine(z, weights, order, z_mean)
    gain = math.sqrt(c_sigma * (2 - c_sigma) * c[at.MU_EFF])
    for j in range(n):
        sigma_path[j] = (1 - c_sigma) * sigma_path[j] + gain * z_mean[j]
    length = math.sqrt(dot(sigma_path, sigma_path))
    scalars[at.SIGMA] *= math.exp(c_sigma / c[at.D_SIGMA] * (length / expected - 1))
    warm_up = math.sqrt(1 - (1 - c_sigma) ** (2 * (scalars[at.GENERATION] + 1)))
    h = length < warm_up * (1.4 + 2 / (n + 1)) * expected
    gain = h * math.sqrt(c_c * (2 - c_c) * c[at.MU_EFF])
    for j in range(n):
        own[at.PATH, j] = (1 - c_c) * own[at.PATH, j] + gain * z_mean[j]
    return bool(h)


@allocating_step
def _update_covariance(
    c: Array, k: Array, drawn: Array, path: Array, weights: Array, order: Any, h: bool
) -> None:
    """C ← (1 - c_μ Σw - c_1 + (1 - h_σ) c_1 c_c (2 - c_c)) C + c_μ Σ w° y yᵀ + c_1 p_c p_cᵀ."""
    z, weighted, n, c_1 = drawn[at.Z], drawn[at.STEP], len(path), c[at.C_1]  # the steps are spent
    keep = 1 - c[at.C_MU] * c[at.WEIGHT_SUM] - c_1 + (1 - h) * c_1 * c[at.C_C] * (2 - c[at.C_C])
    for rank in range(len(order)):
        i, weight = order[rank], c[at.C_MU] * weights[rank]
        if weight < 0:
            weight *= n / (1e-12 + dot(z[i], z[i]))
        for j in range(n):
            weighted[i, j] = weight * z[i, j]
    if len(k) == 1:
        for j in range(n):
            k[0, j] = keep * k[0, j] + c_1 * path[j] * path[j]
        for i in range(len(z)):
            for j in range(n):
                k[0, j] += weighted[i, j] * z[i, j]
        return
    products = np.empty((n, n))
    np.dot(weighted.T, z, products)
    for i in range(n):
        own = c_1 * path[i]
        for j in range(n):
            k[i, j] = keep * k[i, j] + products[i, j] + own * path[j]


@step
def _keep_the_best(scalars: Array, own: Array, history: Array, x: Array, value: float) -> None:
    if value < scalars[at.BEST_VALUE]:
        scalars[at.BEST_VALUE] = value
        for j in range(len(x)):
            own[at.BEST, j] = x[j]
    history[len(history) - 1 - int(scalars[at.GENERATION]) % len(history)] = value  # a ring


@step
def _refresh_factor(
    c: Array, domain: Array, scalars: Array, own: Array, factor: Array, k: Array
) -> None:
    for i in range(len(k) if c[at.OURS] and len(k) > 1 else 0):
        if domain[at.TWO_VALUED, i]:  # bits are linked to nothing
            for j in range(len(k)):
                if j != i:
                    k[i, j] = k[j, i] = 0.0
    covariance.absorb(factor, own, k, c[at.BOOST])
    scalars[at.SIGMA] = clamp(scalars[at.SIGMA], covariance.LEAST, 1 / covariance.LEAST)
    generation = int(scalars[at.GENERATION])
    if generation % RESCALE_EVERY < c[at.GAP] <= generation - 1:
        covariance.rescale(scalars, factor, own)
    covariance.deviations(factor, own[at.DEVIATIONS])


@step
def _correct_margin(c: Array, domain: Array, scalars: Array, own: Array) -> None:
    sigma, n = scalars[at.SIGMA], own.shape[1]
    for j in range(n):
        spread = sigma * own[at.DEVIATIONS, j]
        if c[at.OURS] and c[at.N_DISCRETE]:
            reach = c[at.HALF_REACH] if domain[at.TWO_VALUED, j] else c[at.INTEGER_REACH]
            own[at.A, j] = max(domain[at.DISCRETE, j] * 0.5 / reach / spread, 1.0)
        own[at.MEAN, j] = margin.correct_edge(
            domain, j, own[at.MEAN, j], own[at.A, j] * spread, c[at.REACH]
        )
        if not c[at.OURS]:
            margin.correct_interior(domain, own, j, spread, c[at.ALPHA])
    if c[at.POST_PROCESS] and c[at.ALL_BINARY] and not c[at.OURS]:
        for j in range(n):  # m ← (m - ℓ) / σ + ℓ, σ ← 1
            midpoint = domain[at.FIRST_MIDPOINT, j]
            own[at.MEAN, j] = (own[at.MEAN, j] - midpoint) / sigma + midpoint
        scalars[at.SIGMA] = 1.0
    elif c[at.POST_PROCESS]:
        margin.post_process_integer(scalars, own[at.A])
