"""Turns a list of our changes into steps and learning rates. Nothing else looks at that list."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from torch_cmawm.core import margin
from torch_cmawm.core.encoding import Domain, encode_spread
from torch_cmawm.core.one_plus_one import changes, probes
from torch_cmawm.core.one_plus_one.algorithm import Steps
from torch_cmawm.core.one_plus_one.state import HISTORY, Constants, Fixtures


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


def _steps(domain: Domain, variant: Variant, discretize_mean: bool) -> Steps:
    ours: dict[str, Any] = {}
    if variant.least_margin and discretize_mean:
        ours["encode"] = encode_spread
        ours["first_mean"] = changes.encoded_start
        ours["margin"] = partial(changes.least_margin, widens=variant.probes)
    if variant.least_margin and domain.all_binary:
        ours["update_covariance"] = changes.keep_covariance
    if variant.probes and domain.n_discrete:
        ours["candidate"] = probes.replace_if_due
    if domain.n_discrete and (variant.least_margin or variant.probes):
        causes: Any = {"by_margin": variant.least_margin, "by_probe": variant.probes}
        ours["review"] = partial(changes.discount_assisted_moves, **causes)
    if variant.mirrored:
        ours["direction"] = changes.mirrored_direction
        ours["plan_direction"] = changes.mirror_a_failure
    if variant.active or variant.fast_diagonal:
        ours["learn_from_rank"] = changes.learn_from_rank
    if variant.accept_ties:
        ours["judge"] = changes.accept_ties
    return Steps(**ours)


def _fixtures(domain: Domain, alpha: float, stalled_alpha: float, c_active: float) -> Fixtures:
    low = domain.low
    discrete, bits = domain.discrete.to(low.dtype), domain.two_valued.to(low.dtype)
    one, usual = low.new_ones((len(low), 1, 1)), margin.needed_deviations(alpha)
    wider = [a - b for a, b in zip(margin.needed_deviations(stalled_alpha), usual, strict=True)]
    return Fixtures(
        *(0 * one, one, math.nan * one, one < 0),
        indices=torch.arange(domain.n, device=low.device),
        newest=torch.arange(HISTORY, device=low.device) == 0,
        due=torch.ones_like(low).masked_fill_(domain.discrete, math.inf),
        at_an_edge=discrete * usual[0],
        elsewhere=discrete * usual[1],
        when_stalled=bits * wider[0] + (discrete - bits) * wider[1],
        least_a=1 - bits,
        most_shrinking=one * (-0.5 / domain.n / (c_active or 1)),
    )


def make_constants(
    domain: Domain,
    variant: Variant,
    alpha: float | None = None,
    diagonal: bool = False,
    discretize_mean: bool = True,
    post_process: bool = True,
    capturable: bool = False,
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
    stalled_alpha = max(alpha, stalled_alpha)
    c_active = 1.2 / (noisy**1.6 + 1) if variant.active else 0
    return Constants(
        domain,
        _steps(domain, variant, discretize_mean),
        discretize_mean,
        post_process and not domain.n_continuous,
        variant.least_margin and discretize_mean and not domain.has_walls,
        capturable,
        alpha,
        margin.quantile(alpha),
        margin.needed_deviations(alpha),
        stalled_alpha,
        d_sigma=1 + (noisy / 10 if variant.quick_step_size else n / 2),
        p_target=0.25 if variant.quick_step_size else 2 / 11,
        c_c=2 / (m + 2),
        c_1=c_1 * (2 if variant.active else 1),
        c_active=c_active,
        c_diagonal=0.5 / (noisy + 2) if variant.fast_diagonal else 0,
        fixtures=_fixtures(domain, alpha, stalled_alpha, c_active),
    )
