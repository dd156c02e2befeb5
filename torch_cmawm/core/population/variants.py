"""Turns a list of our changes into steps and learning rates. Nothing else looks at that list."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from torch_cmawm.core import margin
from torch_cmawm.core.encoding import Domain, encode_spread
from torch_cmawm.core.population import changes
from torch_cmawm.core.population.algorithm import Steps
from torch_cmawm.core.population.state import Constants


@dataclass(frozen=True)
class Variant:
    """Where our default departs from the paper. The paper has all of these off."""

    least_margin: bool = True  # A no larger than needed, and the mean moves with A
    centring: bool = True  # where A is needed, the mean is drawn to the values that were selected
    independent_bits: bool = True  # or C learns to flip all at once, which defeats the margin
    fast_diagonal: bool = True  # learn the diagonal faster (after Akimoto and Hansen 2020)
    lazy: bool = True  # let small changes to C add up before they reach its factor
    # Where nothing is continuous, integers get a wider margin: the last wrong ones wait on it.
    roomy_integers: bool = True


DEFAULT = Variant()
PAPER = Variant(False, False, False, False, False, False)


def _steps(domain: Domain, variant: Variant) -> Steps:
    ours: dict[str, Any] = {}
    if variant.least_margin:
        ours["encode"], ours["move"] = encode_spread, changes.move_as_sampled
        ours["first_margin"] = ours["margin"] = changes.least_margin
    if variant.centring and domain.n_discrete:
        ours["centre"] = changes.centre_on_selected
    return Steps(**ours)


def default_size(n: int) -> int:
    return 4 + math.floor(3 * math.log(n))


def make_constants(
    domain: Domain,
    variant: Variant,
    size: int | None = None,
    alpha: float | None = None,
    diagonal: bool = False,
    post_process: bool = True,
    capturable: bool = False,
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
    integer_alpha = 0.0
    if alpha is None:
        alpha = min(1 / (size * n), 1 / 3)
        if variant.roomy_integers and not domain.n_continuous:
            integer_alpha = min(0.6 / n, 1 / 3)
    unlinked = None
    if variant.independent_bits and domain.any_binary and not diagonal:
        unlinked = domain.two_valued | domain.two_valued.mT
        unlinked.diagonal(dim1=-2, dim2=-1).fill_(False)
    low, integer_alpha = domain.low, max(alpha, integer_alpha)
    for_bits, for_others = (margin.needed_deviations(each)[1] for each in (alpha, integer_alpha))
    needed = (domain.discrete.to(low.dtype) * for_others).masked_fill_(domain.two_valued, for_bits)
    by_rank = low.new_tensor(weights).expand(len(low), 1, size)
    memory = min(150 + 60 * n // size, 3000)
    is_lazy = variant.lazy and not diagonal and not capturable
    return Constants(
        domain,
        _steps(domain, variant),
        post_process and not domain.n_continuous,
        capturable,
        size,
        alpha,
        margin.quantile(alpha),
        integer_alpha,
        weights=torch.stack((by_rank.clamp(min=0), by_rank.clamp(max=0))),
        identity=torch.ones_like(low) if diagonal else torch.diag_embed(torch.ones_like(low[:, 0])),
        needed=needed,
        tiny=low.new_full((1,), 1e-12),  # torch.compile would take a 0-d one for a Python number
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
        gap=max(1, int(0.9 / (n * (c_1 + c_mu)))) if is_lazy else 1,
        memory=memory,
        newest=torch.arange(memory, device=low.device) == 0,
    )
