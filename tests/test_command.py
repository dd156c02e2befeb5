"""Searching a project through its own training command."""

import json
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jsonargparse
import pytest
import torch
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from tests import scripts
from tests.test_failures import is_gone
from torch_cmawm import Choice, Command, Float, Search, load
from torch_cmawm.cli import main
from torch_cmawm.search.running.command import flags, grammars

SPACE = {"x": Float(0, 1)}
PLAIN = """
import json, os, sys, time, torch_cmawm
trial = torch_cmawm.current_trial()
x = trial.params["x"]
"""


@pytest.fixture(autouse=True)
def as_in_a_project(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("PYTHONPATH", "GLOO_SOCKET_IFNAME"):
        monkeypatch.setenv(name, scripts.ENVIRONMENT[name])


def plain(body, command="python train.py"):
    Path("train.py").write_text(PLAIN + body)
    return Command(command)


texts = st.text(st.sampled_from("a1e0 _-+.,:=$#'\"\\[]{}()é\n\t"), max_size=6)
floats = st.floats(allow_nan=False, allow_infinity=False)
values = st.recursive(
    texts | floats | st.integers() | st.booleans() | st.none(), st.lists, max_leaves=4
)


@given(values)
@example("true")
@example("1_0")
@example([{"a b": "1e3"}])
def test_hydra_and_yaml_read_back_each_value(value):
    (override,) = grammars.as_overrides({"a": {"b": value}})
    parsed = OverridesParser.create().parse_override(override)
    assert (parsed.key_or_group, repr(parsed.value())) == ("a.b", repr(value))
    text = grammars.as_yaml({"v": value}, ascii_only=True).decode("ascii")
    assert repr(yaml.safe_load(text)["v"]) == repr(value)
    if "${" not in text:
        assert repr(OmegaConf.to_container(OmegaConf.create(text))["v"]) == repr(value)


@given(texts, floats, st.lists(texts), st.lists(floats), st.booleans())
@example("007", 1e-5, ["1e3", "no"], [1e22], False)
def test_jsonargparse_reads_back_each_value(text, number, words, numbers, flag):
    tree = {"text": text, "number": number, "words": words, "numbers": numbers, "flag": flag}
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    for name, kind in zip(tree, (str, float, list[str], list[float], bool), strict=True):
        parser.add_argument(f"--m.{name}", type=kind)
    assert parser.parse_args(flags.as_flags({"m": tree})).m.as_dict() == tree
    assert parser.parse_string(grammars.as_yaml({"m": tree}).decode()).m.as_dict() == tree


def test_places_are_filled_in_after_the_split():
    body = "print(json.dumps([sys.argv[1:], os.getcwd(), trial.seed])); trial.report(x, 1)"
    command = plain(body, "python train.py '{a: 1}' --out={directory}/x {seed} {flags} {config}")
    search = Search({"x": 0.1 + 0.2, "text": "a '$b' {seed}"}, directory="my run")
    search.run(command)
    folder, seed = Path("my run/trials/0").resolve(), search.best.seed
    words = ["{a: 1}", f"--out={folder}/x", str(seed), "--x=0.30000000000000004"]
    words += ["--text=a '$b' {seed}", f"{folder}/config.yaml"]
    assert json.loads((folder / "output.log").read_text()) == [words, os.getcwd(), seed]
    assert sorted(os.listdir(folder)) == ["config.yaml", "output.log"]


@pytest.mark.parametrize("where", ["here", "workers", "executor"])
def test_curves_metrics_and_pruning(where):
    body = """
os.chdir("/")
trial.log(size=7)
for step in range(1, 21):
    trial.report(10 * x + 1 / step, step)
    if trial.should_prune():
        os._exit(0)
"""
    search = Search(SPACE, pruner="auto", start=[{"x": x} for x in (0, 0.9, 1)])
    with ThreadPoolExecutor(2) as threads:
        options = {"workers": {"workers": 2}, "executor": {"executor": threads}}.get(where, {})
        for total in (1, 3):
            search.run(plain(body), total, **options)
    assert [(t.state, t.metrics) for t in search.trials] == [
        (s, {"size": 7}) for s in ("complete", "pruned", "pruned")
    ]
    assert len(search.best.curve) == 20 and len(search.trials[2].curve) < 10


def test_each_worker_sees_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    command = plain("time.sleep(0.3); trial.report(int(os.environ['CUDA_VISIBLE_DEVICES']), 1)")
    (search := Search(SPACE)).run(command, 2, workers=2)
    assert [trial.value for trial in search.trials] == [0, 1]


def test_a_failure_shows_the_status_and_the_end_of_the_output():
    body = "trial.report(1, 1); print('early' + '\\n.' * 10**5); print('KeyError: lr'); sys.exit(3)"
    (search := Search(SPACE)).run(plain(body), 1)
    error = search.trials[0].error
    assert "exit status 3: KeyError: lr" in error and "output.log" in error and len(error) < 1000


HANGS = """
os.system("setsid sh -c 'echo $$ > daemon.new; mv daemon.new daemon; exec sleep 600' &")
while not os.path.exists("daemon"):
    time.sleep(0.01)
trial.report(x, 1)
time.sleep(600 * x)
"""


@pytest.mark.parametrize(("x", "state"), [(0, "complete"), (1, "failed")])
def test_nothing_outlives_a_trial(x, state):
    (search := Search({"x": x})).run(plain(HANGS), trial_timeout=1.5)
    assert (search.trials[0].state, search.trials[0].curve) == (state, [(1, x)]) and is_gone(
        "daemon"
    )


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_nothing_outlives_the_search_which_then_resumes(number, status):
    plain(HANGS)
    code = "from torch_cmawm import *\n"
    code += "Search({'x': 1}, directory='run').run(Command('python train.py'))"
    with scripts.started(code) as process:
        scripts.wait_for(Path("daemon").exists)
        os.killpg(process.pid, number)
        assert process.wait(30) == status
        scripts.wait_for(lambda: is_gone("daemon"), 20)
    (search := Search({"x": 1}, directory="run")).run(plain("trial.report(5, 1)"))
    assert [trial.curve for trial in search.trials] == [[(1, 5)]]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("python -c pass {flags}", r"reported nothing.*current_trial\(\)"),
        ("./absent", "cannot run"),
    ],
)
def test_a_command_that_can_never_work_stops_the_search(command, message):
    with pytest.raises(RuntimeError, match=message):
        (search := Search(SPACE)).run(Command(command), 9)
    assert len(search.trials) == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("python a.py {cofig}", r"did you mean \{config\}"),
        ("python a.py --x={flags}", "stand alone"),
        ("python a.py | tee log", "no shell"),
        ("A=1 python a.py", "no shell"),
        ("python 'a.py", "cannot be split"),
        ("", "empty"),
    ],
)
def test_a_bad_command_is_refused_at_once(command, message):
    with pytest.raises(ValueError, match=message):
        Command(command)


