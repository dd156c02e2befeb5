"""What the (1+1) algorithm holds, and what its steps pass to each other."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torch_cmawm.core.branching import Count
from torch_cmawm.core.encoding import Domain

if TYPE_CHECKING:
    from torch_cmawm.core.one_plus_one.algorithm import Steps

C_P = 1 / 12
P_THRESH = 0.44
HISTORY = 16  # recent values that a new one is ranked among


@dataclass(frozen=True)
class Constants:
    domain: Domain
    steps: "Steps"
    discretize_mean: bool
    post_process: bool
    mean_is_parent: bool  # always, so that it needs no work of its own
    capturable: bool  # every step does the same work
    alpha: float
    reach: float  # the quantile of α
    needs: tuple[float, float]  # the deviations that give α, at an edge and elsewhere
    stalled_alpha: float
    d_sigma: float
    p_target: float
    c_c: float
    c_1: float
    c_active: float
    c_diagonal: float
    fixtures: "Fixtures"


class Fixtures(NamedTuple):
    """Tensors that never change, made once so that no step has to."""

    zero: Tensor
    one: Tensor
    nan: Tensor
    never: Tensor  # false, for each run
    indices: Tensor  # of the dimensions
    newest: Tensor  # marks that place in the history
    due: Tensor  # the credit from which a probe may replace a move in this dimension
    at_an_edge: Tensor  # the deviations that the margin needs; 0 where continuous
    elsewhere: Tensor
    when_stalled: Tensor  # what is added to those
    least_a: Tensor
    most_shrinking: Tensor


class State(NamedTuple):
    generation: Count
    mean: Tensor  # m
    sigma: Tensor  # σ
    factor: Tensor  # F, with C = FᵀF
    a: Tensor  # the diagonal of A
    path: Tensor  # p_c F⁻¹
    p_success: Tensor
    best: Tensor  # the parent, Enc(m)
    best_value: Tensor
    idle: Tensor  # evaluations since the last improvement
    history: Tensor  # the latest values
    mirror: Tensor  # the next z, or NaN where it is to be drawn
    credit: Tensor  # this and the next two are for `probes`
    rate: Tensor
    stride: Tensor


class Sample(NamedTuple):
    z: Tensor
    v: Tensor
    x: Tensor  # v̄ = Enc(v)
    probing: Tensor


class Verdict(NamedTuple):
    """On a sample, beside its parent."""

    better: Tensor
    worse: Tensor
    rejected: Tensor  # the parent stays
    success: Tensor  # this and the next two are as far as they say something about σ and C
    failure: Tensor
    telling: Tensor  # either of those two
    widened: Tensor  # the dimensions in which A was at work
    any_gain_counts: bool = False  # for σ


class RankOne(NamedTuple):
    """C ← C + rate (uF)ᵀ(uF), after which axis i of z grows by scales_i."""

    u: Tensor
    rate: Tensor
    scales: Tensor
