"""The (1+1)-CMA-ES with margin (Algorithm 2 of the paper), and our default's changes to it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cmawm.core import covariance, margin, probes
from torch_cmawm.core.encoding import Domain, encode

C_P = 1 / 12
P_THRESH = 0.44
HISTORY = 16  # recent values that a new one is ranked among


@dataclass(frozen=True)
class Variant:
    """Where our default departs from the paper. The paper has all of these off."""

    least_margin: bool = True  # A no larger than needed; moves that A caused adapt nothing
    probes: bool = True  # see `probes`; with them a tenth of the margin does, until progress stops
    quick_step_size: bool = True  # less damping and a higher target for the success rule
    mirrored: bool = True  # after a failure, try the opposite step
    active: bool = True  # bad steps shrink C (after Arnold and Hansen 2010)
    fast_diagonal: bool = True  # learn a scale for each axis at a rate of O(1/N)
    accept_ties: bool = True  # drift over plateaus; a tie is neither success nor failure


DEFAULT = Variant()
PAPER = Variant(False, False, False, False, False, False, False)


@dataclass(frozen=True)
class Constants:
    domain: Domain
    variant: Variant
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
    credit: Tensor  # this and the next two are `probes.Probes`
    rate: Tensor
    stride: Tensor


class Sample(NamedTuple):
    z: Tensor
    v: Tensor
    x: Tensor  # v̄ = Enc(v)
    probing: Tensor


def make_constants(
    domain: Domain,
    variant: Variant,
    alpha: float | None = None,
    diagonal: bool = False,
    discretize_mean: bool = True,
    post_process: bool = True,
) -> Constants:
    n = domain.n
    stalled_alpha = min(1.5 / max(domain.n_discrete, 1), 1 / 3)
    if alpha is None:
        alpha = min((0.1 if variant.probes else 1) / n, 1 / 3)
    # Our faster rates are stable when about half of the dimensions have settled on a value and
    # add no noise. Fine dimensions never settle, so they count twice.
    noisy = max(n, 2 * domain.n_fine)
    m = noisy if variant.active else n
    c_1 = 2 / (m**2 + 6) * ((m + 2) / 3 if diagonal else 1)
    return Constants(
        domain,
        variant,
        discretize_mean,
        post_process and not domain.n_continuous,
        alpha,
        max(alpha, stalled_alpha),
        d_sigma=1 + (noisy / 10 if variant.quick_step_size else n / 2),
        p_target=0.25 if variant.quick_step_size else 2 / 11,
        c_c=2 / (m + 2),
        c_1=c_1 * (2 if variant.active else 1),
        c_active=1.2 / (noisy**1.6 + 1) if variant.active else 0,
        c_diagonal=0.5 / (noisy + 2) if variant.fast_diagonal else 0,
    )


def start(
    constants: Constants, mean: Tensor, sigma: Tensor, factor: Tensor, noise: Tensor
) -> State:
    best = encode(constants.domain, mean)
    return State(
        0,
        best if constants.variant.least_margin and constants.discretize_mean else mean,
        sigma,
        factor,
        torch.ones_like(mean),
        torch.zeros_like(mean),
        torch.full_like(sigma, constants.p_target),
        best,
        torch.full_like(sigma, math.inf),
        torch.zeros_like(sigma),
        sigma.new_full((len(sigma), 1, HISTORY), math.nan),
        torch.full_like(mean, math.nan),
        *probes.start(constants.domain, noise),
    )


def sample(constants: Constants, state: State, z: Tensor) -> Sample:
    """v = m + σAy with y = C^½ z. The first sample is the encoded start."""
    domain, variant = constants.domain, constants.variant
    probing = torch.zeros_like(state.sigma, dtype=torch.bool)
    if state.generation == 0:
        return Sample(z, state.mean, state.best, probing)
    if variant.mirrored:
        z = torch.where(state.mirror.isnan(), z, state.mirror)
    v = torch.addcmul(state.mean, state.sigma * state.a, covariance.transform(state.factor, z))
    x = encode(domain, v)
    if variant.probes and domain.n_discrete:
        # A probe only replaces a sample that moves no discrete value, so the margin still holds.
        probe, due = probes.choose(domain, _probes(state), state.best)
        moved = x != state.best
        probing = ~(moved & (domain.discrete | ~due)).any(-1, keepdim=True)
        x = torch.where(probing, probe, x)
        v = torch.where(probing, state.mean + (probe - state.best), v)
    return Sample(z, v, x, probing)


def retrace(constants: Constants, state: State, x: Tensor) -> Sample:
    """The sample that would have given `x`, for a point that came from elsewhere."""
    domain = constants.domain
    y = ((x - state.best) / state.sigma).masked_fill_(state.a != 1, 0.0)
    z = covariance.shorten(covariance.whiten(state.factor, y))
    # A sample that encoded to a bound lay beyond it, say by one deviation.
    outward = (x == domain.high).to(x.dtype) - (x == domain.low).to(x.dtype)
    v = x + outward * state.sigma * covariance.deviations(state.factor)
    moved = x != state.best
    alone = moved.sum(-1, keepdim=True) == 1
    return Sample(z, v, x, alone & (moved & domain.discrete).any(-1, keepdim=True))


def update(constants: Constants, state: State, new: Sample, value: Tensor) -> State:
    """One iteration, given the sample's value, which is minimised and never NaN."""
    if state.generation == 0:
        return correct_margin(constants, state._replace(generation=1, best_value=value))
    domain, variant = constants.domain, constants.variant
    better, worse = value < state.best_value, value > state.best_value
    accepted = ~worse if variant.accept_ties else better

    # Whether the outcome says anything about σ and C.
    telling = better | worse if variant.accept_ties else torch.ones_like(better)
    counted = telling
    if domain.n_discrete and (variant.least_margin or variant.probes):
        step = new.x - state.best
        moved = step.bool()
        assisted = new.probing
        if variant.least_margin:
            assisted = assisted | (moved & (state.a != 1)).any(-1, keepdim=True)
        counted = telling = telling & ~assisted
        if not domain.n_continuous:
            counted = telling | better  # or σ could never grow out of the margin
        if variant.probes:
            probed = probes.update(domain, _probes(state), step, moved & new.probing, better, worse)
            state = state._replace(**probed._asdict())

    p_success, sigma = _success_rule(constants, state, better, counted)
    factor, path, history = _adapt_covariance(constants, state, new.z, value, p_success, telling)
    mean = torch.where(domain.discrete, new.x, new.v) if constants.discretize_mean else new.v
    mirror = state.mirror
    if variant.mirrored:
        again = telling & worse & mirror.isnan().all(-1, keepdim=True)
        mirror = (-new.z).masked_fill_(~again | (state.a != 1), math.nan)
    state = State(
        state.generation + 1,
        torch.where(accepted, mean, state.mean),
        sigma,
        factor,
        state.a,
        path,
        p_success,
        torch.where(accepted, new.x, state.best),
        torch.minimum(value, state.best_value),
        (state.idle + 1).masked_fill_(better, 0.0),
        history,
        mirror,
        *_probes(state),
    )
    if state.generation % covariance.RESCALE_EVERY == 0:
        sigma, factor, a = covariance.rescale(state.sigma, state.factor, state.a)
        # While only failures shrink C, the path, which is measured against C, grows without end.
        path = state.path.clamp(-100, 100)
        state = state._replace(sigma=sigma, factor=factor, a=a, path=path)
    return correct_margin(constants, state)


