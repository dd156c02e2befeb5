"""Normal numbers, with a stream for each run so that threads change no result.

The bits are from xoshiro256+ (Blackman and Vigna 2021), shaped by the ziggurat method (Marsaglia
and Tsang 2000). torch's generator would cost more than the rest of a small generation.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64

from torch_cmawm.fused.compiling import step
from torch_cmawm.fused.layout import Array

_LAYERS, _TAIL, _AREA = 256, 3.6541528853610088, 0.00492867323399


def _edges() -> Array:
    """The widths of layers of equal area under the bell, from the base to the top."""
    edges = [_AREA / math.exp(-(_TAIL**2) / 2), _TAIL]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(_AREA / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _edges()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@step
def _advance(a: Any, b: Any, c: Any, d: Any) -> Any:
    """The next 64 bits, and the next state."""
    bits, shifted = a + d, b << uint64(17)
    c ^= a
    d ^= b
    return bits, a ^ d, b ^ c, c ^ shifted, (d << uint64(45)) | (d >> uint64(19))


@step
def _unit(bits: Any) -> float:
    """In (0, 1), from the top 52 bits."""
    return (np.int64(bits >> uint64(12)) + 0.5) * 2.0**-52


@step
def fill_normal(stream: Any, out: Array) -> None:
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    for i in range(len(out)):
        while True:
            bits, a, b, c, d = _advance(a, b, c, d)
            layer = (bits >> uint64(4)) & uint64(_LAYERS - 1)
            x = (2 * _unit(bits) - 1) * _EDGES[layer]
            if abs(x) < _EDGES[layer + uint64(1)]:
                break
            if layer == 0:
                while True:
                    bits, a, b, c, d = _advance(a, b, c, d)
                    beyond = -math.log(_unit(bits)) / _TAIL
                    bits, a, b, c, d = _advance(a, b, c, d)
                    if -2 * math.log(_unit(bits)) > beyond * beyond:
                        break
                x = math.copysign(_TAIL + beyond, x)
                break
            bits, a, b, c, d = _advance(a, b, c, d)
            low, high = _HEIGHTS[layer], _HEIGHTS[layer + uint64(1)]
            if low + _unit(bits) * (high - low) < math.exp(-x * x / 2):
                break
        out[i] = x
    stream[0], stream[1], stream[2], stream[3] = a, b, c, d
