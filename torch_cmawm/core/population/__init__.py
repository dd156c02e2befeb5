"""The CMA-ES with margin. `algorithm` is the paper's Algorithm 1, `changes` holds our steps, and
`variants` says which of the two stand in each place."""

from torch_cmawm.core.population.algorithm import retrace, sample, start, update
from torch_cmawm.core.population.state import Buffers, Constants, Sample, State
from torch_cmawm.core.population.variants import (
    DEFAULT,
    PAPER,
    Variant,
    default_size,
    make_constants,
)

__all__ = [
    "DEFAULT",
    "PAPER",
    "Buffers",
    "Constants",
    "Sample",
    "State",
    "Variant",
    "default_size",
    "make_constants",
    "retrace",
    "sample",
    "start",
    "update",
]
