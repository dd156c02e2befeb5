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
from torch_cmawm.core.population.state import Buffers, Constants, Sample, State
from torch_cmawm.core.products import add_product, product

_FRESH = Buffers()


def start(constants: Constants, mean: Tensor, sigma: Tensor, factor: Tensor) -> State:
    state = State(
        0,
        mean,
        sigma,
        factor,
        constants.identity,
        covariance.deviations(factor),
        torch.ones_like(mean),
        torch.zeros_like(mean),
        torch.zeros_like(mean),
        encode(constants.domain, mean),
        torch.full_like(sigma, math.inf),
        sigma.new_full((len(sigma), 1, constants.memory), math.nan),
    )
    return constants.steps.first_margin(constants, state)


def sample(c: Constants, state: State, z: Tensor, out: Buffers = _FRESH) -> Sample:
    """v = m + σAy with y = C^½ z, and v̄ = Enc(v)."""
    step = covariance.transform(state.factor, z, out.step).mul_(state.sigma * state.a)
    v = torch.add(state.mean, step, out=out.scratch)
    return Sample(z, c.steps.encode(c.domain, v, out.x), step, out.scratch)


def retrace(state: State, z: Tensor, x: Tensor) -> Sample:
    """A sample that was drawn before."""
    return Sample(z, x, covariance.transform(state.factor, z).mul_(state.sigma * state.a))


def update(c: Constants, state: State, new: Sample, values: Tensor) -> State:
    """One generation, given (R, 1, λ) values, which are minimised. NaN ranks last."""
    values = values.nan_to_num(math.nan, math.inf, -math.inf)  # CUDA may sort a negative NaN first
    order = values.argsort(stable=True)
    by_sample = torch.empty_like(c.weights).scatter_(-1, order.expand_as(c.weights), c.weights)
    selected, rejected = by_sample.unbind()
    mean = c.steps.centre(c.steps.move(state, new, selected), state, selected, new)

    # p_σ ← (1 - c_σ) p_σ + √(c_σ (2 - c_σ) μ_eff) Σ w_i z_{i:λ}
    gain = math.sqrt(c.c_sigma * (2 - c.c_sigma) * c.mu_eff)
    sigma_path = add_product(state.sigma_path, selected, new.z, beta=1 - c.c_sigma, alpha=gain)
    length = torch.linalg.vector_norm(sigma_path, dim=-1, keepdim=True)

    # σ ← σ exp(c_σ / d_σ (‖p_σ‖ / E‖N(0, I)‖ - 1))
    change = covariance.line(length, c.c_sigma / c.d_sigma / c.expected_norm, c.expected_norm)
    sigma = change.exp_().mul_(state.sigma)

    # The Heaviside function h_σ, and p_c ← (1 - c_c) p_c + h_σ √(c_c (2 - c_c) μ_eff) Σ w_i y_{i:λ}
    warm_up = (1 - (1 - c.c_sigma) ** (2 * (state.generation + 1))) ** 0.5
    h = length.lt_(warm_up * (1.4 + 2 / (c.domain.n + 1)) * c.expected_norm)
    gain = math.sqrt(c.c_c * (2 - c.c_c) * c.mu_eff)
    path = add_product(state.path, selected * h, new.z, beta=1 - c.c_c, alpha=gain)

    k = update_covariance(c, state.k, new, selected, rejected, path, h)
    state = state._replace(mean=mean, sigma=sigma, k=k, path=path, sigma_path=sigma_path)
    state = keep_the_best(c, state._replace(generation=state.generation + 1), new.x, values)
    if c.gap == 1 or state.generation % c.gap == 0:
        state = refresh_factor(c, state)
    return c.steps.margin(c, state)


def move_by_step_size(state: State, new: Sample, selected: Tensor) -> Tensor:
    """m ← m + σ Σ w_i y_{i:λ}, over the best μ."""
    y_mean = covariance.transform(state.factor, product(selected, new.z))
    return torch.addcmul(state.mean, state.sigma, y_mean)


def update_covariance(
    c: Constants,
    k: Tensor,
    new: Sample,
    selected: Tensor,
    rejected: Tensor,
    path: Tensor,
    h: Tensor,
) -> Tensor:
    """C ← (1 - c_μ Σw - c_1 + (1 - h_σ) c_1 c_c (2 - c_c)) C + c_μ Σ w° y yᵀ + c_1 p_c p_cᵀ."""
    stall = c.c_1 * c.c_c * (2 - c.c_c)
    lengths = torch.linalg.vector_norm(new.z.mT, dim=1, keepdim=True)
    squares = torch.addcmul(c.tiny, lengths, lengths)
    weights = torch.addcdiv(selected, rejected, squares, value=c.domain.n)  # w°
    keep = 1 - c.c_mu * c.weight_sum - c.c_1 + stall
    grown = covariance.add_outer_products(k, keep, c.c_mu, weights, new.z, c.c_1, path, new.scratch)
    return grown.addcmul_(h, k, value=-stall)


def keep_the_best(c: Constants, state: State, x: Tensor, values: Tensor) -> State:
    """Not in the paper: the best candidate so far, and each generation's best value."""
    value, index = values.topk(1, largest=False)
    value = value if value.dtype == x.dtype else value.to(x.dtype)
    return state._replace(
        best=torch.where(value < state.best_value, x.take_along_dim(index, 1), state.best),
        best_value=torch.fmin(value, state.best_value),
        history=torch.where(c.newest, value, state.history.roll(1, -1)),
    )


def refresh_factor(c: Constants, state: State) -> State:
    """C^½, from the changes that have added up in K; and a periodic guard against overflow."""
    k = state.k if c.unlinked is None else state.k.masked_fill(c.unlinked, 0.0)
    factor, path = covariance.absorb(state.factor, state.path, k, c.boost, c.identity)
    sigma, a = covariance.limit_step_size(state.sigma), state.a
    if c.capturable or state.generation % covariance.RESCALE_EVERY < c.gap < state.generation:
        sigma, factor, a = covariance.rescale(sigma, factor, a)
    deviations = covariance.deviations(factor)
    return state._replace(
        sigma=sigma, factor=factor, k=c.identity, deviations=deviations, a=a, path=path
    )


def correct_margin(c: Constants, state: State) -> State:
    """The margin correction and, where all dimensions are discrete, the post-process."""
    domain, mean, sigma, a = c.domain, state.mean, state.sigma, state.a
    spread = sigma * state.deviations
    mean = margin.correct_edges(domain, mean, a, spread, c.reach)
    if domain.n_discrete and not domain.all_binary:
        mean, a = margin.correct_interior(domain, mean, a, spread, c.alpha)
    if c.post_process and domain.all_binary:
        mean, sigma = margin.post_process_binary(domain, mean, sigma)
    elif c.post_process:
        sigma, a = margin.post_process_integer(sigma, a)
    return state._replace(mean=mean, sigma=sigma, a=a)


def unchanged(first: Any, *context: Any) -> Any:
    return first


def no_correction(c: Constants, state: State) -> State:
    return state


class Steps(NamedTuple):
    """The places where a variant may differ, each with the paper's step."""

    first_margin: Callable[..., State] = no_correction
    encode: Callable[..., Tensor] = encode
    move: Callable[..., Tensor] = move_by_step_size
    centre: Callable[..., Tensor] = unchanged
    margin: Callable[..., State] = correct_margin
