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


@pytest.mark.parametrize(
    "typed",
    [
        PLAIN.replace("max", "MAX").replace("search: {mode", "Search: {Mode"),
        PLAIN.replace("float", "Float")
        .replace("log: True", "LOG: 'true'")
        .replace("space", "SPACE"),
        PLAIN.replace("trials: 4", 'trials: "4"').replace(
            "[8, 64], step: 8", "['8', '64'], step: '8'"
        ),
        PLAIN.replace("seed: 0", "seed: '0', pruner: None, algorithm: Auto, format: '1'"),
        PLAIN.replace("[é,", '["\\xe9",').encode("cp1252"),
    ],
    ids=lambda typed: "",
)
def test_a_config_whose_meaning_is_plain_is_accepted(typed):
    assert run(PLAIN) == run(typed, "typed.yaml") == 0
    assert [t.params for t in load("runs/c").trials] == [
        t.params for t in load("runs/typed").trials
    ]


HEAD = "search: {trials: 6, seed: 0}\nobjective: tests.test_config.objective\nspace:\n"


def test_ties(capsys):
    tied = """\
  lr: &rate {float: [0, 1]}
  same: ${space.lr}
  name: run-${space.same}-${search.trials}-${oc.env:HOME}
  alias: *rate
  a.b: {choice: [{k: {int: [1, 9]}, twin: "${space.a.b.k}"}, {k: 0}]}
"""
    assert run(HEAD + tied) == 0
    for params in (trial.params for trial in load("runs/c").trials[1:]):
        assert params["same"] == params["lr"] != params["alias"]
        assert params["name"] == f"run-{params['lr']}-6-${{oc.env:HOME}}"
        assert params["a.b"].get("twin", 0) == params["a.b"]["k"]
    alias, foreign = capsys.readouterr().err.splitlines()
    assert "space.alias: this alias of space.lr" in alias and "write ${space.lr}" in alias
    assert "${oc.env:HOME} names no value" in foreign


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (HEAD + "  lr: ${space.b}\n  b: ${space.lr}", "leads back to itself"),
        (HEAD + "  lr: ${space.o.k}\n  o: {choice: [{k: 1}, {}]}", "some candidates lack"),
        (LIGHTNING.replace("tests.tiny.Net", "Net"), "search.command"),
        (LIGHTNING + "my_flag: true", "search.command"),
        ("search: {monitor: score, trials: 2}\nmodel: {lr: 1}", "search.command"),
        ("search: {trials: 2, command: 'a {cofig}'}", ":1: search.command: command has {cofig}"),
    ],
    ids=lambda value: "",
)
def test_more_mistakes(config, message, capsys):
    assert run(config) == 1 and message in capsys.readouterr().err


def test_set_and_extend(capsys):
    Path("c.yaml").write_text(HEAD + "  lr: {float: [0, 1]}\n  a.b: {c: [1, 2]}\n")
    changes = [
        "--set",
        "search.trials=2",
        "--set",
        "space.a.b.c.1=1e-3",
        "--set",
        "space.new=a: b: c",
    ]
    assert main(["run", "c.yaml", *changes]) == 0
    wider = [*changes, "--set", "space.lr={float: [2, 3]}", "--trials", "3"]
    assert main(["run", "c.yaml", *wider]) == 1 and "--extend" in capsys.readouterr().err
    assert main(["run", "c.yaml", *wider, "--extend"]) == 0
    last = load("runs/c").trials[2].params
    assert last["lr"] >= 2 and (last["a.b"], last["new"]) == ({"c": [1, 0.001]}, "a: b: c")
    assert main(["run", "c.yaml", "--set", "trials"]) == 1


def test_a_run_without_a_result_exits_with_1(capsys):
    assert run(HEAD.replace("6", "2") + "  other: {float: [0, 1]}") == 1
    assert "no trial succeeded" in capsys.readouterr().err


def test_tying_a_value_later_leaves_the_old_trials_as_they_were():
    assert run(HEAD + "  lr: {float: [0, 1]}\n  other: 7") == 0
    assert (
        main(["run", "c.yaml", "--set", "space.other=${space.lr}", "--extend", "--trials=7"]) == 0
    )
    *old, new = (trial.params for trial in load("runs/c").trials)
    assert {params["other"] for params in old} == {7} and new["other"] == new["lr"]
