"""What released versions stored must open for good. Never change a sample: add one."""

import json
import shutil

import pytest
import torch

from tests import tiny
from tests.problems import OPTIMUM, both, loss, mixed, solve
from tests.scripts import ROOT
from torch_cmawm import Choice, Float, Int, Ordinal, Repeat, Search, Switch, load
from torch_cmawm.cli import main
from torch_cmawm.lightning import LightningObjective

SAMPLES = ROOT / "tests" / "samples" / "format-1"
SPACE = {
    "rate": Float(1e-3, 1, log=True),
    "blocks": Repeat({"op": Choice([(3, 3), None, dict]), "width": Int(8, 32, step=8)}, 1, 2),
    "optimizer": Switch({"sgd": {"momentum": Float(0, 0.9, step=0.1)}, "adam": {}}),
    "size": Ordinal([16, 32]),
    "note": "é",
}


def objective(trial):
    if trial.number == 2:
        raise ValueError("on purpose")
    for epoch in range(1, 6):
        trial.report(trial.params["rate"] + len(trial.params["blocks"]) + 0.1 / epoch, epoch)
        if trial.should_prune():
            return


def summary(search):
    return [[t.state, t.value, repr(t.params), [*map(list, t.curve)]] for t in search.trials]


@pytest.mark.parametrize("algorithm", ["auto", "one-plus-one", "population"])
def test_a_search_directory(algorithm):
    shutil.copytree(SAMPLES / algorithm, "run")
    expected = json.loads((SAMPLES / algorithm / "expected.json").read_text())
    assert [trial.value for trial in load("run").trials] == [row[1] for row in expected]
    assert main(["status", "run"]) == main(["report", "run"]) == 0
    search = Search(SPACE, algorithm=algorithm, directory="run", pruner="auto")
    assert summary(search) == expected
    assert {row[0] for row in expected} == {"complete", "pruned", "failed", "running"}
    assert LightningObjective(lambda _: tiny.Net(), monitor="score").load_best(search).clock == 7
    search.run(objective, 30)
    assert summary(search)[:12] == expected[:12] and summary(search)[12][2] == expected[12][2]
    assert len({repr(trial.params) for trial in search.trials if trial.state != "running"}) == 30


@both
def test_a_state_dict(kind):
    sample = torch.load(SAMPLES / f"{kind.__name__}.pt", weights_only=True)
    optimizer = kind(mixed())
    optimizer.load_state_dict(sample["state_dict"])
    for name in ("mean", "best_x", "best_value"):
        torch.testing.assert_close(getattr(optimizer, name), sample[name])
    torch.testing.assert_close(optimizer.ask(), sample["asked"])
    solve(optimizer, loss, 6000)
    assert optimizer.best_x.tolist() == pytest.approx(OPTIMUM, abs=1e-4)


def test_a_config(monkeypatch):
    monkeypatch.syspath_prepend(".")
    assert main(["run", str(SAMPLES / "config.yaml")]) == 0
    trials = load("runs/config").trials
    assert [trial.state for trial in trials] == ["complete"] * 2
    assert trials[0].params["model"]["init_args"] == {"offset": 0.5, "curve": [3.0, 2.0]}
    assert trials[0].value == 3.5
