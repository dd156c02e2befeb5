"""A project that is searched with only a config: its flags, its base config, its winner, the usual
mistakes, and what the screen shows meanwhile."""

import argparse
import ast
import os
import pty
import re
import subprocess
import sys
import termios
from pathlib import Path

import pytest
import yaml
from hypothesis import example, given
from hypothesis import strategies as st

from tests import scripts
from tests.test_command import as_in_a_project, floats, texts  # noqa: F401
from torch_cmawm import Choice, Command, Float, Search, load
from torch_cmawm.cli import main
from torch_cmawm.search.running import progress
from torch_cmawm.search.running.command.flags import as_flags
from torch_cmawm.search.running.mistakes import forgotten_mode

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torch_cmawm")
LR = {"lr": {"float": [0.1, 0.9]}}
PRINTS = """
import argparse
parser = argparse.ArgumentParser()
parser.add_argument("--lr", type=float)
parser.add_argument("--out", default=".")
given = parser.parse_args()
print("val_loss", given.lr)
"""


def search(values=LR, script=PRINTS, **settings):
    """The exit status of `torch-cmawm run`."""
    Path("train.py").write_text(script)
    usual = {"command": "python train.py {flags}", "monitor": "val_loss", "metrics_from": "output"}
    section = {**usual, "trials": 3, "seed": 0, **settings}
    Path("c.yaml").write_text(yaml.safe_dump({"search": section, **values}))
    return main(["run", "c.yaml"])


def again(script="runs/c/best.sh"):
    """From another folder."""
    done = subprocess.run(["sh", Path(script).resolve()], capture_output=True, text=True, cwd="/")
    assert done.returncode == 0, done.stderr
    return done.stdout


@given(st.recursive(texts | floats | st.integers() | st.booleans() | st.none(), st.lists))
@example("True")
@example("1e3")
def test_python_literals_read_back(value):
    (flag,) = as_flags({"a": value}, "python")
    try:
        found = ast.literal_eval(text := flag.removeprefix("--a="))
    except (SyntaxError, ValueError):
        found = text
    assert repr(found) == repr(value)


@given(texts.filter(lambda text: text != "--"), st.lists(floats), st.booleans(), st.booleans())
@example("-x", [-1e-5, -1e22], False, False)
def test_argparse_reads_back_each_value(text, numbers, switch, negates):
    parser = argparse.ArgumentParser()
    parser.add_argument("--text")
    parser.add_argument("--absent")
    parser.add_argument("--numbers", type=float, nargs="*")
    action = argparse.BooleanOptionalAction if negates else "store_true"
    parser.add_argument("--switch", action=action, default=negates)
    tree = {"numbers": numbers, "text": text, "switch": switch, "absent": None}
    assert vars(parser.parse_args(as_flags(tree, "negatable" if negates else "argparse"))) == tree


@pytest.mark.parametrize("value", [[[1]], ["-a"], [True], {}])
def test_a_value_that_argparse_cannot_get_stops_the_search(value):
    with pytest.raises(RuntimeError, match=r"\ba is .* argparse"):
        Search({"a": value}).run(Command("true {flags:argparse}"))


def test_a_searched_boolean_needs_a_style():
    def run(place):
        Search({"on": Choice([True, False])}).run(Command(f"echo a 1 {place}", "a", "output"), 1)

    with pytest.warns(UserWarning, match="--on=false.*python.*argparse.*negatable.*json"):
        run("{flags}")
    run("{flags:json}")
    with pytest.raises(ValueError, match="the styles are"):
        run("{flags:click}")


@pytest.mark.parametrize("asks_first", [True, False])
def test_flags_that_jsonargparse_misreads_stop_the_search(asks_first):
    Path("a.py").write_text(f"""
import jsonargparse, torch_cmawm
{asks_first} and torch_cmawm.current_trial()
(parser := jsonargparse.ArgumentParser()).add_argument("--sgd", type=dict)
given = parser.parse_args()
torch_cmawm.current_trial().report(0, 1)
""")
    with pytest.raises(RuntimeError, match=r"--sgd.momentum as \{'momentum': '0.5'\}.*\{config\}"):
        Search({"sgd": {"name": "a", "momentum": 0.5}}).run(Command("python a.py {flags}"))


HYDRA = """
import hydra
from hydra.core.hydra_config import HydraConfig

@hydra.main(version_base="1.3", config_path=".", config_name="conf")
def train(config):
    print("val_loss", config.model.lr, "in", HydraConfig.get().runtime.output_dir)

train()
"""


