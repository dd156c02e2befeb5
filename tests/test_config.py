"""Reading configs. `tests/test_cli.py` has the commands from end to end."""

import sys
from pathlib import Path

import pytest
import yaml

from torch_cmawm import load
from torch_cmawm.cli import main

PLAIN = """\
# café
search: {mode: max, trials: 4, seed: 0}
objective: tests.test_config.objective
space:
  lr: {float: [1e-6, 1E-1], log: True}
  name: {choice: [é, "1e3"]}
  blocks: {repeat: {width: {int: [8, 64], step: 8}}, times: [1, 2]}
  optimizer:
    switch:
      sgd: {momentum: {ordinal: [0, .9]}}
      adam:
  day: 2026-01-01
"""
LIGHTNING = """\
search: {monitor: score, trials: 2}
model:
  class_path: tests.tiny.Net
  init_args:
    offset: {float: [0, 1]}
trainer: {max_epochs: 3}
"""


def objective(trial):
    return trial.params["lr"]


@pytest.fixture(autouse=True)
def own_module_path(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))


def run(data, name="c.yaml"):
    Path(name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return main(["run", name])


@pytest.mark.parametrize(
    "saved",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        PLAIN.replace("\n", "\r\n").encode("utf-16-le"),
        PLAIN.replace("\n", " \t\r"),
        PLAIN.replace("  ", "\xa0\xa0") + "\x1a",
        PLAIN.replace("search: {", "search: {<<: {format: 1, mode: min}, "),
    ],
    ids=lambda saved: "",
)
def test_a_config_as_people_save_it_gives_the_same_result(saved):
    assert run(PLAIN) == run(saved, "my søk 1.yaml") == 0
    clean, other = load("runs/c"), load("runs/my søk 1")
    assert [trial.params for trial in clean.trials] == [trial.params for trial in other.trials]
    assert all(1e-6 <= trial.value <= 0.1 for trial in clean.trials)
    assert {trial.params["name"] for trial in clean.trials} == {"é", "1e3"}
    assert yaml.safe_load(Path("runs/c/best.yaml").read_bytes()) == clean.best.params


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(28))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (PLAIN.encode("cp1252"), ":6: byte 0xe9 is not UTF-8, perhaps from a legacy code page"),
        (
            PLAIN.replace("trials", "trails"),
            ":2: search.trails: unknown key; did you mean 'trials'?",
        ),
        (PLAIN.replace("space:", "spaces:"), ":4: spaces: unknown key; did you mean 'space'?"),
        (
            PLAIN.replace("float", "flaot"),
            ":5: space.lr.flaot: unknown range; did you mean 'float'?",
        ),
        (PLAIN.replace("log:", "lgo:"), ":5: space.lr.lgo: unknown key; did you mean 'log'?"),
        (PLAIN + "  lr: 1\n", ":13: space.lr: repeated; first on line 5"),
        (PLAIN.replace("trials: 4", "trials: many"), ":2: search.trials: trials must be a whole"),
        (PLAIN.replace("max", "maximize"), ":2: search.mode: mode must be one of 'min', 'max'"),
        (PLAIN.replace("mode: max", "mode: "), "mode must be one of 'min', 'max', got None"),
        (PLAIN.replace("trials: 4, ", ""), "needs trials or timeout"),
        (PLAIN.replace("seed: 0", "format: 2"), "upgrade torch-cmawm"),
        (
            PLAIN.replace("[8, 64]", "[64, 8]"),
            ":7: space.blocks.repeat.width: Int: low=64 is above",
        ),
        (PLAIN.replace("[8, 64]", "[010, 64]"), "010 would be octal"),
        (PLAIN.replace(", times: [1, 2]", ""), ":7: space.blocks: times must be [low, high]"),
        (PLAIN.replace("config.objective", "config.objectiv"), "did you mean 'objective'?"),
        (PLAIN.replace("  day", "\tday"), ":12: YAML does not allow a tab"),
        (PLAIN + "  x: !!python/name:os.system\n", "is not allowed"),
        ("", "a config is a mapping"),
        ("#" * 300_000, "larger than the limit of 256 KiB"),
        ("[" * 100_000, "nested more than 32 levels"),
        ("a: &a [*a]", "nested more than 32 levels"),
        (BOMB, "more than 20,000 values"),
        (
            LIGHTNING.replace("offset", "ofset"),
            ":5: model.init_args.ofset: unknown key; did you mean",
        ),
        (
            LIGHTNING.replace("Net", "Nett"),
            ":3: model.class_path: tests.tiny.Nett is not found; did",
        ),
        (LIGHTNING.replace("class_path", "classpath"), "did you mean 'class_path'?"),
        (LIGHTNING.replace("max_epochs", "max_epoch"), ":6: trainer.max_epoch: unknown key; did"),
        (LIGHTNING.replace("3}", "{float: [1, 3]}}"), ":6: trainer.max_epochs: expected int, got"),
        (LIGHTNING.replace("float: [0, 1]", "choice: [0, big, 1]"), "expected float, got 'big'"),
        (LIGHTNING.replace("monitor: score, ", ""), "needs monitor"),
    ],
    ids=lambda value: "",
)
def test_a_mistake_is_one_line_before_any_trial(config, message, capsys):
    assert run(config) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "c.yaml" in line and message in line
    assert not Path("runs").exists()
