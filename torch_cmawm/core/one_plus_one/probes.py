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
    step = state.stride * (index == c.fixtures.indices)
    probe = (parent + step).clamp_(domain.low, domain.high)
    probe.addcmul_(probe == parent, step, value=-1).clamp_(domain.low, domain.high)  # or back
    probing = ((x == parent) | (credit >= c.fixtures.due)).all(-1, keepdim=True)
    x = torch.where(probing, probe, x)
    v = x if c.mean_is_parent else torch.where(probing, state.mean + (probe - parent), v)
    return Sample(z, v, x, probing)


def update(domain: Domain, state: State, back: Tensor, probed: Tensor, verdict: Verdict) -> State:
    """`back` is the parent minus the candidate; `probed` marks the dimension probed, if any."""
    rate = torch.addcmul(state.rate, state.rate, verdict.worse, value=BACK_OFF - 1)
    rate = torch.where(probed, rate.add_(verdict.better).clamp_(LEAST_RATE, 1), state.rate)
    turned = torch.where(verdict.better, back * -2, back.sign())
    credit = state.credit.masked_fill(probed, 0.0).add_(rate, alpha=SHARE / domain.n)
    stride = torch.where(probed, turned, state.stride)
    return state._replace(credit=credit, rate=rate, stride=stride)
