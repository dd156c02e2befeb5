"""Our steps, in the order of their places in `algorithm.Steps`. Probes have a file of their own."""

import math

import torch
from torch import Tensor

from torch_cmawm.core import margin
from torch_cmawm.core.one_plus_one import probes
from torch_cmawm.core.one_plus_one.state import Constants, RankOne, Sample, State, Verdict


def encoded_start(mean: Tensor, encoded: Tensor) -> Tensor:
    """The mean is discretised from the start, not only from the first success."""
    return encoded


def mirrored_direction(z: Tensor, state: State) -> Tensor:
    return torch.where(state.mirror.isnan(), z, state.mirror)


def accept_ties(state: State, value: Tensor) -> Verdict:
    """The parent drifts over plateaus. A tie is neither a success nor a failure."""
    better, worse = value < state.best_value, value > state.best_value
    decided = better | worse
    return Verdict(better, worse, ~worse, decided, decided)


def discount_assisted_moves(
    c: Constants, state: State, new: Sample, verdict: Verdict, by_margin: bool, by_probe: bool
) -> tuple[State, Verdict]:
    """A move that A or a probe has caused says nothing about σ and C."""
    step = new.x - state.best
    moved, assisted = step.bool(), new.probing
    if by_margin:
        assisted = assisted | (moved & (state.a != 1)).any(-1, keepdim=True)
    telling = verdict.adapts_covariance & ~assisted
    # With no continuous dimension, σ could otherwise never grow out of the margin.
    for_sigma = telling if c.domain.n_continuous else telling | verdict.better
    if by_probe:
        state = probes.update(c.domain, state, step, moved & new.probing, verdict)
    return state, verdict._replace(adapts_sigma=for_sigma, adapts_covariance=telling)


def keep_covariance(c: Constants, state: State, *outcome: object) -> State:
    """Where all dimensions are bits, A alone sets every chance."""
    return state


def learn_from_rank(
    change: RankOne,
    c: Constants,
    state: State,
    z: Tensor,
    value: Tensor,
    verdict: Verdict,
    success: Tensor,
) -> tuple[RankOne, State]:
    """Ranks the value among the latest ones, for the two steps below."""
    telling, history = verdict.adapts_covariance, state.history
    # From 1 for the best of the latest values to -1 for the worst; a NaN's sign is 0.
    utility = (history - value).sign_().mean(-1, keepdim=True).mul_(telling)
    history = torch.where(telling, torch.cat((value, history[..., :-1]), -1), history)
    squares = z.square()
    length = squares.mean(-1, keepdim=True)
    if c.c_diagonal:
        change = _fast_diagonal(change, c, utility, squares - length)
    if c.c_active:
        change = _active(change, c, utility, z, length, success)
    return change, state._replace(history=history)


def _fast_diagonal(change: RankOne, c: Constants, utility: Tensor, excess: Tensor) -> RankOne:
    """A scale for each axis is learnt at a rate of O(1/N)."""
    scales = excess.mul_(utility).mul_(c.c_diagonal / 2).exp_().mul_(change.scales)
    return change._replace(scales=scales)


def _active(
    change: RankOne, c: Constants, utility: Tensor, z: Tensor, length: Tensor, success: Tensor
) -> RankOne:
    """Bad steps shrink C (after Arnold and Hansen 2010), by at most half along themselves."""
    shrink = utility.clamp(max=0).mul_(c.c_active)
    shrink = torch.maximum(shrink, (-0.5 / c.domain.n) / length.clamp(min=1e-9))
    u, rate = torch.where(success, change.u, z), torch.where(success, change.rate, shrink)
    return RankOne(u, rate, change.scales)


def mirror_a_failure(state: State, z: Tensor, verdict: Verdict) -> State:
    """After a failure, the opposite step is tried once, where A has no hand in it."""
    again = verdict.adapts_covariance & verdict.worse & state.mirror.isnan().all(-1, keepdim=True)
    return state._replace(mirror=(-z).masked_fill_(~again | (state.a != 1), math.nan))


def least_margin(c: Constants, state: State, spread: Tensor, widens: bool) -> State:
    """A is no larger than the margin needs, and forgets what it needed before."""
    domain, sigma = c.domain, state.sigma
    needed, _ = margin.needed_deviation(domain, state.best, c.alpha)
    if widens:  # Every probe has failed by now: only moves in several dimensions can help.
        wider, _ = margin.needed_deviation(domain, state.best, c.stalled_alpha)
        needed = torch.where(state.idle > 2 * domain.n_discrete + 30, wider, needed)
    if c.post_process:  # σ min A, before A is set
        room = (needed / spread).masked_fill_(domain.fixed, math.inf).amin(-1, keepdim=True)
        room = room.clamp_(min=1)
        sigma, spread = sigma * room, spread * room * 0.999
    a = torch.where(
        domain.two_valued, needed / spread, margin.least_expansion(domain, needed, spread)
    )
    return state._replace(sigma=sigma, a=a)
