import copy
import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.paper import problems, trials
from tests.problems import OPTIMUM, both, drive, loss, mixed, solve, variants
from torch_cmawm import CMAESwM, OnePlusOneCMAESwM


@both
@variants
def test_every_kind_of_dimension_in_any_order(kind, variant):
    optimizer = kind(mixed(), seed=0, variant=variant)
    solve(optimizer, loss, 6000)
    assert optimizer.best_x.tolist() == pytest.approx(OPTIMUM, abs=1e-4)
    x = drive(kind(mixed(), 50.0, seed=0, variant=variant), loss, 40)
    assert set(x[:, :2].flatten().tolist()) == {0, 1}
    assert 2.5 < x[:, 2:4].abs().max() <= 3
    assert set(x[:, 4].tolist()) <= {1, 2, 8, 50}
    assert set(x[:, 5].tolist()) <= set(range(-10, 11))
    assert set(x[:, 6].tolist()) <= {i / 4 for i in range(9)}


@pytest.mark.parametrize("method", trials.OPTIMIZERS)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in problems.ALL),
        ("SphereInt", {"variant": "paper"}),
        ("EllipsoidLeadingOnes", {"dtype": "float32"}),
        ("EllipsoidInt", {"covariance": "diagonal"}),
    ],
)
def test_the_papers_problems_are_solved(method, name, options):
    problem = problems.Problem(name, 8, runs=8)
    assert all(trials.evaluations(problem, trials.build(problem, method, **options)))


@pytest.mark.parametrize("method", trials.OPTIMIZERS)
@pytest.mark.parametrize("name", ["EllipsoidOneMax", "Sphere"])
def test_the_default_needs_fewer_evaluations_on_a_twisted_problem(method, name):
    problem = problems.Problem(name, 8, runs=8, twist="rotated")
    default, paper = (
        trials.median(trials.evaluations(problem, trials.build(problem, method, variant=variant)))
        for variant in ("default", "paper")
    )
    assert default < paper


def test_the_population_does_not_learn_to_flip_its_bits_together():
    problem = problems.Problem("SphereLeadingOnes", 8, runs=2)
    optimizer = trials.build(problem, "population")
    drive(optimizer, problem, 40)
    factor = optimizer._engine.state.factor
    links = (factor.mT @ factor).triu(1)
    assert links[:, :, :4].any() and not links[:, :, 4:].any()


@both
def test_step_leaves_the_best_point_in_the_parameters(kind):
    model = torch.nn.Linear(2, 1)
    optimizer = kind(model.parameters(), maximize=True, seed=0)
    assert isinstance(optimizer, torch.optim.Optimizer)

    def closure():
        value = -(model.weight - 2).square().sum() - model.bias.square().sum()
        value.backward()  # of no use here, but closures written for LBFGS do it
        return value

    values = [optimizer.step(closure).item() for _ in range(150)]
    assert values == sorted(values)
    assert values[-1] == closure().item() > -1e-2
    before = model.weight.clone()
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    assert torch.equal(model.weight, before)


@both
def test_ask_repeats_until_tell_and_hands_out_copies(kind):
    optimizer = kind(mixed(), seed=0)
    first = optimizer.ask()
    expected = first.clone()
    first.zero_()
    assert torch.equal(optimizer.ask(), expected)
    if kind is OnePlusOneCMAESwM:
        assert expected.tolist() == [[0, 0, 1, 1, 8, 5, 0]]


@both
def test_only_the_order_of_values_matters_whatever_holds_them(kind):
    forms = [loss, lambda x: loss(x).numpy(), lambda x: (7 * loss(x).sqrt() - 3).tolist()]
    runs = [drive(kind(mixed(), seed=0), form, 30) for form in forms]
    assert torch.equal(runs[0], runs[1]) and torch.equal(runs[0], runs[2])


@both
def test_seeds_are_private_and_zero_is_one(kind):
    state = torch.get_rng_state()
    first, again, other = (drive(kind(mixed(), seed=seed), loss, 5) for seed in (0, 0, 1))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(torch.get_rng_state(), state)