def test_outside_a_trial_the_entry_points_import_nothing():
    code = """
        import sys
        from importlib.metadata import entry_points
        for package in ("lightning.pytorch", "pytorch_lightning"):
            (point,) = entry_points(group=f"{package}.callbacks_factory", name="torch_cmawm")
            assert point.load()() == []
        print([name for name in sys.modules if name.startswith("torch")])
    """
    assert scripts.finished(code) == "['torch_cmawm', 'torch_cmawm.plugin']\n"


CLI_SCRIPT = """
import os, sys
import {package} as L
from {package}.cli import LightningCLI
from tests.tiny import Behaviour

class Net(Behaviour, L.LightningModule):
    def test_step(self, batch, index):
        self.log("score", -99.0)

    test_dataloader = Behaviour.val_dataloader

if __name__ == "__main__":
    saver = L.callbacks.ModelCheckpoint("saved", monitor="score")
    defaults = {{"max_epochs": 3, "callbacks": [saver]}}
    saving = {{"overwrite": "ddp_spawn" in str(sys.argv)}}  # as it must by hand too
    cli = LightningCLI(Net, run=False, trainer_defaults=defaults, save_config_kwargs=saving)
    cli.trainer.fit(cli.model)
    os.chdir("..")
    cli.trainer.test(cli.model, ckpt_path="best")
"""


