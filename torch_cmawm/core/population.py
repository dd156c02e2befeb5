"""The CMA-ES with margin (Algorithm 1 of the paper), and our default's changes to it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cmawm.core import covariance, margin
from torch_cmawm.core.encoding import Domain, encode


@dataclass(frozen=True)
class Variant:
    """Where our default departs from the paper. The paper has all of these off."""

    least_margin: bool = True  # A no larger than needed, and the mean moves with A
    centring: bool = True  # where A is needed, the mean is drawn to the values that were selected
    independent_bits: bool = True  # or C learns to flip all at once, which defeats the margin
    fast_diagonal: bool = True  # learn the diagonal faster (after Akimoto and Hansen 2020)
    lazy: bool = True  # let small changes to C add up before they reach its factor


DEFAULT = Variant()
PAPER = Variant(False, False, False, False, False)


@dataclass(frozen=True)
class Constants:
    domain: Domain
    variant: Variant
    post_process: bool
    size: int  # λ
    alpha: float
    weights: Tensor
    weight_sum: float
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float
    expected_norm: float  # E‖N(0, I)‖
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
    history: Tensor  # the best value of each of the latest generations, newest first


class Sample(NamedTuple):
    z: Tensor
    x: Tensor  # v̄ = Enc(v)


def default_size(n: int) -> int:
    return 4 + math.floor(3 * math.log(n))


def make_constants(
    domain: Domain,
    variant: Variant,
    size: int | None = None,
    alpha: float | None = None,
    diagonal: bool = False,
    post_process: bool = True,
) -> Constants:
    """The defaults of Hansen's tutorial (2016); a diagonal learns faster (Ros and Hansen 2008)."""
    n = domain.n
    size = size or default_size(n)
    raw = [math.log((size + 1) / 2) - math.log(i + 1) for i in range(size)]
    positive, negative = raw[: size // 2], raw[size // 2 :]
    mu_eff, mu_eff_negative = (sum(w) ** 2 / sum(x * x for x in w) for w in (positive, negative))

    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, 2 * (mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff))
    faster = min((n + 2) / 3, 1 / (c_1 + c_mu))
    if diagonal:
        c_1, c_mu = c_1 * faster, c_mu * faster
    negative_sum = 1 + 2 * mu_eff_negative / (mu_eff + 2)
    if c_mu > 0:
        negative_sum = min(negative_sum, 1 + c_1 / c_mu, max(1 - c_1 - c_mu, 0) / (n * c_mu))
    weights = [w / sum(positive) for w in positive]
    weights += [w / -sum(negative) * negative_sum for w in negative]

    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    if alpha is None:
        alpha = min(1 / (size * n), 1 / 3)
    unlinked = None
    if variant.independent_bits and domain.any_binary and not diagonal:
        unlinked = domain.two_valued | domain.two_valued.mT
        unlinked.diagonal(dim1=-2, dim2=-1).fill_(False)
    return Constants(
        domain,
        variant,
        post_process and not domain.n_continuous,
        size,
        alpha,
        weights=torch.tensor(weights, dtype=domain.low.dtype, device=domain.low.device),
        weight_sum=sum(weights),
        mu_eff=mu_eff,
        c_sigma=c_sigma,
        d_sigma=1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma,
        c_c=(4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n),
        c_1=c_1,
        c_mu=c_mu,
        expected_norm=math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)),
        unlinked=unlinked,
        boost=faster - 1 if variant.fast_diagonal and not diagonal else 0,
        # Within this gap, not even the worst negative updates can make K indefinite.
        gap=max(1, int(0.9 / (n * (c_1 + c_mu)))) if variant.lazy and not diagonal else 1,
        memory=min(150 + 60 * n // size, 3000),
    )


def start(constants: Constants, mean: Tensor, sigma: Tensor, factor: Tensor) -> State:
    state = State(
        0,
        mean,
        sigma,
        factor,
        covariance.identity_like(factor),
        covariance.deviations(factor),
        torch.ones_like(mean),
        torch.zeros_like(mean),
        torch.zeros_like(mean),
        encode(constants.domain, mean),
        torch.full_like(sigma, math.inf),
        sigma.new_full((len(sigma), 1, constants.memory), math.nan),
    )
    return _correct_margin(constants, state) if constants.variant.least_margin else state


def sample(constants: Constants, state: State, z: Tensor) -> Sample:
    """v = m + σAy with y = C^½ z."""
    y = covariance.transform(state.factor, z)
    v = torch.addcmul(state.mean, state.sigma * state.a, y, out=y)
    return Sample(z, encode(constants.domain, v))


