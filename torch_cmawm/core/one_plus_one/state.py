"""What the (1+1) algorithm holds, and what its steps pass to each other."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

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
    alpha: float
    stalled_alpha: float
    d_sigma: float
    p_target: float
    c_c: float
    c_1: float
    c_active: float
    c_diagonal: float


class State(NamedTuple):
    generation: int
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
    accepted: Tensor  # it becomes the parent
    adapts_sigma: Tensor
    adapts_covariance: Tensor


class RankOne(NamedTuple):
    """C ← C + rate (uF)ᵀ(uF), after which axis i of z grows by scales_i."""

    u: Tensor
    rate: Tensor
    scales: Tensor
