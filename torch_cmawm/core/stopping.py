"""Why more generations are useless. Unlike the rest of the core, this reads values on the host."""

import math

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
    spread = _continuous_spread(domain, state)
    narrow, wide = _extremes(domain, state.mean, spread, initial_spread)
    # Long enough for the margin to have tried each neighbouring value several times.
    neighbours_tried = state.idle >= 20 * domain.n_discrete
    return _first(
        {
            DIVERGED: wide,
            CONVERGED: narrow & (neighbours_tried | _vanished(spread, initial_spread)),
            PLATEAU: state.idle >= 200 + 50 * domain.n,
        }
    )


def population_reasons(
    constants: population.Constants, state: population.State, initial_spread: Tensor
) -> list[str | None]:
    domain, history = constants.domain, state.history
    seen = history[..., : state.generation].nan_to_num(math.inf, math.inf, -math.inf)
    history = torch.cat((seen, history[..., state.generation :]), -1)  # NaN is now only "not yet"
    spread = _continuous_spread(domain, state)
    narrow, wide = _extremes(domain, state.mean, spread, initial_spread)
    recent = history[..., : constants.memory // 3]
    oldest = history[..., -(constants.memory // 3) :]
    if domain.n_discrete:  # the margin must have had time to try the neighbouring values
        latest = history[..., : 5 * domain.n_discrete + 1]
        is_level = _level(latest, torch.finfo(history.dtype).eps * 8)
        narrow &= is_level | _vanished(spread, initial_spread)
    return _first(
        {
            DIVERGED: wide,
            CONVERGED: narrow,
            PLATEAU: _level(recent, 0.0),
            STAGNATED: (_median(recent) >= _median(oldest)) & (_least(recent) >= _least(oldest)),
        }
    )


def _continuous_spread(domain: Domain, state: one_plus_one.State | population.State) -> Tensor:
    """σ√⟨C⟩_j, and 0 in the other dimensions."""
    spread = state.sigma * covariance.deviations(state.factor)
    return spread.masked_fill_(domain.discrete | domain.fixed, 0.0)


def _extremes(
    domain: Domain, mean: Tensor, spread: Tensor, initial_spread: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether all continuous dimensions have stopped moving, and whether any has run away."""
    resolution = torch.finfo(spread.dtype).eps * mean.abs()
    still = spread < torch.maximum(_LEAST_SPREAD * initial_spread, resolution)
    narrow = (still | domain.discrete | domain.fixed).all(-1, keepdim=True) & (
        domain.n_continuous > 0
    )
    return narrow, (spread > _MOST_SPREAD * initial_spread).any(-1, keepdim=True)


def _vanished(spread: Tensor, initial_spread: Tensor) -> Tensor:
    """Towards an optimum at exactly 0 there is no end of tiny gains, so progress never stops."""
    return (spread < _LEAST_SPREAD**2 * initial_spread).all(-1, keepdim=True)


def _level(values: Tensor, tolerance: float) -> Tensor:
    """Whether the oldest of the values, and half of all, are as good as the best of them."""
    least = _least(values)
    typical = torch.maximum(_median(values), values[..., -1:])
    return (typical == least) | (typical - least <= tolerance * least.abs())


def _least(values: Tensor) -> Tensor:
    return values.amin(-1, keepdim=True)


def _median(values: Tensor) -> Tensor:
    """The lower one, or NaN if any is. `median` itself raises on CUDA in deterministic mode."""
    ranked, middle = values.sort().values, (values.shape[-1] - 1) // 2
    return torch.where(ranked[..., -1:].isnan(), math.nan, ranked[..., middle : middle + 1])


def _first(tests: dict[str, Tensor]) -> list[str | None]:
    rows = torch.cat(list(tests.values()), -1)[:, 0].tolist()
    return [next((name for name, hit in zip(tests, row, strict=True) if hit), None) for row in rows]