def _success_rule(
    constants: Constants, state: State, better: Tensor, counted: Tensor
) -> tuple[Tensor, Tensor]:
    """p_succ ← (1 - c_p) p_succ + c_p 𝕀, σ ← σ exp((p_succ - p_target) / (d_σ (1 - p_target)))."""
    weight = counted.to(state.sigma.dtype)
    p_success = torch.addcmul(state.p_success, weight, better * weight - state.p_success, value=C_P)
    damping = constants.d_sigma * (1 - constants.p_target)
    change = (p_success - constants.p_target).mul_(weight).div_(damping).exp_()
    return p_success, covariance.limit_step_size(state.sigma * change)


def _adapt_covariance(
    constants: Constants, state: State, z: Tensor, value: Tensor, p_success: Tensor, telling: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """After a success, the paper's updates of p_c and C. Ours also learn from the value's rank."""
    if constants.domain.all_binary and constants.variant.least_margin:
        return state.factor, state.path, state.history  # A alone sets every chance
    c_c, c_1 = constants.c_c, constants.c_1
    success = telling & (value < state.best_value)
    s = success.to(z.dtype)
    h = s * (p_success < P_THRESH)
    path = torch.addcmul(state.path, s, state.path, value=-c_c)
    path.addcmul_(h, z, value=math.sqrt(c_c * (2 - c_c)))
    keep = (s - h).mul_(c_1 * c_c * (2 - c_c)).sub_(s, alpha=c_1).add_(1)  # 1 - c_1 + δ(h)
    u, rate, scales, history = path, s / keep * c_1, keep.sqrt(), state.history

    if constants.c_active or constants.c_diagonal:
        # From 1 for the best of the latest values to -1 for the worst; a NaN's sign is 0.
        utility = (history - value).sign_().mean(-1, keepdim=True).mul_(telling)
        history = torch.where(telling, torch.cat((value, history[..., :-1]), -1), history)
        squares = z.square()
        length = squares.mean(-1, keepdim=True)
        if constants.c_diagonal:
            change = (squares - length).mul_(utility).mul_(constants.c_diagonal / 2)
            scales = change.exp_().mul_(scales)
        if constants.c_active:
            shrink = utility.clamp(max=0).mul_(constants.c_active)
            shrink = torch.maximum(shrink, (-0.5 / constants.domain.n) / length.clamp(min=1e-9))
            u, rate = torch.where(success, path, z), torch.where(success, rate, shrink)
    return *covariance.rank_one_update(state.factor, path, u, rate, scales), history


def correct_margin(constants: Constants, state: State) -> State:
    """The margin correction and, where all dimensions are discrete, the post-process."""
    domain, alpha = constants.domain, constants.alpha
    mean, sigma, a = state.mean, state.sigma, state.a
    spread = sigma * covariance.deviations(state.factor)
    mean = torch.where(domain.discrete, mean, margin.correct_edges(domain, mean, spread, alpha))
    if not domain.n_discrete:
        return state._replace(mean=mean)
    if not constants.discretize_mean:
        mean, a = margin.correct_interior(domain, mean, a, spread, alpha)
    if constants.variant.least_margin and constants.discretize_mean:
        needed, _ = margin.needed_deviation(domain, state.best, alpha)
        if constants.variant.probes:
            # Every single step has failed by now: only moves in several dimensions can help.
            wider, _ = margin.needed_deviation(domain, state.best, constants.stalled_alpha)
            needed = torch.where(state.idle > 2 * domain.n_discrete + 30, wider, needed)
        if constants.post_process:  # σ min A, before A is set
            room = (needed / spread).masked_fill_(domain.fixed, math.inf).amin(-1, keepdim=True)
            room = room.clamp_(min=1)
            sigma, spread = sigma * room, spread * room * 0.999
        a = torch.where(
            domain.two_valued, needed / spread, margin.least_expansion(domain, needed, spread)
        )
    else:
        a = margin.correct_without_moving(domain, mean, state.best, a, spread, alpha)
        if constants.post_process:
            sigma, a = margin.post_process_integer(sigma, a)
    return state._replace(mean=mean, sigma=sigma, a=a)


def _probes(state: State) -> probes.Probes:
    return probes.Probes(state.credit, state.rate, state.stride)
