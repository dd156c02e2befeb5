import pytest
import torch

from tests.problems import both, drive, solve, variants
from torch_cmawm import OnePlusOneCMAESwM
from torch_cmawm.core import encoding, margin


@both
@variants
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_the_chance_of_leaving_a_value_is_at_least_the_margin(kind, variant, covariance):
    alpha, runs = 0.05, 100
    groups = [
        {"params": [torch.ones(runs, 2)]},
        {"params": [torch.zeros(runs, 1, dtype=torch.bool)]},
        {"params": [torch.full((runs, 3), 2)], "bounds": (0, 5)},
        {"params": [torch.ones(runs, 1)], "values": [0.1, 1, 1.5, 100], "sigma": 30},
    ]
    optimizer = kind(
        groups, margin=alpha, batched=True, seed=0, variant=variant, covariance=covariance
    )
    optimum = torch.tensor([0, 0, 1, 0, 3, 5, 1.5], dtype=torch.float64)
    drive(optimizer, lambda x: (x - optimum).square().sum(-1), 120)
    state, core = optimizer._engine.state, optimizer._core
    held = encoding.encode(optimizer._engine.constants.domain, state.mean)
    if kind is OnePlusOneCMAESwM:
        state = state._replace(mirror=torch.full_like(state.mirror, torch.nan))
    samples = [
        core.sample(optimizer._engine.constants, state, optimizer._engine.normal(1)).x
        for _ in range(400)
    ]
    left = (torch.cat(samples, 1) != held).double().mean((0, 1))[2:]
    assert (left > alpha - 4 * (alpha / 40_000) ** 0.5).all(), left
    assert left.min() < 5 * alpha  # the search has narrowed, so it is the margin that holds it open


def test_a_midpoint_takes_the_lower_value_and_the_margin_stays_finite():
    def row(*values):
        return torch.tensor([[values]], dtype=torch.float64)

    domain = encoding.make_domain(
        row(-9, -9, 0), row(9, 9, 1), row(1, 1, 1).bool(), torch.device("cpu")
    )
    mean = row(2.5, -2.5, 0.5)
    assert encoding.encode(domain, mean).tolist() == [[[2, -3, 0]]]
    a, spread = row(1, 1, 1), row(1e-9, 1e-9, 1e-9)
    corrected = margin.correct_interior(domain, mean, a, spread, 0.1)
    unmoved = margin.correct_without_moving(
        domain, mean, row(2, -3, 0), a, spread, margin.needed_deviations(0.1)
    )
    assert all(tensor.isfinite().all() for tensor in (*corrected, unmoved))
    assert (unmoved > 0).all()


@both
@variants
@pytest.mark.parametrize("start", [torch.tensor([4.0]), torch.tensor(4), torch.tensor([4, -7])])
def test_one_or_two_dimensions_are_solved(kind, variant, start):
    optimizer = kind([start], seed=0, variant=variant)
    assert optimizer._engine.constants.alpha < 0.5
    solve(optimizer, lambda x: (x - 1).square().sum(-1), 1500)
