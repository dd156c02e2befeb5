"""The (1+1)-CMA-ES with margin. `algorithm` is the paper's Algorithm 2, `changes` holds our steps,
and `variants` says which of the two stand in each place."""

from torch_cmawm.core.one_plus_one.algorithm import correct_margin, retrace, sample, start, update
from torch_cmawm.core.one_plus_one.state import Constants, Sample, State
from torch_cmawm.core.one_plus_one.variants import DEFAULT, PAPER, Variant, make_constants

__all__ = [
    "DEFAULT",
    "PAPER",
    "Constants",
    "Sample",
    "State",
    "Variant",
    "correct_margin",
    "make_constants",
    "retrace",
    "sample",
    "start",
    "update",
]
