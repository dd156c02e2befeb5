"""Why more generations are useless. Unlike the rest of the core, this reads values on the host."""

import torch
from torch import Tensor

from torch_cmawm.core import covariance, one_plus_one, population
from torch_cmawm.core.encoding import Domain

CONVERGED = "converged"
PLATEAU = "plateau"
STAGNATED = "stagnated"
DIVERGED = "diverged"
_LEAST_SPREAD, _MOST_SPREAD = 1e-12, 1e14  # as a multiple of the initial one


def one_plus_one_reasons(
    constants: one_plus_one.Constants, state: one_plus_one.State, initial_spread: Tensor
) -> list[str | None]:
    domain = constants.domain
    narrow, wide = _extremes(domain, state, initial_spread)
    # Long enough for the margin to have tried each neighbouring value several times.
    neighbours_tried = state.idle >= 20 * domain.n_discrete
    return _first(
        {
            DIVERGED: wide,
            CONVERGED: narrow & neighbours_tried,
            PLATEAU: state.idle >= 200 + 50 * domain.n,
        }
    )


def population_reasons(
    constants: population.Constants, state: population.State, initial_spread: Tensor
) -> list[str | None]:
    domain, history = constants.domain, state.history
    narrow, wide = _extremes(domain, state, initial_spread)
    recent = history[..., : constants.memory // 3]
    oldest = history[..., -(constants.memory // 3) :]
    neighbours_tried = history[..., : 5 * domain.n_discrete + 1]
    return _first(
        {
            DIVERGED: wide,
            CONVERGED: narrow & _flat(neighbours_tried, torch.finfo(history.dtype).eps * 8)
            if domain.n_discrete
            else narrow,
            PLATEAU: _flat(recent, 0.0),
            STAGNATED: (_median(recent) >= _median(oldest)) & (_least(recent) >= _least(oldest)),
        }
    )


def _extremes(
    domain: Domain, state: one_plus_one.State | population.State, initial_spread: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether all continuous dimensions have stopped moving, and whether any has run away."""
    spread = state.sigma * covariance.deviations(state.factor)
    resolution = torch.finfo(spread.dtype).eps * state.mean.abs()
    still = spread < torch.maximum(_LEAST_SPREAD * initial_spread, resolution)
    ignored = domain.discrete | domain.fixed
    narrow = (still | ignored).all(-1, keepdim=True) & (domain.n_continuous > 0)
    return narrow, ((spread > _MOST_SPREAD * initial_spread) & ~ignored).any(-1, keepdim=True)


def _flat(values: Tensor, tolerance: float) -> Tensor:
    """Whether the newest value is no better than the better half of those before it."""
    least, middle = _least(values), _median(values)
    return (least == middle) & (values[..., -1:] == least) | (
        values.amax(-1, keepdim=True) - least <= tolerance * least.abs()
    )


def _least(values: Tensor) -> Tensor:
    return values.amin(-1, keepdim=True)


def _median(values: Tensor) -> Tensor:
    return values.median(-1, keepdim=True).values


def _first(tests: dict[str, Tensor]) -> list[str | None]:
    rows = torch.cat(list(tests.values()), -1)[:, 0].tolist()
    return [next((name for name, hit in zip(tests, row, strict=True) if hit), None) for row in rows]
