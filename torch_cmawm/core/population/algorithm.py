"""Algorithm 1 of the paper, from top to bottom.

`steps.name(...)` is a place where our default differs. `Steps`, at the end, holds the paper's step
for each place, and `changes` holds ours.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cmawm.core import covariance, margin
from torch_cmawm.core.encoding import encode
from torch_cmawm.core.population.state import Constants, Sample, State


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
    return constants.steps.first_margin(constants, state)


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
    y_mean = covariance.transform(state.factor, z_mean)
    mean = torch.addcmul(state.mean, c.steps.reach(state), y_mean)
    mean = c.steps.centre(mean, state, selected, new.x)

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
    return c.steps.margin(c, state)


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


def correct_margin(c: Constants, state: State) -> State:
    """The margin correction and, where all dimensions are discrete, the post-process."""
    domain, mean, sigma, a = c.domain, state.mean, state.sigma, state.a
    spread = sigma * state.deviations
    mean = margin.correct_edges(domain, mean, a * spread, c.alpha)
    if domain.n_discrete and not domain.all_binary:
        mean, a = margin.correct_interior(domain, mean, a, spread, c.alpha)
    if c.post_process and domain.all_binary:
        mean, sigma = margin.post_process_binary(domain, mean, sigma)
    elif c.post_process:
        sigma, a = margin.post_process_integer(sigma, a)
    return state._replace(mean=mean, sigma=sigma, a=a)


def step_size_alone(state: State) -> Tensor:
    return state.sigma


def unchanged(first: Any, *context: Any) -> Any:
    return first


def no_correction(c: Constants, state: State) -> State:
    return state


class Steps(NamedTuple):
    """The places where a variant may differ, each with the paper's step."""

    first_margin: Callable[..., State] = no_correction
    reach: Callable[..., Tensor] = step_size_alone
    centre: Callable[..., Tensor] = unchanged
    margin: Callable[..., State] = correct_margin
