"""Algorithm 2 of the paper, from top to bottom.

`steps.name(...)` is a place where our default differs. `Steps`, at the end, holds the paper's step
for each place, and `changes` holds ours.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_cmawm.core import covariance, margin
from torch_cmawm.core.branching import either
from torch_cmawm.core.encoding import encode
from torch_cmawm.core.one_plus_one import probes
from torch_cmawm.core.one_plus_one.state import (
    C_P,
    HISTORY,
    P_THRESH,
    Constants,
    RankOne,
    Sample,
    State,
    Verdict,
)


def start(c: Constants, mean: Tensor, sigma: Tensor, factor: Tensor, noise: Tensor) -> State:
    best = encode(c.domain, mean)
    return State(
        0,
        c.steps.first_mean(mean, best),
        sigma,
        factor,
        torch.ones_like(mean),
        torch.zeros_like(mean),
        torch.full_like(sigma, c.p_target),
        best,
        torch.full_like(sigma, math.inf),
        torch.zeros_like(sigma),
        sigma.new_full((len(sigma), 1, HISTORY), math.nan),
        torch.full_like(mean, math.nan),
        *probes.start(c.domain, noise),
    )


def sample(c: Constants, state: State, z: Tensor) -> Sample:
    """The first sample is the encoded start."""
    first = Sample(z, state.mean, state.best, c.fixtures.never)
    return either(state.generation == 0, lambda: first, lambda: mutate(c, state, z))


def mutate(c: Constants, state: State, z: Tensor) -> Sample:
    """v = m + σAy with y = C^½ z, and v̄ = Enc(v)."""
    z = c.steps.direction(z, state)
    v = torch.addcmul(state.mean, state.sigma * state.a, covariance.transform(state.factor, z))
    return c.steps.candidate(c, state, z, v, c.steps.encode(c.domain, v))


def update(c: Constants, state: State, new: Sample, value: Tensor) -> State:
    """One iteration, given the sample's value, which is minimised and never NaN."""
    learnt = either(
        state.generation == 0,
        lambda: state._replace(best_value=value * c.fixtures.one),
        lambda: learn(c, state, new, value),
    )
    return correct_margin(c, keep_in_range(c, learnt._replace(generation=state.generation + 1)))


def learn(c: Constants, state: State, new: Sample, value: Tensor) -> State:
    """σ, C and m, from how the sample compares with its parent."""
    state, verdict = c.steps.review(c, state, new, c.steps.judge(c, state, value))
    state = update_step_size(c, state, verdict)
    state = c.steps.update_covariance(c, state, new.z, value, verdict)
    state = update_mean(c, state, new, value, verdict)
    return c.steps.plan_direction(state, c, new.z, verdict)


def strict_success(c: Constants, state: State, value: Tensor) -> Verdict:
    """A tie is a failure, as in the authors' code; the printed text has it a success."""
    better, worse = value < state.best_value, value > state.best_value
    failure = ~better
    return Verdict(better, worse, failure, better, failure, better | failure, state.a != 1)


def update_step_size(c: Constants, state: State, verdict: Verdict) -> State:
    """p_succ ← (1 - c_p) p_succ + c_p 𝕀, σ ← σ exp((p_succ - p_target) / (d_σ (1 - p_target)))."""
    success, counted = verdict.success, verdict.telling
    if verdict.any_gain_counts:
        success, counted = verdict.better, counted | verdict.better
    p_success = torch.addcmul(state.p_success, counted, state.p_success, value=-C_P)
    p_success.add_(success, alpha=C_P)
    change = covariance.line(p_success, 1 / (c.d_sigma * (1 - c.p_target)), c.p_target)
    sigma = change.mul_(counted).exp_().mul_(state.sigma)
    return state._replace(p_success=p_success, sigma=sigma)


def update_covariance(
    c: Constants, state: State, z: Tensor, value: Tensor, verdict: Verdict
) -> State:
    """After a success, with h = 𝕀{p_succ < p_thresh}:

    p_c ← (1 - c_c) p_c + h √(c_c (2 - c_c)) y,
    C ← (1 - c_1 + (1 - h) c_1 c_c (2 - c_c)) C + c_1 p_c p_cᵀ.
    """
    success, stall = verdict.success, c.c_1 * c.c_c * (2 - c.c_c)
    h = success & (state.p_success < P_THRESH)
    path = torch.addcmul(state.path, success, state.path, value=-c.c_c)
    path.addcmul_(h, z, value=math.sqrt(c.c_c * (2 - c.c_c)))
    keep = c.fixtures.one.add(success, alpha=stall - c.c_1).add_(h, alpha=-stall)
    change = RankOne(path, torch.addcdiv(c.fixtures.zero, success, keep, value=c.c_1), keep.sqrt())
    change, state = c.steps.learn_from_rank(change, c, state, z, value, verdict)
    factor, path = covariance.rank_one_update(state.factor, path, *change, c.fixtures.one)
    return state._replace(factor=factor, path=path)


