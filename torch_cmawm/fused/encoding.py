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
    phase, frequency, period = domain[at.PHASE], domain[at.FREQUENCY], domain[at.PERIOD]
    first, last, crease = domain[at.FIRST], domain[at.LAST], domain[at.CREASE]
    first_straight, last_straight = domain[at.FIRST_STRAIGHT], domain[at.LAST_STRAIGHT]
    origin, unit, least, most = (
        domain[at.ORIGIN],
        domain[at.UNIT],
        domain[at.LEAST],
        domain[at.MOST],
    )
    for i in range(len(x)):
        point, row = x[i], out[i]
        for j in range(len(row)):  # in short loops, which are vectorised
            row[j] = point[j] - np.rint(phase[j] + point[j] * frequency[j]) * period[j]
        for j in range(len(row)):
            inside = clamp(row[j], first[j], last[j])
            v = inside + (inside - row[j])
            into = clamp(v, first_straight[j], last_straight[j]) - v
            row[j] = v + into * (abs(into) / crease[j])
        for j in range(len(row)):
            row[j] = clamp(origin[j] + row[j] * unit[j], least[j], most[j])
