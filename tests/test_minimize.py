import math

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.problems import OPTIMUM, loss, mixed
from torch_cmawm import minimize

methods = pytest.mark.parametrize("method", ["auto", "one-plus-one", "population"])


@methods
def test_reaches_the_target_and_leaves_the_point_in_the_parameters(method):
    groups = mixed()
    result = minimize(loss, groups, max_evals=9000, target=1e-9, method=method, seed=0)
    assert (result.reason, result.value) == ("target", loss(result.x).item())
    left = [value for group in groups for value in group["params"][0].tolist()]
    assert left == pytest.approx(OPTIMUM, abs=1e-4)
    assert (
        minimize(loss, mixed(), max_evals=9000, target=1e-9, method=method, seed=0).evals
        == result.evals
    )


@methods
@pytest.mark.parametrize("budget", [1, 13, 1001])
@pytest.mark.parametrize("value", [1.0, math.nan])
def test_spends_its_budget_exactly(method, budget, value):
    counts = []

    def flat(x):
        counts.append(len(x))
        return [value] * len(x)

    result = minimize(flat, mixed(), max_evals=budget, method=method)
    assert sum(counts) == result.evals == budget
    assert result.reason == "max_evals"


@methods
def test_restarts_get_out_of_local_optima(method):
    def rastrigin(x):
        return (x.square() + 10 - 10 * torch.cos(2 * math.pi * x)).sum(-1)

    groups = [{"params": [torch.full((2,), 3.0)], "bounds": (-5, 5)}]
    result = minimize(
        rastrigin, groups, max_evals=30_000, target=1e-8, sigma=2, method=method, seed=0
    )
    assert result.reason == "target"


def test_an_exception_leaves_the_best_point_so_far():
    x, calls = torch.full((2,), 5.0), iter(range(100))
    with pytest.raises(StopIteration):
        minimize(lambda x: x.square().sum(-1) + 0 * next(calls), [x], max_evals=1000, seed=0)
    assert x.abs().max() < 1


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (loss, {"max_evals": 0}, "max_evals .* got 0"),
        (loss, {"method": "best"}, "method .* got 'best'"),
        (loss, {"target": math.nan}, "target .* got nan"),
        (lambda x: x, {}, r"fn must return shape \(1,\), got \(1, 7\)"),
    ],
)
def test_bad_arguments_are_named(fn, options, message):
    with pytest.raises(ValueError, match=message):
        minimize(fn, mixed(), **{"max_evals": 9, **options})


@pytest.mark.parametrize("options", [{"dtype": torch.float32}, {"fused": True}])
def test_dtype_and_fused(options):
    def fn(x):
        assert x.dtype == options.get("dtype", torch.float64)
        return loss(x)

    assert minimize(fn, mixed(), max_evals=3000, target=1e-8, seed=0, **options).reason == "target"
    assert minimize(fn, mixed(), max_evals=3001, seed=0, **options).evals == 3001


@methods
def test_the_device_is_read_only_now_and_then(method):
    reads, calls = [], []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if calls and function.__name__ in ("cpu", "item", "tolist", "__bool__", "__float__"):
                reads.append(function)
            return function(*args, **(kwargs or {}))

    with Watch():
        fn = lambda x: calls.append(1) or x.square().sum(-1)  # noqa: E731
        minimize(fn, [torch.ones(30)], max_evals=1500, method=method, seed=0)
    assert 0 < len(reads) < len(calls) / 6


def test_integers_under_an_ill_conditioned_coupling_are_found():
    reasons = []
    for seed in range(4):
        random = torch.Generator().manual_seed(seed)
        rotation = torch.linalg.qr(torch.randn(8, 8, generator=random, dtype=torch.float64)).Q
        optimum = torch.randint(-4, 5, (8,), generator=random) + torch.tensor([0] * 6 + [0.3] * 2)
        scaled = rotation * torch.logspace(0, 3, 8)
        groups = [
            {"params": [torch.zeros(6, dtype=torch.int64), torch.zeros(2)], "bounds": (-8, 8)}
        ]

        def fn(x, optimum=optimum, scaled=scaled):
            return ((x - optimum) @ scaled).square().sum(-1)

        options = {"target": 1e-8, "sigma": 3, "seed": seed, "fused": True}
        reasons.append(minimize(fn, groups, max_evals=1000, **options).reason)
    assert reasons.count("target") >= 3


def test_a_function_may_reuse_its_buffers():
    out = torch.zeros(64, dtype=torch.float64)

    def fn(x):
        values = out[: len(x)].copy_(loss(x))
        x.zero_()
        return values

    result = minimize(fn, mixed(), max_evals=150, seed=0)
    assert result.value == loss(result.x).item() < 20