@both
def test_unflatten_serves_vmap(kind):
    optimizer = kind(
        [torch.zeros(2, 3), torch.zeros(4, dtype=torch.int8), torch.tensor(True)], seed=0
    )
    x = optimizer.ask()
    tensors = optimizer.unflatten(x)
    assert [(t.shape[1:], t.dtype) for t in tensors] == [
        ((2, 3), torch.float32),
        ((4,), torch.int8),
        ((), torch.bool),
    ]
    sums = torch.vmap(lambda w, k, b: w.sum() + k.sum() + b)(*tensors)
    assert sums.tolist() == pytest.approx(x.sum(-1).tolist(), abs=1e-5)


@both
def test_a_huge_stepped_range_is_never_listed(kind):
    group = {"params": [torch.tensor([0])], "bounds": (0, 3 * 10**12), "step": 3, "sigma": 1e11}
    optimizer = kind([group], seed=0)
    solve(optimizer, lambda x: (x[:, 0] - 123_456_789_012).abs(), 5000)


@both
def test_an_optimum_on_a_bound_is_found_about_as_fast_as_one_inside(kind):
    def needed(centre):
        groups = [{"params": [torch.zeros(8, 6)], "bounds": (-2, 2)}]
        optimizer = kind(groups, batched=True, seed=0)
        return solve(optimizer, lambda x: (x - centre).square().sum(-1), 10_000)

    assert max(needed(2.0), needed(1.999)) < 1.6 * needed(1.0)


@both
@pytest.mark.parametrize("bounds", [(0.1, 0.7), (0.1, math.inf), (0.1, 0.1001)])
def test_a_bound_itself_is_reached_and_may_be_the_start(kind, bounds):
    groups = [{"params": [torch.full((3,), 0.1, dtype=torch.float64)], "bounds": bounds}]
    assert kind(groups).best_x.tolist() == [0.1] * 3
    groups[0]["params"][0] += 5e-5
    optimizer = kind(groups, seed=0)
    assert optimizer.best_x.tolist() == pytest.approx([0.10005] * 3, rel=1e-14)
    x = drive(optimizer, lambda x: x.sum(-1), 600)
    assert bounds[0] == x.min() and x.max() <= bounds[1]
    assert optimizer.best_x.tolist() == [0.1] * 3


@both
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_nan_and_infinity_rank_last(kind, bad):
    optimizer = kind(mixed(), seed=0)  # the start itself is bad
    solve(optimizer, lambda x: loss(x).masked_fill(x[:, 2] > 0.9, bad), 6000)
    assert optimizer.mean.isfinite().all()


@both
@variants
def test_ties_are_harmless_and_a_plateau_is_reported(kind, variant):
    optimizer = kind(mixed(), seed=0, variant=variant)
    assert optimizer.stop_reason() is None
    assert drive(optimizer, lambda x: 0 * x[:, 0], 600).isfinite().all()
    assert optimizer.stop_reason() in (["plateau"] + ["converged"] * (variant == "paper"))


@pytest.mark.parametrize(
    ("kind", "dtype", "generations"),
    [
        (OnePlusOneCMAESwM, torch.float32, 20_000),  # where overflow comes soonest
        (OnePlusOneCMAESwM, torch.float64, 4000),
        (CMAESwM, torch.float32, 4000),
        (CMAESwM, torch.float64, 4000),
    ],
)
def test_long_past_convergence_or_divergence_all_stays_finite(kind, dtype, generations):
    """Runs: converged, degenerate, diverging, flat, all NaN."""
    groups = [
        {"params": [torch.ones(5, 2)]},
        {"params": [torch.ones(5, 1)], "bounds": (-1, 2)},
        {"params": [torch.ones(5, 1, dtype=torch.int64)], "bounds": (-3, 3)},
    ]

    def objectives(x):
        ridge = (x[1, :, 0] - x[1, :, 1]).abs()
        return torch.stack([x[0].square().sum(-1), ridge, x[2, :, 0], 0 * ridge, ridge * math.nan])

    optimizer = kind(groups, batched=True, seed=0, dtype=dtype)
    x = drive(optimizer, objectives, generations)
    assert x.isfinite().all() and optimizer.mean.isfinite().all()
    assert x[..., 2].min() >= -1 and x[..., 2].max() <= 2 and x[..., 3].abs().max() <= 3
    assert all(optimizer.stop_reason())


