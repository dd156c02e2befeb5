"""Margin corrections. `spread` is σ√⟨C⟩_j."""

import math

from torch_cmawm.fused import layout as at
from torch_cmawm.fused.compiling import step
from torch_cmawm.fused.encoding import clamp, encode
from torch_cmawm.fused.layout import Array


@step
def _upper_quantile(probability: float) -> float:
    """By Newton's method on the logarithm of the tail, which closes in from above."""
    x = math.sqrt(-2 * math.log(max(probability, 1e-300)))
    for _ in range(50):
        tail = math.erfc(x / math.sqrt(2)) / 2
        change = math.log(tail / probability) * tail * math.sqrt(2 * math.pi) * math.exp(x * x / 2)
        x += change
        if not abs(change) > 1e-14:
            break
    return x


@step
def correct_edge(domain: Array, j: int, mean: float, deviation: float, reach: float) -> float:
    """Case of smallest or largest integer: m moves until the midpoint is within CI_{1-2α}."""
    low = domain[at.FIRST_MIDPOINT, j] - reach * deviation
    return float(clamp(mean, low, domain[at.LAST_MIDPOINT, j] + reach * deviation))


@step
def correct_interior(domain: Array, vectors: Array, j: int, spread: float, alpha: float) -> None:
    """Case of other integers: m and A change until p_low and p_up are both α/2 or more."""
    nearest = encode(domain, j, vectors[at.MEAN, j])
    if not (domain[at.DISCRETE, j] and domain[at.LOW, j] < nearest < domain[at.HIGH, j]):
        return
    offset, width = vectors[at.MEAN, j] - nearest, vectors[at.A, j] * spread * math.sqrt(2)
    low = (math.erfc((0.5 + offset) / width) - alpha) / 2  # p_low - α/2
    up = (math.erfc((0.5 - offset) / width) - alpha) / 2
    deficit, free = -min(low, 0.0) - min(up, 0.0), 1 - 1.5 * alpha
    if deficit > 0:
        share = free / (deficit + free)
        root_low = _upper_quantile(max(low, 0.0) * share + alpha / 2)
        total = root_low + _upper_quantile(max(up, 0.0) * share + alpha / 2)
        vectors[at.MEAN, j] = nearest + (root_low / total - 0.5)
        vectors[at.A, j] = 1 / (total * spread)


@step
def is_on_an_edge(domain: Array, j: int, parent: float) -> bool:
    return bool(parent < domain[at.FIRST_MIDPOINT, j] or parent > domain[at.LAST_MIDPOINT, j])


@step
def correct_without_moving(c: Array, domain: Array, vectors: Array, j: int, spread: float) -> None:
    """Margin correction with discretised mean vector: only A changes."""
    mean, parent = vectors[at.MEAN, j], vectors[at.BEST, j]
    edge = is_on_an_edge(domain, j, parent)
    inward = mean - parent if parent == domain[at.LOW, j] else parent - mean
    distance = 0.5 + (-inward if edge else abs(inward))
    needed = distance / (c[at.REACH] if edge else c[at.HALF_REACH]) / spread
    vectors[at.A, j] = needed if edge and distance > 0 else max(vectors[at.A, j], needed)


@step
def post_process_integer(scalars: Array, a: Array) -> None:
    """σ ← σ min A, A ← A / min A."""
    least = math.inf
    for j in range(len(a)):
        least = min(least, a[j])
    scalars[at.SIGMA] *= least
    for j in range(len(a)):
        a[j] /= least
