"""Our steps, in the order of their places in `algorithm.Steps`. Our other changes are constants:
`integer_alpha`, `unlinked`, `boost` and `gap`."""

import torch
from torch import Tensor

from torch_cmawm.core import margin
from torch_cmawm.core.population.state import Constants, Sample, State
from torch_cmawm.core.products import add_product


def move_as_sampled(state: State, new: Sample, selected: Tensor) -> Tensor:
    """The mean moves as far as the samples did: by σA."""
    return add_product(state.mean, selected, new.step)


def centre_on_selected(mean: Tensor, state: State, selected: Tensor, new: Sample) -> Tensor:
    """Where A is needed, the mean goes half way to the values that were selected."""
    # The product is of offsets: with TF32, a GPU would round a coordinate of 3001 to 3002.
    offsets = torch.sub(new.x, mean, out=new.scratch)
    return torch.where(state.a > 1, add_product(mean, selected, offsets, alpha=0.5), mean)


def least_margin(c: Constants, state: State) -> State:
    """A is no larger than the margin needs, and forgets what it needed before."""
    domain, sigma, a = c.domain, state.sigma, state.a
    spread = sigma * state.deviations
    if domain.n_discrete:
        a = (c.needed / spread).clamp_(min=1)
    mean = margin.correct_edges(domain, state.mean, a, spread, c.reach)
    if c.post_process:
        sigma, a = margin.post_process_integer(sigma, a)
    return state._replace(mean=mean, sigma=sigma, a=a)
