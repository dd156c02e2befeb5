"""Only like is ranked with like."""

import math
import random
import shutil
from pathlib import Path

import pytest

from tests.scripts import ROOT
from tests.test_command import as_in_a_project, plain  # noqa: F401
from tests.test_lightning import ours
from torch_cmawm import Float, Int, Ordinal, Search, load

SPACE = {"x": Float(0, 1)}
SQUARE = {"x": Float(0, 1), "y": Float(0, 1)}


def test_a_changed_command_is_named_and_never_stored():
    Search(SPACE, directory="run").run(plain("trial.report(x, 1)", "python train.py secret"), 1)
    with pytest.warns(UserWarning, match="command has changed"):
        Search(SPACE, directory="run").run(plain("trial.report(x, 1)", "python train.py other"), 2)
    assert b"secret" not in Path("run/search.sqlite").read_bytes()


@pytest.mark.filterwarnings("ignore:.*(has changed|had failed)")
@pytest.mark.parametrize("typo", ["in the command", "in the space"])
def test_once_a_typo_is_mended_the_same_directory_goes_on(typo):
    body = "trial.report(trial.params['lr'] + int(sys.argv[1]), 1)"
    space, command = {**SPACE, "lr": 0}, plain(body, "python train.py 1")
    if typo == "in the command":
        Search(space, directory="run").run(plain(body, "python train.py l"), 2)
    else:
        Search({**SPACE, "rl": 0}, directory="run").run(command, 2)
    assert [trial.state for trial in load("run").trials] == ["failed"] * 2
    Search(space, directory="run").run(command, 2)
    assert [trial.value for trial in load("run").trials] == [1, 1]
    assert "Error" in Path("run/trials/0.replaced-1/output.log").read_text()


def test_a_monitor_may_change_until_it_has_scored_a_trial():
    with pytest.raises(RuntimeError, match="was not logged"):
        Search({"offset": Float(0, 1)}, directory="run").run(ours(monitor="scroe"), 1)
    (search := Search({"offset": Float(0, 1)}, directory="run")).run(ours(), 2)
    assert search.best.number == 1


def test_the_monitor_of_an_earlier_format_is_found_in_its_metrics():
    from tests.test_formats import SPACE as OLD

    shutil.copytree(ROOT / "tests/samples/format-2/noisy", "run")
    with pytest.raises(ValueError, match="monitor='size'"):
        Search(OLD, directory="run", noisy=True).run(ours(monitor="size"), 20)


def test_fits_cannot_change():
    Search(SPACE, directory="run").run(lambda trial: 0, 1)
    assert Search(SPACE, directory="run", fits="best").best
    with pytest.raises(ValueError, match="fits was 'best' and is now 'mean'"):
        Search(SPACE, directory="run", fits="mean")


def test_feasible_is_asked_again_after_an_interruption():
    space = {"width": Int(1, 100)}
    (Search(space, directory="run", start=[{"width": 99}]).ask().directory / "model").touch()
    search = Search(space, directory="run", feasible=lambda params: params["width"] < 50)
    search.run(lambda trial: len(list(trial.directory.iterdir())), 3)
    assert [(t.params["width"] < 50, t.value) for t in search.trials] == [(True, 0)] * 3


def test_a_limit_can_be_loosened():
    def objective(trial):
        trial.log(size=trial.params["size"])
        if trial.params["size"] != 4 or not trial.should_prune():
            return -trial.params["size"]

    space = {"size": Int(1, 6)}
    Search(space, limits={"size": {"max": 2}}, directory="run").run(objective)
    with pytest.raises(ValueError, match="within the new limits, with extend=True"):
        Search(space, limits={"size": {"max": 4}}, directory="run")
    search = Search(space, limits={"size": {"max": 4}}, directory="run", extend=True)
    assert search.best.value == -3
    search.run(objective)
    assert load("run").best.value == -4 and len(search.trials) == 6
    with pytest.raises(ValueError, match="limits was"):
        Search(space, limits={"size": {"max": 3}}, directory="run", extend=True)


def test_a_tie_with_the_front_is_no_progress():
    search = Search({"size": Ordinal([1, 2]), **SPACE}, objectives={"a": "max", "b": "min"}, seed=0)
    search.run(lambda trial: dict.fromkeys("ab", trial.params["size"]), 50, patience=5)
    assert len(search.trials) < 10 and len(search.front) == len(search.trials)


@pytest.mark.parametrize(
    "goal",
    [
        {"objectives": {"a": "min"}},
        {"objectives": {"a": "min"}, "algorithm": "one-plus-one"},
        {"objectives": {"a": "min"}, "algorithm": "population"},
        {"objectives": {"a": "min"}, "noisy": True},
        {"objectives": {"a": "min", "b": "min"}},
        {"objectives": {"a": "min"}, "limits": {"c": {"max": 0}}},
        {"objectives": {"a": "min"}, "limits": {"c": {"max": 0}}, "algorithm": "one-plus-one"},
    ],
    ids=str,
)
def test_the_scale_of_a_metric_does_not_matter(goal):
    def candidates(scale):
        def objective(trial):
            x, y = trial.params.values()
            luck = random.Random(trial.seed).gauss(0, 0.01)
            metrics = {"a": (x - 1) ** 2 + (y - 0.3) ** 2 + luck, "b": x - 0.5, "c": x + y - 0.1}
            return {name: value * scale for name, value in metrics.items()}

        (search := Search(SQUARE, seed=0, **goal)).run(objective, 25)
        return [value for trial in search.trials for value in trial.params.values()]

    plain = candidates(1)
    for scale in (2.0**-60, 2.0**60):
        assert candidates(scale) == pytest.approx(plain, abs=1e-4)


def bowl(params):
    return (params["x"] - 0.6) ** 2 + (params["y"] - 0.2) ** 2


@pytest.mark.filterwarnings("ignore:.*best candidate's")
@pytest.mark.parametrize("seed", range(3))
def test_a_run_that_diverges_by_chance_does_not_decide(seed):
    def objective(trial):
        luck = random.Random(trial.seed)
        return 1e3 if luck.random() < 0.15 else bowl(trial.params) + luck.gauss(0, 0.01)

    (search := Search(SQUARE, noisy=True, seed=seed)).run(objective, 60)
    assert bowl(search.best.params) < 0.04 and abs(search.estimate[0]) < 0.05


@pytest.mark.filterwarnings("ignore:.*best candidate's")
@pytest.mark.parametrize("bad", [{"loss": math.nan}, {"loss": 1e3}, {"size": 9}], ids=str)
def test_a_candidate_that_is_good_only_when_lucky_loses(bad):
    def objective(trial):
        luck, k = random.Random(trial.seed), trial.params["k"]
        usual = {"loss": 1 - k / 10 + luck.gauss(0, 0.01), "size": 1}
        return usual | (bad if k == 6 and luck.random() < 0.7 else {})

    goal = {"objectives": {"loss": "min"}, "limits": {"size": {"max": 2}}}
    for seed in range(3):
        search = Search({"k": Int(1, 6), "j": Int(0, 1)}, noisy=True, seed=seed, **goal)
        search.run(objective, 60)
        assert search.best.params["k"] == 5


def test_the_winners_bad_runs_are_named():
    with pytest.warns(UserWarning, match="1 of the best candidate's 4 runs failed"):
        Search({"x": 0}, noisy=True).run(lambda t: math.nan if t.number == 1 else t.number, 4)
