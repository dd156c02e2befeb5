"""Each benchmark's quick mode. They check that it runs and resumes, never how fast."""

import json
import os
from pathlib import Path

import pytest
import torch

from benchmarks import tables
from benchmarks.nas import size_limit
from benchmarks.paper.problems import Problem
from benchmarks.results import run_jobs
from nas_examples import compress, sentences, ternary
from tests import scripts
from tests.problems import slow

NEED_DATA = ["Regret by full trainings", "HW-GPT-Bench", "The widest embedding"]


def quick(name):
    return scripts.python("-m", f"benchmarks.{name}", "--quick", "--results", "out")


@pytest.mark.parametrize(
    ("name", "expected", "pictures"),
    [
        ("paper", "without `least_margin`", 5),
        ("nas", "SphereInt to 1e-6", 1),
        ("mixint", "pycma", 0),
        ("speed", "Exponent", 0),
        ("fused", "Start-up of the fused path", 0),
        ("gpu", "Launches a generation", 0),
        ("command", "By hand", 0),
        ("compress", "uniform bits", 1),
        ("mnist1d", "fixed CNN", 0),
        pytest.param("shrinking", "no refit", 1, marks=slow),
    ],
)
def test_quick_mode(name, expected, pictures):
    assert expected in (printed := quick(name))
    for page in tables.Manual.folder.glob("*.md"):
        for benchmark, title, table in tables.MARK.findall(page.read_text("utf-8")):
            if benchmark == name and title not in NEED_DATA:
                corner = table.split("|")[1].strip()
                assert f"\n{title}\n| {corner} |" in printed
    assert len(list(Path("out").glob("*.png"))) == pictures


def test_a_table_goes_under_its_own_mark_in_the_manual(monkeypatch):
    text = "<!-- benchmarks.a: One -->\n| old |\n\nText.\n<!-- benchmarks.a: Two -->\n| kept |\n"
    Path("page.md").write_text(text)
    monkeypatch.setattr(tables.Manual, "folder", Path())
    monkeypatch.setattr(tables.Manual, "is_rewritten", True)
    tables.print_table("One", ["a", "b"], [["x", 0.5]])
    assert Path("page.md").read_text() == text.replace(
        "| old |", "| a | b |\n|---|--:|\n| x | 0.5 |"
    )


def test_the_size_limit_benchmark_on_a_surrogate_of_our_own(capsys):
    for name, (layers, *_) in size_limit.SPACES.items():
        linears = torch.nn.Sequential(torch.nn.Linear(8 + 6 * layers, 4), torch.nn.Linear(4, 1))
        torch.nn.init.uniform_(linears[0].weight)
        torch.save(linears.state_dict(), f"perplexity_{name}.pt")
    gpt = size_limit.Gpt(Path(), "s", 0.62)
    thinnest = [2, 0, *[0] * 25]
    assert gpt.size(thinnest) == 10 * (2 * 2 * 768**2 + 4 * 768 * 64 * 4)
    assert gpt.fits(thinnest) and not gpt.fits(gpt.counts - 1)
    unused_layer = [*thinnest[:13], 2, *thinnest[14:]]
    assert gpt.perplexity(unused_layer) == gpt.perplexity(thinnest)
    assert len(set(tried := size_limit.evolution(12, 4, gpt, 0, 30))) == 30
    assert all(map(gpt.fits, tried))
    size_limit.report(Path("out"), Path(), quick=True)
    assert "The widest embedding" in capsys.readouterr().out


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


def test_the_compression_example(capsys):
    assert len(compress.main(["--trials", "3"]).front) == 3
    assert "all 4 bits" in capsys.readouterr().out
    encoder, text = compress.load_encoder(compress.MODEL), sentences.CHECK[:4]
    fine, coarse = (encoder.score(encoder.uniform(bits), text) for bits in (8, 2))
    assert fine["fidelity"] > 0.999 > 0.9 > coarse["fidelity"]
    assert fine["megabytes"] == pytest.approx(22.56 * 8.5 / 8, rel=0.01)  # million weights
    shorter = encoder.uniform(8)
    shorter["layers"] = [*shorter["layers"][:5], None]
    dropped = encoder.score(shorter, text)
    assert dropped["fidelity"] < 0.99 and dropped["megabytes"] == pytest.approx(
        fine["megabytes"] - 1.89, abs=0.02
    )
    assert encoder.score(encoder.uniform(8), text) == fine
    assert len(compress.rounded(torch.randn(64), 3).unique()) <= 8
