"""Each benchmark's quick mode. They check that it runs and resumes, never how fast."""

import json
import os
from pathlib import Path

import pytest
import torch

from benchmarks.paper.problems import Problem
from benchmarks.results import run_jobs
from nas_examples import ternary
from tests import scripts


def quick(name):
    return scripts.python("-m", f"benchmarks.{name}", "--quick", "--results", "out")


@pytest.mark.parametrize(
    ("name", "expected", "pictures"),
    [
        ("paper", "without `least_margin`", 5),
        ("nas", "SphereInt to 1e-6", 1),
        ("mixint", "pycma", 0),
        ("speed", "Exponent", 0),
        ("compiled", "Start-up", 0),
        ("mnist1d", "fixed CNN", 0),
    ],
)
def test_quick_mode(name, expected, pictures):
    assert expected in quick(name)
    assert len(list(Path("out").glob("*.png"))) == pictures


def test_kills_lose_nothing():
    quick("resilience")
    lines = Path("out/resilience.jsonl").read_text().split("\n")[1:]
    results = {job[0]: result for job, result in map(json.loads, lines)}
    assert results["kills"] | {"trials": 0} == {
        "trials": 0,
        "lost": 0,
        "damaged": 0,
        "as if unbroken": True,
    }
    assert results["memory"]["models alive"] == 0


def test_finished_jobs_are_not_run_again():
    file = Path("results.jsonl")
    run_jobs(file, [(1,), (2,)], lambda k: "old")
    os.truncate(file, file.stat().st_size - 2)  # as a kill might
    assert run_jobs(file, [(1,), (2,)], lambda k: "new") == {(1,): "old", (2,): "new"}


def test_binval_is_ranked_exactly_past_53_bits():
    x = torch.zeros(1, 3, 100, dtype=torch.float64)
    x[0, :2, 0] = x[0, 0, 99] = 1
    assert Problem("BinVal", 100, 1).values(x).tolist() == [[-2, 0, 2]]


def test_tuning_ternary_weights_wins_back_accuracy():
    results = ternary.main(["--generations", "60"])
    assert results["tuned"][1] > results["rounded to ternary"][1] + 0.05
