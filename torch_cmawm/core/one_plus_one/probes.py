"""Probes: steps in a single discrete dimension, taken in turn. They are our addition to (1+1).

The margin alone tries neighbouring values at random, so it tries some again and again before
others at all, and keeps paying for them long after they are known to be worse. Here each
dimension earns credit at its own rate, and is probed when that reaches 1. A failure slows the
rate and turns the direction round; a success restores the rate and doubles the stride.
"""

import torch
from torch import Tensor

from torch_cmawm.core.encoding import Domain
from torch_cmawm.core.one_plus_one.state import Constants, Sample, State, Verdict

SHARE = 0.5  # of all samples, at most, are probes that have fallen due
BACK_OFF = 0.4
LEAST_RATE = 1e-3


def start(domain: Domain, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The credit, the rate, which is 0 in a continuous dimension, and the stride.

    `noise` is standard normal. It sets the order and directions, so that none is favoured.
    """
    rate = domain.discrete.to(noise.dtype).expand_as(noise).clone()
    return rate * (noise.abs() * 64).frac(), rate, rate.copysign(noise)


def replace_if_due(c: Constants, state: State, z: Tensor, v: Tensor, x: Tensor) -> Sample:
    """A probe only replaces a sample that moves no discrete value, so the margin still holds."""
    domain, parent = c.domain, state.best
    credit, index = state.credit.max(-1, keepdim=True)
    step = torch.zeros_like(parent).scatter_(-1, index, state.stride.gather(-1, index))
    forward = (parent + step).clamp_(domain.low, domain.high)
    backward = (parent - step).clamp_(domain.low, domain.high)
    probe = torch.where(forward == parent, backward, forward)
    probing = ~((x != parent) & (domain.discrete | ~(credit >= 1))).any(-1, keepdim=True)
    v = torch.where(probing, state.mean + (probe - parent), v)
    return Sample(z, v, torch.where(probing, probe, x), probing)


def update(domain: Domain, state: State, step: Tensor, probed: Tensor, verdict: Verdict) -> State:
    """`step` is the candidate minus the parent; `probed` marks the dimension probed, if any."""
    slower = (state.rate * BACK_OFF).clamp_(min=LEAST_RATE)
    rate = torch.where(probed & verdict.worse, slower, state.rate)
    rate = rate.masked_fill(probed & verdict.better, 1.0)
    turned = torch.where(verdict.better, step + step, step.sign().neg_())
    credit = state.credit.masked_fill(probed, 0.0).add_(rate, alpha=SHARE / domain.n)
    return state._replace(
        credit=credit, rate=rate, stride=torch.where(probed, turned, state.stride)
    )
