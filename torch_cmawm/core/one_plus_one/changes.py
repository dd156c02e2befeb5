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


def accept_ties(c: Constants, state: State, value: Tensor) -> Verdict:
    """The parent drifts over plateaus. A tie is neither a success nor a failure."""
    better, worse = value < state.best_value, value > state.best_value
    return Verdict(better, worse, worse, better, worse, better | worse, state.a != 1)


def discount_assisted_moves(
    c: Constants, state: State, new: Sample, verdict: Verdict, by_margin: bool, by_probe: bool
) -> tuple[State, Verdict]:
    """A move that A or a probe has caused says nothing about σ and C."""
    back, assisted = state.best - new.x, new.probing
    if by_margin:
        assisted = assisted | back.logical_and(verdict.widened).any(-1, keepdim=True)
    verdict = verdict._replace(
        success=verdict.success > assisted,  # the one and not the other
        failure=verdict.failure > assisted,
        telling=verdict.telling > assisted,
        any_gain_counts=not c.domain.n_continuous,  # or σ could never grow out of the margin
    )
    if by_probe:
        state = probes.update(c.domain, state, back, back.logical_and(new.probing), verdict)
    return state, verdict


def keep_covariance(c: Constants, state: State, *outcome: object) -> State:
    """Where all dimensions are bits, A alone sets every chance."""
    return state


def learn_from_rank(
    change: RankOne, c: Constants, state: State, z: Tensor, value: Tensor, verdict: Verdict
) -> tuple[RankOne, State]:
    """Ranks the value among the latest ones, for the two steps below."""
    # From 1 for the best of the latest values to -1 for the worst; a NaN's sign is 0.
    utility = (state.history - value).sign_().mean(-1, keepdim=True).mul_(verdict.telling)
    longer = torch.where(c.fixtures.newest, value, state.history.roll(1, -1))
    squares = z.square()
    length = squares.mean(-1, keepdim=True)
    if c.c_diagonal:
        change = _fast_diagonal(change, c, utility, squares - length)
    if c.c_active:
        change = _active(change, c, utility, z, length, verdict.success)
    return change, state._replace(history=torch.where(verdict.telling, longer, state.history))


def _fast_diagonal(change: RankOne, c: Constants, utility: Tensor, excess: Tensor) -> RankOne:
    """A scale for each axis is learnt at a rate of O(1/N)."""
    growth = torch.pow(math.exp(c.c_diagonal / 2), excess.mul_(utility))
    return change._replace(scales=growth.mul_(change.scales))


def _active(
    change: RankOne, c: Constants, utility: Tensor, z: Tensor, length: Tensor, success: Tensor
) -> RankOne:
    """Bad steps shrink C (after Arnold and Hansen 2010), by at most half along themselves."""
    badness = utility.clamp(c.fixtures.most_shrinking / length, c.fixtures.zero)
    rate = change.rate.add(badness, alpha=c.c_active)  # one of the two is 0
    return RankOne(torch.where(success, change.u, z), rate, change.scales)


def mirror_a_failure(state: State, c: Constants, z: Tensor, verdict: Verdict) -> State:
    """After a failure, the opposite step is tried once, where A has no hand in it."""
    again = verdict.failure & state.mirror.isnan().all(-1, keepdim=True)
    return state._replace(mirror=torch.where(again > verdict.widened, -z, c.fixtures.nan))


def least_margin(c: Constants, state: State, spread: Tensor, widens: bool) -> State:
    """A is no larger than the margin needs, and forgets what it needed before."""
    domain, sigma, fixtures = c.domain, state.sigma, c.fixtures
    edge = margin.is_on_an_edge(domain, state.best)
    needed = torch.where(edge, fixtures.at_an_edge, fixtures.elsewhere)
    if widens:  # Every probe has failed by now: only moves in several dimensions can help.
        needed.addcmul_(state.idle > 2 * domain.n_discrete + 30, fixtures.when_stalled)
    if c.post_process:  # σ min A, before A is set
        room = (needed / spread).masked_fill_(domain.fixed, math.inf).amin(-1, keepdim=True)
        room = room.clamp_(min=1)
        sigma, spread = sigma * room, spread * room * 0.999
    return state._replace(sigma=sigma, a=needed.div_(spread).clamp_(min=fixtures.least_a))