def test_hydra_under_any_path(monkeypatch, capsys):
    (home := Path("josé's (work), a=b")).mkdir()
    monkeypatch.chdir(home)
    Path("conf.yaml").write_text("model: {lr: 0.5}")
    command = "python train.py {overrides} hydra.run.dir={directory}/out"
    assert search({"model.decay": LR["lr"]}, HYDRA, command=command) == 1
    assert re.search(r"use \+model.decay=.*trials/0/output.log", capsys.readouterr().err, re.S)
    with pytest.warns(UserWarning, match="starts there from the beginning"):
        assert search({"model.lr": LR["lr"]}, HYDRA, command=command, trials=1) == 0
    assert Path("runs/c/trials/0/out/.hydra").is_dir()
    assert f"val_loss {load('runs/c').best.value} in {Path.cwd()}/runs/c/retrained/" in again()


def test_the_winner_is_trained_again_with_each_word_whole(capsys):
    script = (
        "import sys\nprint(sys.argv[3:], open(sys.argv[2]).read(), 'val_loss', sys.argv[4][5:])"
    )
    values = {**LR, "note": "a 'b' \"c\" $(touch oops) `d`\n\\ *", "empty": ""}
    command = "python train.py {directory} {config} {flags} {seed} ''"
    assert search(values, script, command=command) == 0
    assert "sh runs/c/best.sh" in capsys.readouterr().out
    best, files = load("runs/c").best, sorted(Path("runs/c/trials").rglob("*"))
    assert again() == again() == (best.directory / "output.log").read_text()
    assert len(os.listdir("runs/c/retrained")) == 2 and not Path("oops").exists()
    assert sorted(Path("runs/c/trials").rglob("*")) == files


def test_a_winner_keeps_the_command_that_trained_it():
    search(start=[{"lr": 0.1}], trials=1)
    with pytest.warns(UserWarning, match="the command has changed"):
        search(command="python train.py --out=other {flags}", trials=2)
    assert "--lr=0.1" in (text := Path("runs/c/best.sh").read_text()) and "other" not in text


def test_each_trial_of_the_front_has_its_script():
    script = PRINTS + "print('size', -given.lr)"
    assert search(script=script, objectives={"val_loss": "min", "size": "min"}) == 0
    for trial in load("runs/c").trials:
        assert again(f"runs/c/front/{trial.number}.sh").startswith(f"val_loss {trial.params['lr']}")


def test_the_projects_own_code_opens_the_checkpoint(capsys):
    script = """
import os, lightning.pytorch as L
from lightning.pytorch.cli import LightningCLI
from tests.tiny import Behaviour

class Net(Behaviour, L.LightningModule):
    def __init__(self, offset: float = 0.0):
        super().__init__(offset=offset)
        self.save_hyperparameters()

if __name__ == "__main__":
    LightningCLI(Net, trainer_defaults={"max_epochs": 3})
"""
    settings = {"command": "python train.py fit {flags}", "monitor": "score", "metrics_from": None}
    assert search({"model.offset": 0.5}, script, **settings) == 0
    assert "runs/c/best.ckpt" in capsys.readouterr().out
    code = """
        import sys, train
        model = train.Net.load_from_checkpoint("runs/c/best.ckpt")
        assert (model.hparams.offset, model.clock) == (0.5, 2)
        sys.argv[1:] = ["validate", "--ckpt_path=runs/c/best.ckpt"]
        assert train.LightningCLI(train.Net).model.clock == 2
    """
    scripts.finished(code)


BASE = """
name: ${oc.env:USER}
model: {width: 8, head: "${model.width}", label: "w${.width}", layers: [{size: 1}, {size: 2}]}
epochs: 7
"""


def test_a_base_config_keeps_its_ties():
    Path("base.yaml").write_text(BASE)
    values = {"model.width": {"ordinal": [24]}, "model": {"layers.1.size": "${epochs}"}}
    script = "import sys\nprint(open(sys.argv[1]).read(), 'val_loss 1')"
    assert search(values, script, command="python train.py {config}", base="base.yaml") == 0
    model = {"width": 24, "head": 24, "label": "w24", "layers": [{"size": 1}, {"size": 7}]}
    for file in ("best.yaml", "trials/0/config.yaml"):
        whole = yaml.safe_load(Path("runs/c", file).read_text())
        assert whole == {"name": "${oc.env:USER}", "model": model, "epochs": 7}
    assert "head: 24" in again()


