"""The compiled path, held to the torch code."""

import copy
import math
import sys

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import scripts
from tests.problems import OPTIMUM, both, drive, loss, mixed, solve, variants
from torch_cmawm import CMAESwM, OnePlusOneCMAESwM, minimize

KINDS = {
    "free": (2.0, {}),
    "bounded": (0.9, {"bounds": (0, 1), "sigma": 0.3}),
    "above": (0.1, {"bounds": (0, math.inf)}),
    "fixed": (1.0, {"bounds": (1, 1)}),
    "integer": (3, {"bounds": (-2, 4)}),
    "bit": (False, {}),
    "stepped": (0.5, {"bounds": (0, 2), "step": 0.25, "sigma": 0.01}),
    "listed": (8.0, {"values": [1, 2, 8, 50], "sigma": 9}),
}


def groups(names, runs):
    return [{"params": [torch.full((runs, 1), KINDS[name][0])], **KINDS[name][1]} for name in names]


def assert_same(first, second, name):
    torch.testing.assert_close(
        first, second, rtol=1e-8, atol=1e-11, equal_nan=True, msg=lambda m: f"{name}: {m}"
    )


@both
@variants
@settings(max_examples=40)
@given(
    names=st.lists(st.sampled_from(list(KINDS)), min_size=1, max_size=7).filter(
        lambda n: set(n) != {"fixed"}
    ),
    runs=st.integers(1, 3),
    covariance=st.sampled_from(["full", "diagonal"]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    seed=st.integers(0, 99),
)
def test_the_same_sample_and_update_from_the_same_state(
    kind, variant, names, runs, covariance, flags, seed
):
    options = {"variant": variant, "covariance": covariance, "batched": True, "seed": seed}
    options |= {"maximize": flags[0], "post_process": flags[1]}
    options |= {"discretize_mean": flags[2]} if kind is OnePlusOneCMAESwM else {}
    fused, plain = (kind(groups(names, runs), fused=f, **options) for f in (True, False))
    random, engine = np.random.default_rng(seed), plain._engine
    for _ in range(34 if kind is CMAESwM else 70):
        asked = fused.ask()
        plain.load_state_dict(fused.state_dict())
        sampled = engine.core.sample(engine.constants, engine.state, engine.pending.z)
        assert_same(sampled.x, engine.pending.x, "sample")
        assert_same(plain.ask(), asked, "candidates")
        values = ((asked - 0.3).square().sum(-1) * (-1 if flags[0] else 1)).numpy()
        odd = random.random(values.shape) < 0.1
        values[odd] = random.choice(
            [math.nan, math.inf, -math.inf if seed > 90 else 1.0], odd.sum()
        )
        for optimizer in (fused, plain):
            optimizer.tell(values)
        ours, theirs = fused.state_dict()["state"], plain.state_dict()["state"]
        for name in (
            theirs.keys() - {"best"} if kind is CMAESwM else theirs
        ):  # which ties may decide
            assert_same(ours[name], theirs[name], name)


def test_its_normal_numbers_are_normal_and_independent():
    z = CMAESwM(
        [torch.zeros(2, 2000)],
        batched=True,
        population_size=250,
        covariance="diagonal",
        fused=True,
        seed=0,
    ).ask()
    flat = z.flatten().numpy()
    assert scipy.stats.kstest(flat, "norm").pvalue > 0.01
    assert (np.abs(flat) > 3.7).sum() == pytest.approx(2e6 * scipy.stats.norm.sf(3.7), rel=0.25)
    assert abs(flat.var() - 1) < 0.005 and abs(np.mean(flat[1:] * flat[:-1])) < 0.004
    assert abs((z[0] * z[1]).mean()) < 0.005


@both
def test_it_solves_and_resumes_exactly_and_on_the_other_path(kind):
    optimizer = kind(mixed(), seed=0, fused=True)
    drive(optimizer, loss, 20)
    asked, saved, twin = optimizer.ask(), optimizer.state_dict(), copy.deepcopy(optimizer)
    resumed, plain = kind(mixed(), fused=True), kind(mixed())
    for other in (resumed, plain):
        other.load_state_dict(saved)
        assert_same(other.ask(), asked, "pending")
    expected = drive(optimizer, loss, 30)
    assert torch.equal(drive(resumed, loss, 30), expected) and torch.equal(
        drive(twin, loss, 30), expected
    )
    for other in (resumed, plain):
        solve(other, loss, 6000)
        assert other.best_x.tolist() == pytest.approx(OPTIMUM, abs=1e-4)
    drive(resumed, loss, 20_000)
    assert resumed.stop_reason() and resumed.ask().isfinite().all()


@both
def test_threads_change_no_result(kind):
    results, threads = [], torch.get_num_threads()
    for count in (1, 3):
        torch.set_num_threads(count)
        optimizer = kind([torch.ones(200, 20)], batched=True, seed=0, fused=True)
        results.append(drive(optimizer, lambda x: x.square().sum(-1), 5))
    torch.set_num_threads(threads)
    assert optimizer._engine._most_threads > 2 and torch.equal(*results)


@both
def test_values_of_any_type(kind):
    forms = [
        lambda v: v,
        torch.Tensor.tolist,
        torch.Tensor.numpy,
        torch.Tensor.float,
        lambda v: v.requires_grad_(),
    ]
    means = []
    for form in forms:
        optimizer = kind([torch.ones(3, dtype=torch.int64)], seed=0, fused=True)
        drive(optimizer, lambda x, form=form: form(x.square().sum(-1)), 9)
        means.append(optimizer.mean.tolist())
    assert means == means[:1] * len(forms)
    optimizer.ask()
    with pytest.raises(ValueError, match="must have shape"):
        optimizer.tell(np.zeros(99))


def test_where_it_cannot_serve_it_says_why(monkeypatch):
    with pytest.raises(ValueError, match="runs on the CPU"):
        CMAESwM([torch.zeros(2, device="meta")], fused=True)
    with pytest.raises(ValueError, match=r"needs dtype=torch\.float64"):
        minimize(loss, mixed(), max_evals=9, fused=True, dtype=torch.float32)
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(ImportError, match=r'pip install ".\[fused\]"'):
        OnePlusOneCMAESwM([torch.zeros(2)], fused=True)


def test_a_second_process_compiles_nothing():
    drive(CMAESwM([torch.zeros(2)], fused=True), lambda x: x.sum(-1), 1)
    code = """
        import torch, torch_cmawm
        from torch_cmawm.fused import population
        torch_cmawm.CMAESwM([torch.zeros(2)], fused=True).step(lambda: 0.0)
        kernels = population.sample, population.update
        print([sum(kernel.stats.cache_misses.values()) for kernel in kernels])
    """
    assert scripts.finished(code) == "[0, 0]\n"