@pytest.mark.parametrize("kind", [CMAESwM, OnePlusOneCMAESwM])
def test_endless_tiny_gains_towards_zero_count_as_converged(kind):
    optimizer = kind([torch.ones(2), torch.ones(1, dtype=torch.int64)], seed=0)
    drive(optimizer, lambda x: x.square().sum(-1), 500 if kind is CMAESwM else 1500)
    assert optimizer.stop_reason() == "converged"


@both
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_a_run_of_a_batch_is_not_disturbed_by_the_others(kind, covariance):
    def corrupted(x):
        return torch.stack([loss(x[0]), loss(x[1]) * math.nan, -loss(x[2])])

    calm, stormy = (
        drive(kind(mixed([3]), batched=True, seed=0, covariance=covariance), objective, 80)
        for objective in (loss, corrupted)
    )
    assert torch.equal(calm[0], stormy[0]) and not torch.equal(calm[0], calm[1])


@settings(max_examples=25)
@given(
    kind=st.sampled_from([CMAESwM, OnePlusOneCMAESwM]),
    options=st.fixed_dictionaries(
        {
            "variant": st.sampled_from(["default", "paper"]),
            "covariance": st.sampled_from(["full", "diagonal"]),
            "dtype": st.sampled_from([torch.float64, torch.float32]),
            "batched": st.booleans(),
        }
    ),
    before=st.integers(0, 40),
    pending=st.booleans(),
)
def test_a_resumed_run_is_bit_identical(kind, options, before, pending):
    first, second = (kind(mixed([2] * options["batched"]), seed=seed, **options) for seed in (0, 1))
    for _ in range(before):
        first.tell(loss(first.ask()))
    if pending:
        first.ask()
    file, twin = io.BytesIO(), copy.deepcopy(first)
    torch.save(first.state_dict(), file)
    expected = drive(first, loss, 15)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(drive(second, loss, 15), expected)
    assert torch.equal(drive(twin, loss, 15), expected)


@both
@pytest.mark.parametrize(
    ("group", "options", "message"),
    [
        ({}, {"sigma": 0}, "sigma .* got 0"),
        ({}, {"margin": 0.5}, "margin .* got 0.5"),
        ({}, {"covariance": "diag"}, "covariance .* got 'diag'"),
        ({}, {"dtype": torch.float16}, "dtype .* got torch.float16"),
        ({}, {"seed": -1}, "seed .* got -1"),
        ({"bounds": (3, 1)}, {}, r"bounds .* got \(3, 1\)"),
        ({"bounds": (2, 3)}, {}, "start at 1.0, outside their bounds"),
        ({"bounds": (np.zeros(2), 1)}, {}, r"bounds of shape \(2,\)"),
        ({"step": 0.5}, {}, "step=0.5 needs bounds"),
        ({"values": []}, {}, r"values .* got \[\]"),
        ({"values": [1, 1]}, {}, "values must all differ"),
        ({"bound": (0, 1)}, {}, "'bound'; did you mean 'bounds'"),
        ({"params": [torch.tensor([math.nan])]}, {}, "finite, got nan"),
        ({"params": [torch.zeros(10**6)]}, {}, 'use covariance="diagonal"'),
    ],
)
def test_bad_arguments_are_named(kind, group, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind([{"params": [torch.ones(3)], **group}], **options)


@both
def test_bad_calls_change_nothing(kind):
    optimizer, twin = (kind(mixed(), seed=0) for _ in range(2))
    with pytest.raises(RuntimeError, match="before ask"):
        optimizer.tell([1.0])
    optimizer.ask()
    with pytest.raises(ValueError, match=r"values must have shape .* got \(3,\)"):
        optimizer.tell([1.0, 2.0, 3.0])
    with pytest.raises(TypeError, match="values must be made of numbers"):
        optimizer.tell(["good"])
    saved = optimizer.state_dict()
    for bad, message in [
        ({**saved, "format": 99}, "upgrade"),
        ({**saved, "state": {}}, "damaged"),
        (kind([torch.ones(2)]).state_dict(), "dimensions=2"),
        (torch.optim.SGD([torch.ones(2)]).state_dict(), "no format"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(bad)
    assert torch.equal(drive(optimizer, loss, 5), drive(twin, loss, 5))