@pytest.mark.parametrize(
    ("base", "command", "status", "message"),
    [
        ("lr: 1", "true {flags}", 1, "through {config}, which the command lacks"),
        ("[1]", "true {config}", 1, "must be a mapping"),
        ("a: ${b}\nb: ${a}", "true {config}", 1, "leads back to itself"),
        ("lr: &rate 1\nend: *rate", "echo val_loss 1 {config}", 0, "end is a YAML alias of lr"),
        ("lrs: 1", "echo val_loss 1 {config}", 0, "did you mean lrs?"),
    ],
)
def test_mistakes_with_a_base(base, command, status, message, capsys):
    Path("base.yaml").write_text(base)
    assert search(command=command, base="base.yaml", trials=1) == status
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("script", "line"),
    [
        (PRINTS, "metrics_from: output"),
        (
            PRINTS.replace(
                'print("val_loss", given.lr)', "import os; os.mkdir(given.out + '/v1')\n"
            )
            + "print('val_loss', given.lr, sep='\\n', file=open(given.out + '/v1/log.csv', 'w'))",
            'metrics_from: {file: "{directory}/*/log.csv"}',
        ),
    ],
)
def test_the_line_that_is_named_mends_the_search(script, line, capsys):
    command = "python train.py --out={directory} {flags}"
    assert search(script=script, command=command, metrics_from=None) == 1
    assert f"\n  {line}\n" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="trained again"):
        assert search(script=script, command=command, **yaml.safe_load(line)) == 0
    assert [trial.value == trial.params["lr"] for trial in load("runs/c").trials] == [True] * 3


@pytest.mark.parametrize(
    ("broken", "said"),
    [
        ({"command": "python train.py --ot=a {flags}"}, "unrecognized arguments: --ot=a"),
        ({"script": "import absent"}, "No module named 'absent'"),
    ],
)
def test_once_a_typo_is_mended_the_search_goes_on(broken, said, capsys, caplog):
    assert search(**broken) == 1
    shown = capsys.readouterr().err + caplog.text
    assert said in shown and "trials/0/output.log" in shown
    with pytest.warns(UserWarning, match="trained again"):
        assert search() == 0
    assert [trial.state for trial in load("runs/c").trials] == ["complete"] * 3


def test_an_accuracy_without_a_mode_is_named():
    settings = {"script": PRINTS.replace("loss", "acc"), "monitor": "val_acc", "trials": 1}
    with pytest.warns(UserWarning, match="add mode: max"):
        search(**settings)
    assert search(**settings, mode="min") == 0
    assert all(map(forgotten_mode, ["eval_top1", "val/mAP50", "testAccuracy", "Acc@1", "top-5"]))
    assert not any(map(forgotten_mode, ["top1_error", "dice_loss", "accumulated", "val_mape"]))


def test_trials_that_share_their_output_are_named(recwarn):
    script = PRINTS.replace("given.lr", "open('model.pt').read().split()[0]")
    script = script.replace("print(", "print(given.lr, file=open('model.pt', 'a'))\nprint(")
    search(script=script)
    same_files, same_scores = (str(warning.message) for warning in recwarn)
    assert "same files (model.pt)" in same_files and "exactly alike" in same_scores
    assert "{directory}" in same_files and "{directory}" in same_scores


SLOW = "echo step 7 val_loss 0.25; while [ ! -e seen ]; do sleep 0.05; done"


@pytest.mark.parametrize("workers", [1, 2])
def test_a_terminal_shows_each_running_trial(workers):
    Path("train.sh").write_text(SLOW)
    section = {"command": "sh train.sh {flags}", "monitor": "val_loss", "metrics_from": "output"}
    Path("c.yaml").write_text(yaml.safe_dump({"search": {**section, "trials": workers}, **LR}))
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    words = [sys.executable, "-m", "torch_cmawm", "run", "c.yaml", f"--workers={workers}"]
    last, screen = workers - 1, ""
    row = rf"trial {last}: 00:\d\d, step 7, score 0.25, log runs/c/trials/{last}/output.log"
    with subprocess.Popen(words, stderr=theirs, stdout=theirs, env=scripts.ENVIRONMENT) as process:
        try:
            while not re.search(row, screen) and "00:30" not in screen:
                screen += os.read(ours, 4096).decode(errors="replace")
        finally:
            Path("seen").touch()
    assert re.search(row, screen) and process.returncode == 0
    assert not list(Path("runs/c").glob(".pulse*"))


@pytest.mark.parametrize("wanted", [None, False])
def test_without_a_terminal_there_is_a_plain_line(wanted, monkeypatch, capsys):
    monkeypatch.setitem(progress._FIRST_PAUSE, True, 0.1)
    command = Command(["sh", "-c", "echo step 7 a 0.25; sleep 1", "{flags}"], "a", "output")
    Search({"x": Float(0, 1)}).run(command, 1, progress=wanted)
    shown = capsys.readouterr().err
    line = r"0 of 1 trials done; trial 0: 00:0\d, step 7, score 0.25, log /\S+/output.log\n"
    assert bool(re.search(line, shown)) == (wanted is None) and "\r" not in shown