def test_a_lightning_cli_in_two_workers_with_a_config(capsys):
    Path("main.py").write_text(CLI_SCRIPT.format(package="pytorch_lightning"))
    Path("c.yaml").write_text("""
search: {monitor: score, trials: 2, workers: 2, command: "python main.py --config {config}"}
model: {offset: {float: [0, 1]}, curve: [3, "${model.offset}", 2]}
""")
    assert main(["run", "c.yaml", "--set", "trainer.max_epochs=2"]) == 0
    search = load("runs/c")
    for trial in search.trials:
        offset = trial.params["model"]["offset"]
        assert [value for _, value in trial.curve] == pytest.approx([3 + offset, 2 * offset])
    assert yaml.safe_load(Path("runs/c/best.yaml").read_text()) == search.best.params
    assert torch.load("runs/c/best.pt")["clock"] == 2
    for folder in ("lightning_logs", "saved"):
        assert sorted(name[-7:] for name in os.listdir(folder)) == ["trial_0", "trial_1"]


@pytest.mark.parametrize("strategy", ["ddp", "ddp_spawn"])
def test_a_script_that_starts_ranks_reports_once(strategy):
    Path("main.py").write_text(CLI_SCRIPT.format(package="lightning.pytorch"))
    trainer = {"strategy": strategy, "devices": 2, "accelerator": "cpu"}
    search = Search({"model.offset": 0.5, "trainer": trainer})
    search.run(Command("python main.py {flags}", monitor="score"))
    assert search.trials[0].curve == [(1, 3.5), (2, 1.5), (3, 2.5)], search.trials[0].error
    assert search.best is not None and search.weights(search.best)


def test_a_hydra_script_with_a_limit():
    Path("conf.yaml").write_text("width: 1\nnote: ''\n")
    Path("app.py").write_text("""
import hydra, lightning, torch
from tests.tiny import Net

@hydra.main(version_base="1.3", config_path=".", config_name="conf")
def train(config):
    assert config.note == "a, 'b' $c"
    (model := Net()).extra = torch.nn.Linear(1, config.width)
    (trainer := lightning.Trainer(max_epochs=2)).fit(model)
    print(trainer.callback_metrics["score"])

train()
""")
    goal = {"objectives": {"score": "min"}, "limits": {"parameters": {"max": 10}}}
    search = Search({"width": Choice([2, 50]), "note": "a, 'b' $c"}, **goal)
    search.run(Command("python app.py {overrides}"))
    ends = {t.params["width"]: (t.state, t.value, t.metrics["parameters"]) for t in search.trials}
    assert ends == {2: ("complete", 1, 6), 50: ("pruned", None, 102)}


@pytest.mark.parametrize(
    ("words", "monitor", "message"),
    [
        ("{flags}", "loss", r"monitor='loss' was not logged.*\['score'\]"),
        ("", "score", "never reached"),
    ],
)
def test_a_lightning_script_that_is_not_wired_up_stops_the_search(words, monitor, message):
    Path("a.py").write_text("from tests.tiny import L, Net\nL.Trainer(max_epochs=1).fit(Net())")
    with pytest.raises(RuntimeError, match=message):
        Search(SPACE).run(Command(f"python a.py {words}", monitor), 5)


def test_opening_a_stored_search_runs_no_command():
    Search(SPACE, directory="run").run(plain("open('runs', 'a').write('.'); trial.report(x, 1)"), 1)
    assert main(["status", "run"]) == 0 and Search(SPACE, directory="run").best
    assert Path("runs").read_text() == "."


def test_a_value_that_the_locale_cannot_pass_is_named(monkeypatch):
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setitem(scripts.ENVIRONMENT, name, value)
    code = r"from torch_cmawm import *; Search({'a': '\xe9'}).run(Command('true {flags}'))"
    with scripts.started(code) as process:
        assert process.wait(60) == 1
    assert "set PYTHONUTF8=1, or pass it through {config}" in scripts.output()
