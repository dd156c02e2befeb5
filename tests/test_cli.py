import csv
import io
import json
import re
import sys
from pathlib import Path

import pytest
import torch

from nas_examples import digits, mnist1d
from tests import scripts
from torch_cmawm import Choice, Search, load
from torch_cmawm.cli import main

PROJECT = """
import {package} as L
from tests.tiny import Behaviour

class Net(Behaviour, L.LightningModule):
    def score(self):
        return self.offset + self.layer.weight.item()
"""
CONFIG = """
search: {monitor: score, trials: 9, seed: 3}
model:
  class_path: project.Net
  init_args: {offset: {float: [1e-9, 1e-4], log: true}}
optimizer: {class_path: torch.optim.SGD, init_args: {lr: {ordinal: [0.01, 0.02]}}}
trainer:
  max_epochs: 2
  callbacks: [{class_path: EarlyStopping, init_args: {monitor: score, patience: {int: [2, 3]}}}]
ckpt_path: null
"""


@pytest.mark.parametrize(
    ("package", "workers"), [("lightning.pytorch", 2), ("pytorch_lightning", 1)]
)
def test_the_real_lightning_cli_retrains_the_winner_to_its_score(package, workers):
    Path("project.py").write_text(PROJECT.format(package=package))
    Path("c.yaml").write_text(CONFIG)
    scripts.python(
        "-m",
        "torch_cmawm",
        "run",
        "c.yaml",
        "--trials=3",
        f"--workers={workers}",
        "--directory=out",
    )
    search = load("out")
    assert [trial.state for trial in search.trials] == ["complete"] * 3
    assert {path.name for path in Path().iterdir()} <= {
        "c.yaml",
        "project.py",
        "out",
        "__pycache__",
    }
    assert torch.load("out/best.pt")["layer.weight"].item() == pytest.approx(
        search.best.value, abs=1e-3
    )
    code = f"from {package}.cli import LightningCLI\nprint(LightningCLI().model.score())"
    Path("main.py").write_text(code)
    printed = scripts.python(
        "main.py", "fit", "--config", "out/best.yaml", "--trainer.logger=false"
    )
    assert float(printed.split()[-1]) == pytest.approx(search.best.curve[-1][1])


@pytest.mark.parametrize("config", sorted((scripts.ROOT / "configs").glob("*.yaml")), ids=str)
def test_each_example_config_runs(config, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert main(["run", str(config), "--trials", "1"]) == 0
    assert load(f"runs/{config.stem}").best is not None


def test_the_demos_reloaded_winner_gives_its_recorded_score(capsys):
    assert main(["demo", "--trials", "2"]) == 0
    printed = capsys.readouterr().out
    reloaded = re.search(r"winner, reloaded +[\d,]+ +([\d.]+)", printed)[1]
    assert float(reloaded) == pytest.approx(load("runs/demo").best.value, abs=2e-5)
    assert "fixed network" in printed and torch.load("runs/demo/best.pt")
    assert printed.endswith("report.html\n") and Path("runs/demo/report.html").exists()


def test_a_directory_of_the_demo_on_the_digits_goes_on(monkeypatch, capsys):
    monkeypatch.setattr(digits, "EPOCHS", 1)
    Search(digits.SPACE, seed=0, directory="runs/demo").run(lambda trial: 99, 1)
    assert main(["demo", "--trials", "2"]) == 0 and "digits" in capsys.readouterr().out
    assert [trial.state for trial in load("runs/demo").trials] == ["complete"] * 2


def test_status_in_three_forms(capsys):
    texts = ["=1+1", "-2", "@x", "007", "\x1b[31m[red]é", "a,b\n"]
    search = Search(
        {"text": Choice(texts), "n": -1}, directory="run", start=[{"text": t} for t in texts]
    )
    search.run(lambda trial: -1 / (trial.number - 1), 6)
    capsys.readouterr()

    def status(*flags):
        assert main(["status", "run", *flags]) == 0
        return capsys.readouterr().out

    table = status()
    assert "Best: trial 2, value -1" in table and "1 failed" in table
    assert "\x1b" not in table and "[red]" in table
    data = json.loads(status("--json"))
    assert [trial["params"]["text"] for trial in data["trials"]] == texts
    assert data["best"] == data["trials"][2] and data["trials"][1]["value"] is None
    rows = list(csv.DictReader(io.StringIO(status("--csv"))))
    assert [row["params.text"] for row in rows] == [f"'{t}" for t in texts[:4]] + texts[4:]
    assert (rows[2]["value"], rows[2]["params.n"]) == ("-1.0", "-1")


@pytest.mark.parametrize("name", ["status", "report", "run"])
def test_a_missing_path_is_one_line(name, capsys):
    assert main([name, "nowhere"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "nowhere" in line


def test_only_what_is_needed_is_imported():
    Search({"k": 1}, directory="run").run(lambda trial: 0)
    code = """
        import contextlib, sys
        from torch_cmawm.cli import main
        with contextlib.suppress(SystemExit):
            main(["--help"])
        assert "numpy" not in sys.modules
        assert main(["status", "run"]) == main(["report", "run"]) == 0
        assert "torch" not in sys.modules
        from torch_cmawm import *
        assert not {"lightning", "optuna", "dask", "matplotlib"} & set(sys.modules)
    """
    assert "usage: torch-cmawm" in scripts.finished(code)


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mnist1d.data", None)
    mnist1d._generate.cache_clear()
    assert main(["demo"]) == 1
    assert 'pip install ".[examples]"' in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "optuna", None)
    monkeypatch.delitem(sys.modules, "torch_cmawm.optuna", raising=False)
    with pytest.raises(ImportError, match=r'pip install ".\[optuna\]"'):
        __import__("torch_cmawm.optuna")


def test_a_spreadsheet_is_given_no_date_to_read(capsys):
    dates, texts = ["1 Jan", "march 3", "2-Dec-24", "3 pm", "(5)"], ["may", "3x3", "resnet18"]
    Search({"a": Choice(dates + texts)}, directory="run").run(lambda trial: 0)
    assert main(["status", "run", "--csv"]) == 0
    cells = {line.split(",")[3] for line in capsys.readouterr().out.splitlines()[1:]}
    assert cells == {*texts, *(f"'{date}" for date in dates)}
