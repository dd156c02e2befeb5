"""What released versions stored must open for good. Never change a sample: add one."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest
import torch

from tests import tiny
from tests.problems import OPTIMUM, both, loss, mixed, solve
from tests.scripts import ROOT
from torch_cmawm import Choice, Float, Int, Ordinal, Repeat, Search, Switch, load
from torch_cmawm.cli import main
from torch_cmawm.lightning import LightningObjective
from torch_cmawm.search.storing import formats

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


def format_of(directory):
    with closing(sqlite3.connect(f"{directory}/search.sqlite")) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("moment", ["migrate_from_1", "write_entries", "write_record", None])
def test_a_kill_cannot_damage_the_migration_from_format_1(moment, monkeypatch):
    shutil.copytree(SAMPLES / "auto", "run")
    before = load("run")
    weights = before.weights(before.best)
    if not (child := os.fork()):
        if moment:
            monkeypatch.setattr(formats, moment, lambda *_, **entries: os._exit(0))
        try:
            Search(SPACE, directory="run").ask()
        finally:
            os._exit(bool(moment))
    assert os.waitpid(child, 0)[1] == 0
    after = load("run")
    assert summary(after) == summary(before) and after.weights(after.best) == weights is not None
    assert format_of("run") == (1 if moment else 3)
    Search(SPACE, directory="run").run(objective, 14)
    assert summary(load("run"))[:12] == summary(before)[:12] and format_of("run") == 3


def test_a_format_1_search_that_was_killed_has_its_trials_in_its_log():
    shutil.copytree(SAMPLES / "auto", "live")
    with closing(sqlite3.connect("live/search.sqlite", isolation_level=None)) as writer:
        writer.execute("PRAGMA journal_mode = WAL")
        writer.execute("UPDATE trials SET error = 'in the log' WHERE number = 2")
        shutil.copytree("live", "run")
    assert (
        Path("run/search.sqlite-wal").stat().st_size and load("run").trials[2].error == "in the log"
    )
    Search(SPACE, directory="run").run(objective, 14)
    assert load("run").trials[2].error == "in the log"


FORMAT_2 = {
    "front": {"objectives": {"loss": "min", "blocks": "max"}, "limits": {"size": {"max": 16}}},
    "noisy": {"noisy": True},
}


def with_metrics(trial):
    trial.log(blocks=len(trial.params["blocks"]), size=trial.params["size"])
    objective(trial)
    trial.attempt.report(
        trial.curve[-1][1] - (1 + trial.seed % 7) / 50, 6, weights={"of": trial.number}
    )


@pytest.mark.parametrize("name", FORMAT_2)
def test_a_search_directory_of_format_2(name):
    shutil.copytree(SAMPLES.with_name("format-2") / name, "run")
    expected = json.loads(Path("run/expected.json").read_text())
    search = Search(SPACE, directory="run", **FORMAT_2[name])
    assert summary(search) == expected["trials"]
    for each in (search, load("run")):
        assert [[trial.number, trial.metrics] for trial in each.front] == expected["front"]
        assert each.estimate == (expected["estimate"] and tuple(expected["estimate"]))
        assert all(map(each.weights, each.front))
    search.run(with_metrics, 24)
    assert summary(search)[:16] == expected["trials"][:16] and len(search.trials) == 24
    assert format_of("run") == 3


def test_a_search_directory_of_format_3():
    shutil.copytree(SAMPLES.with_name("format-3") / "scored", "run")
    expected = json.loads(Path("run/expected.json").read_text())
    space, objective = {"offset": Float(0, 1)}, partial(LightningObjective, tiny.build)
    search = Search(space, directory="run", fits="last")
    assert summary(search) == summary(load("run")) == expected
    assert objective(monitor="score").load_best(search).clock == 2
    with pytest.raises(ValueError, match="scored by 'score'"):
        search.run(objective(monitor="other"), 3)
    search.run(objective(monitor="score", trainer={"max_epochs": 3}), 3)
    assert summary(search)[:2] == expected[:2] and search.trials[2].state == "complete"


@both
@pytest.mark.parametrize("path", [{}, {"fused": True}, {"capturable": True}], ids=str)
def test_a_state_dict(kind, path):
    sample = torch.load(SAMPLES / f"{kind.__name__}.pt", weights_only=True)
    optimizer = kind(mixed(), **path)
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