def update_mean(c: Constants, state: State, new: Sample, value: Tensor, verdict: Verdict) -> State:
    """m ← v̄, the discretised mean. The ablation keeps v; and so does a dimension with a wall."""
    best = mean = torch.where(verdict.rejected, state.best, new.x)
    if not c.mean_is_parent:
        moved = torch.where(c.domain.discrete, new.x, new.v) if c.discretize_mean else new.v
        mean = torch.where(verdict.rejected, state.mean, moved)
    idle = (state.idle + 1).masked_fill_(verdict.better, 0.0)
    return state._replace(
        mean=mean, best=best, best_value=torch.minimum(value, state.best_value), idle=idle
    )


def keep_in_range(c: Constants, state: State) -> State:
    """Not in the paper, and no change to the distribution: a periodic guard against overflow."""
    if not c.capturable and state.generation % covariance.RESCALE_EVERY:
        return state
    sigma, factor, a = covariance.rescale(state.sigma, state.factor, state.a)
    # While only failures shrink C, the path, which is measured against C, grows without end.
    return state._replace(sigma=sigma, factor=factor, a=a, path=state.path.clamp(-100, 100))


def correct_margin(c: Constants, state: State) -> State:
    """The margin correction and, where all dimensions are discrete, the post-process."""
    domain = c.domain
    spread = state.sigma * covariance.deviations(state.factor)
    if domain.has_walls:
        near_walls = margin.correct_edges(domain, state.mean, c.fixtures.one, spread, c.reach)
        state = state._replace(mean=torch.where(domain.discrete, state.mean, near_walls))
    return c.steps.margin(c, state, spread) if domain.n_discrete else state


def widen_to_margin(c: Constants, state: State, spread: Tensor) -> State:
    mean, sigma, a = state.mean, state.sigma, state.a
    if not c.discretize_mean:
        mean, a = margin.correct_interior(c.domain, mean, a, spread, c.alpha)
    a = margin.correct_without_moving(c.domain, mean, state.best, a, spread, c.needs)
    if c.post_process:
        sigma, a = margin.post_process_integer(sigma, a)
    return state._replace(mean=mean, sigma=sigma, a=a)


def as_sampled(c: Constants, state: State, z: Tensor, v: Tensor, x: Tensor) -> Sample:
    return Sample(z, v, x, c.fixtures.never)


def no_review(c: Constants, state: State, new: Sample, verdict: Verdict) -> tuple[State, Verdict]:
    return state, verdict


def successes_only(change: RankOne, c: Constants, state: State, *_: Any) -> tuple[RankOne, State]:
    return change, state


def unchanged(first: Any, *context: Any) -> Any:
    return first


class Steps(NamedTuple):
    """The places where a variant may differ, each with the paper's step."""

    first_mean: Callable[..., Tensor] = unchanged
    direction: Callable[..., Tensor] = unchanged
    encode: Callable[..., Tensor] = encode
    candidate: Callable[..., Sample] = as_sampled
    judge: Callable[..., Verdict] = strict_success
    review: Callable[..., tuple[State, Verdict]] = no_review
    update_covariance: Callable[..., State] = update_covariance
    learn_from_rank: Callable[..., tuple[RankOne, State]] = successes_only
    plan_direction: Callable[..., State] = unchanged
    margin: Callable[..., State] = widen_to_margin


def retrace(c: Constants, state: State, x: Tensor) -> Sample:
    """Not in the paper: the sample that would have given `x`, a point that came from elsewhere."""
    domain = c.domain
    y = ((x - state.best) / state.sigma).masked_fill_(state.a != 1, 0.0)
    z = covariance.shorten(covariance.whiten(state.factor, y))
    # A sample that encoded to a bound lay beyond it, say by one deviation.
    outward = (x == domain.high).to(x.dtype) - (x == domain.low).to(x.dtype)
    v = x + outward * state.sigma * covariance.deviations(state.factor)
    moved = x != state.best
    alone = moved.sum(-1, keepdim=True) == 1
    return Sample(z, v, x, alone & (moved & domain.discrete).any(-1, keepdim=True))