def update(constants: Constants, state: State, new: Sample, values: Tensor) -> State:
    """One generation, given (R, 1, λ) values, which are minimised. NaN ranks last."""
    c = constants
    ranked, order = values.sort(stable=True)
    weights = state.mean.new_empty(order.shape).scatter_(-1, order, c.weights.expand_as(order))
    selected = weights.clamp(min=0)
    z_mean = torch.bmm(selected, new.z)  # Σ w_i z_{i:λ} over the best μ

    # m ← m + σ Σ w_i y_{i:λ}
    reach = state.sigma * state.a if c.variant.least_margin else state.sigma
    mean = torch.addcmul(state.mean, reach, covariance.transform(state.factor, z_mean))
    if c.variant.centring and c.domain.n_discrete:
        mean = torch.where(
            state.a > 1, torch.baddbmm(mean, selected, new.x, beta=0.5, alpha=0.5), mean
        )

    # The evolution paths p_σ and p_c, and the Heaviside function h_σ
    gain = math.sqrt(c.c_sigma * (2 - c.c_sigma) * c.mu_eff)
    sigma_path = (state.sigma_path * (1 - c.c_sigma)).add_(z_mean, alpha=gain)
    length = torch.linalg.vector_norm(sigma_path, dim=-1, keepdim=True)
    warm_up = math.sqrt(1 - (1 - c.c_sigma) ** (2 * (state.generation + 1)))
    h = (length < warm_up * (1.4 + 2 / (c.domain.n + 1)) * c.expected_norm).to(mean.dtype)
    gain = math.sqrt(c.c_c * (2 - c.c_c) * c.mu_eff)
    path = (state.path * (1 - c.c_c)).addcmul_(h, z_mean, value=gain)

    # σ ← σ exp(c_σ / d_σ (‖p_σ‖ / E‖N(0, I)‖ - 1))
    change = (length - c.expected_norm).mul_(c.c_sigma / c.d_sigma / c.expected_norm)
    sigma = covariance.limit_step_size(change.exp_().mul_(state.sigma))

    value = ranked[..., :1].to(mean.dtype).nan_to_num(math.inf, math.inf, -math.inf)
    leader = new.x.gather(1, order[..., :1].expand_as(mean))
    state = State(
        state.generation + 1,
        mean,
        sigma,
        state.factor,
        _adapt_covariance(c, state.k, new.z, weights, path, h),
        state.deviations,
        state.a,
        path,
        sigma_path,
        torch.where(value < state.best_value, leader, state.best),
        torch.minimum(value, state.best_value),
        torch.cat((value, state.history[..., :-1]), -1),
    )
    if state.generation % c.gap == 0:
        state = _refresh_factor(c, state)
    return _correct_margin(c, state)


def _adapt_covariance(
    c: Constants, k: Tensor, z: Tensor, weights: Tensor, path: Tensor, h: Tensor
) -> Tensor:
    """C ← (1 - c_μ Σw - c_1 + (1 - h_σ) c_1 c_c (2 - c_c)) C + c_μ Σ w° y yᵀ + c_1 p_c p_cᵀ."""
    stall = c.c_1 * c.c_c * (2 - c.c_c)
    keep = torch.rsub(h, 1 - c.c_mu * c.weight_sum - c.c_1 + stall, alpha=stall)
    squares = torch.linalg.vector_norm(z, dim=-1, keepdim=True).mT.square_().clamp_(min=1e-12)
    shortened = squares.reciprocal_().mul_(c.domain.n).masked_fill_(weights >= 0, 1.0)  # w° / w
    weights = torch.constant_pad_nd(shortened.mul_(weights).mul_(c.c_mu), (0, 1), c.c_1)
    return covariance.add_outer_products(k, keep, weights, torch.cat((z, path), 1))


def _refresh_factor(c: Constants, state: State) -> State:
    k = state.k if c.unlinked is None else state.k.masked_fill(c.unlinked, 0.0)
    factor, path = covariance.absorb(state.factor, state.path, k, c.boost)
    sigma, a = state.sigma, state.a
    if state.generation % covariance.RESCALE_EVERY < c.gap <= state.generation - 1:
        sigma, factor, a = covariance.rescale(sigma, factor, a)
    k, deviations = covariance.identity_like(factor), covariance.deviations(factor)
    return state._replace(sigma=sigma, factor=factor, k=k, deviations=deviations, a=a, path=path)


def _correct_margin(c: Constants, state: State) -> State:
    """The margin correction and, where all dimensions are discrete, the post-process."""
    domain, mean, sigma, a = c.domain, state.mean, state.sigma, state.a
    spread = sigma * state.deviations
    if domain.n_discrete and c.variant.least_margin:
        a = margin.least_expansion(domain, 0.5 / margin.quantile(c.alpha / 2), spread)
        mean = margin.correct_edges(domain, mean, a * spread, c.alpha)
    else:
        mean = margin.correct_edges(domain, mean, a * spread, c.alpha)
        if domain.n_discrete and not domain.all_binary:
            mean, a = margin.correct_interior(domain, mean, a, spread, c.alpha)
    if c.post_process and domain.all_binary and not c.variant.least_margin:
        mean, sigma = margin.post_process_binary(domain, mean, sigma)
    elif c.post_process:
        sigma, a = margin.post_process_integer(sigma, a)
    return state._replace(mean=mean, sigma=sigma, a=a)
