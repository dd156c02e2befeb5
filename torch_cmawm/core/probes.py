"""Probes: steps in a single discrete dimension, taken in turn. They are our addition to (1+1).

The margin alone tries neighbouring values at random, so it tries some again and again before
others at all, and keeps paying for them long after they are known to be worse. Here each
dimension earns credit at its own rate, and is probed when that reaches 1. A failure slows the
rate and turns the direction round; a success restores the rate and doubles the stride.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_cmawm.core.encoding import Domain

SHARE = 0.5  # of all samples, at most, are probes that have fallen due
BACK_OFF = 0.4
LEAST_RATE = 1e-3


class Probes(NamedTuple):
    credit: Tensor
    rate: Tensor  # from 0 to 1; always 0 in a continuous dimension
    stride: Tensor


def start(domain: Domain, noise: Tensor) -> Probes:
    """`noise` is standard normal. It sets the order and directions, so that none is favoured."""
    rate = domain.discrete.to(noise.dtype).expand_as(noise).clone()
    return Probes(rate * (noise.abs() * 64).frac(), rate, rate.copysign(noise))


def choose(domain: Domain, probes: Probes, parent: Tensor) -> tuple[Tensor, Tensor]:
    """The parent with its most deserving dimension moved, and whether that has fallen due."""
    credit, index = probes.credit.max(-1, keepdim=True)
    step = torch.zeros_like(parent).scatter_(-1, index, probes.stride.gather(-1, index))
    forward = (parent + step).clamp_(domain.low, domain.high)
    backward = (parent - step).clamp_(domain.low, domain.high)
    return torch.where(forward == parent, backward, forward), credit >= 1


def update(
    domain: Domain, probes: Probes, step: Tensor, probed: Tensor, better: Tensor, worse: Tensor
) -> Probes:
    """`step` is the candidate minus the parent; `probed` marks the dimension probed, if any."""
    failed = probed & worse
    rate = torch.where(failed, (probes.rate * BACK_OFF).clamp_(min=LEAST_RATE), probes.rate)
    rate = rate.masked_fill(probed & better, 1.0)
    stride = torch.where(
        probed, torch.where(better, step + step, step.sign().neg_()), probes.stride
    )
    credit = probes.credit.masked_fill(probed, 0.0).add_(rate, alpha=SHARE / domain.n)
    return Probes(credit, rate, stride)
