"""Enc, and the way from an encoded point to the users' units."""

import numpy as np

from torch_cmawm.fused import layout as at
from torch_cmawm.fused.compiling import step
from torch_cmawm.fused.layout import Array


@step
def clamp(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@step
def encode(domain: Array, j: int, v: float) -> float:
    """v̄ = Enc(v): the nearest allowed value, and the lower one from a midpoint."""
    nearest = np.ceil(v - 0.5) if domain[at.DISCRETE, j] else v
    return float(clamp(nearest, domain[at.LOW, j], domain[at.HIGH, j]))


@step
def candidates(domain: Array, x: Array, out: Array) -> None:
    """As `Fold.apply` and `Coordinates.candidates`, for (λ, N) points."""
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            v = x[i, j]
            v -= np.rint(domain[at.PHASE, j] + v * domain[at.FREQUENCY, j]) * domain[at.PERIOD, j]
            inside = clamp(v, domain[at.FIRST, j], domain[at.LAST, j])
            v = inside + (inside - v)
            into = clamp(v, domain[at.FIRST_STRAIGHT, j], domain[at.LAST_STRAIGHT, j]) - v
            v += into * (abs(into) / domain[at.CREASE, j])
            v = domain[at.ORIGIN, j] + v * domain[at.UNIT, j]
            out[i, j] = clamp(v, domain[at.LEAST, j], domain[at.MOST, j])
