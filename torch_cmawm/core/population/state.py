"""What the population algorithm holds."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torch_cmawm.core.branching import Count
from torch_cmawm.core.encoding import Domain

if TYPE_CHECKING:
    from torch_cmawm.core.population.algorithm import Steps


@dataclass(frozen=True)
class Constants:
    domain: Domain
    steps: "Steps"
    post_process: bool
    capturable: bool  # every generation does the same work
    size: int  # λ
    alpha: float
    reach: float  # the quantile of α
    integer_alpha: float  # for dimensions with more than two values
    weights: Tensor  # (2, R, 1, λ) by rank: those of the best μ, and the rest's negative ones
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
    newest: Tensor  # marks that place in the history

    @property
    def positive(self) -> Tensor:
        return self.weights[0]


class State(NamedTuple):
    generation: Count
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
    history: Tensor  # the best value of each of the latest generations, newest first


class Sample(NamedTuple):
    z: Tensor
    x: Tensor  # v̄ = Enc(v)
    step: Tensor  # σAy
    scratch: Tensor | None = None  # of the same shape, for intermediate results


class Buffers(NamedTuple):
    """Memory for a sample, which is fresh where it is None. On a CPU, the page faults of a fresh
    large tensor cost several times as much as the arithmetic on it."""

    x: Tensor | None = None
    step: Tensor | None = None
    scratch: Tensor | None = None
