"""What the population algorithm holds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torch_cmawm.core.encoding import Domain

if TYPE_CHECKING:
    from torch_cmawm.core.population.algorithm import Steps


@dataclass(frozen=True)
class Constants:
    domain: Domain
    steps: "Steps"
    post_process: bool
    size: int  # λ
    alpha: float
    integer_alpha: float  # for dimensions with more than two values
    positive: Tensor  # the weights of the best μ, (R, 1, λ) by rank
    negative: Tensor  # the others
    weight_sum: float
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float
    expected_norm: float  # E‖N(0, I)‖
    identity: Tensor  # K, when nothing is waiting to reach the factor
    needed: Tensor  # the deviation that the margin needs; 0 where continuous
    tiny: Tensor
    unlinked: Tensor | None  # the entries of C that stay 0
    boost: float
    gap: int  # generations between updates of the factor
    memory: int  # generations of values kept for `stopping`


class State(NamedTuple):
    generation: int
    mean: Tensor  # m
    sigma: Tensor  # σ
    factor: Tensor  # F, with C = FᵀKF; samples are drawn from FᵀF
    k: Tensor
    deviations: Tensor  # of FᵀF
    a: Tensor  # the diagonal of A
    path: Tensor  # p_c F⁻¹
    sigma_path: Tensor  # p_σ
    best: Tensor
    best_value: Tensor
    history: Tensor  # the best value of each of the latest generations, newest first; see `trimmed`


class Sample(NamedTuple):
    z: Tensor
    x: Tensor  # v̄ = Enc(v)
    step: Tensor  # σAy
