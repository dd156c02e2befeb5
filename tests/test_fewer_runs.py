"""Noise, branches and extending."""

import math
import os
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from tests.spaces import holds
from tests.test_store import record
from torch_cmawm import Choice, Float, Int, Ordinal, Repeat, Search, Switch, load
from torch_cmawm.cli import main
from torch_cmawm.search.deciding.algorithms.acquisition import Acquisition
from torch_cmawm.search.deciding.algorithms.surrogate import Surrogate
from torch_cmawm.search.deciding.history import History
from torch_cmawm.search.storing import formats
from torch_cmawm.space.labels import plain_form
from torch_cmawm.space.tree import Tree

SPACE = {"a": Int(0, 9), "b": Int(0, 9)}


def truth(params):
    return ((params["a"] - 6) ** 2 + (params["b"] - 2) ** 2) / 10


def lucky(trial):
    value = truth(trial.params) + np.random.default_rng(trial.seed).normal(0, 0.3)
    trial.attempt.report(value, 1, weights={"number": trial.number})


def repeats(search):
    return len(search.trials) - len({repr(trial.params) for trial in search.trials})


def test_a_noisy_search_names_a_good_candidate_and_not_a_lucky_one():
    regrets, misses = {False: [], True: []}, []
    for seed in range(5):
        for noisy in regrets:
            (search := Search(SPACE, seed=seed, noisy=noisy)).run(lucky, 70)
            regrets[noisy].append(truth(search.best.params))
            assert bool(repeats(search)) == noisy and (search.estimate is not None) == noisy
        mean, error = search.estimate
        misses.append(abs(mean - regrets[True][-1]) / error)
        assert len({trial.seed for trial in search.trials}) == 70 and 0 < error < 0.3
    assert np.mean(regrets[True]) < 0.6 * np.mean(regrets[False]) and np.median(misses) < 2


def test_a_noisy_search_resumes_exactly_with_the_winners_weights(capsys):
    for total in (5, 20, 33, 45):
        (search := Search(SPACE, seed=0, noisy=True, directory="run")).run(lucky, total)
        assert torch.load(f"run/weights/{search.best.number}.pt") == {"number": search.best.number}
    (whole := Search(SPACE, seed=0, noisy=True)).run(lucky, 45)
    assert record(search) == record(whole) and load("run").estimate == whole.estimate
    assert len(os.listdir("run/weights")) <= 9
    assert main(["status", "run"]) == 0 and "±" in capsys.readouterr().out
    plain = Search(SPACE, directory="run")
    assert plain.estimate is None and plain.best.value == min(t.value for t in plain.trials)


def test_where_repeats_agree_they_stop():
    search = Search(SPACE, seed=0, noisy=True, mode="max")
    search.run(lambda trial: 5 - truth(trial.params), 80)
    assert repeats(search) == 4 and search.estimate == (5, 0)


def test_a_small_noisy_space_is_raced_until_it_is_clear():
    search = Search({"a": Ordinal([4, 6]), "b": 2}, seed=0, noisy=True)
    search.run(lucky, 500)
    assert search.best.params["a"] == 6 and 8 <= len(search.trials) < 500


def test_a_repeat_has_another_seed_under_a_configs_own(monkeypatch):
    monkeypatch.syspath_prepend(".")
    config = {"search": {"monitor": "loss", "noisy": True, "trials": 3}, "seed_everything": 1}
    config |= {"model": {"class_path": "tests.test_tradeoffs.Wide"}, "trainer": {"max_epochs": 1}}
    Path("c.yaml").write_text(yaml.safe_dump(config))
    assert main(["run", "c.yaml"]) == 0
    search = load("runs/c")
    assert len({trial.value for trial in search.trials}) == 3
    assert (
        yaml.safe_load(Path("runs/c/best.yaml").read_text())["seed_everything"] == search.best.seed
    )


def test_a_family_that_looks_poor_untuned_is_still_tuned():
    def objective(trial):
        model = trial.params["model"]
        distance = (model["x"] - 0.8) ** 2 + (model["y"] - 0.15) ** 2
        return {"easy": 0.2 + distance / 5, "hard": 8 * distance, "poor": 0.5 + distance}[
            model["name"]
        ]

    own = {"x": Float(0, 1), "y": Float(0, 1)}
    for seed in range(4):
        search = Search({"model": Switch(dict.fromkeys(["easy", "hard", "poor"], own))}, seed=seed)
        search.run(objective, 60)
        assert search.best.value < 0.05


def test_a_trailing_family_is_tried_at_its_middle_and_then_near_its_best():
    own = {"x": Float(0, 1), "rate": Float(1e-4, 1, log=True)}

    def objective(trial):
        model = trial.params["model"]
        return (model["name"] == "poor") * 5 + (model["x"] - 0.3) ** 2

    start = [{"model": {"name": "good", "x": x / 5, "rate": 0.1}} for x in range(5)]
    search = Search({"model": Switch({"good": own, "poor": own})}, seed=0, start=start)
    search.run(objective, 30)
    visits = [t.params["model"] for t in search.trials if t.params["model"]["name"] == "poor"]
    middles = [v for v in visits if (v["x"], v["rate"]) == pytest.approx((0.5, 0.01))]
    assert len(middles) == 1
    assert abs(visits[visits.index(middles[0]) + 1]["x"] - 0.5) <= 0.25


@pytest.mark.parametrize("seed", [102, 103, 107, 108])
def test_an_optimum_near_a_bound_is_not_taken_to_lie_on_it(seed):
    def loss(params):
        return 5.6 * (params["x"] - 0.16) ** 2 + (params["y"] - 0.5) ** 2

    misleading = [(0.4, 0.1), (0.5, 0.5), (0, 0), (0, 0.2), (0, 0.5), (0, 0.8), (1, 0.5)]
    start, luck = [{"x": x, "y": y} for x, y in misleading], np.random.default_rng(seed)
    search = Search({"x": Float(0, 1), "y": Float(0, 1)}, seed=seed, start=start)
    search.run(lambda trial: loss(trial.params) + luck.normal(0, 0.004), 50)
    assert loss(search.best.params) < 0.03  # it is 0.14 on the bound


def test_where_failures_are_cheap_long_shots_rank_higher():
    history = History(layout := Tree([Float(0, 1)]).layout)
    for number, x in enumerate([0.0, 0.1, 0.2, 0.26, 0.4]):
        history.place(number, (x,))
        history.score(number, (x - 0.24) ** 2, False, [], [])

    def lead_of_the_long_shot(least_share):
        models, random = [Surrogate(layout)], np.random.default_rng(0)
        acquisition = Acquisition(models, history, np.arange(5), least_share, random)
        safe, long_shot = acquisition(np.array([[0.25], [1.0]]))
        return long_shot - safe

    assert lead_of_the_long_shot(0.05) > lead_of_the_long_shot(1.0) + 0.5


OLD = {
    "lr": Float(1e-3, 1e-1, log=True),
    "op": Choice(["a", (1, 2), dict]),
    "blocks": Repeat(Int(8, 32, step=8), 1, 3),
    "optimizer": Switch({"sgd": {"momentum": Float(0, 0.9)}, "adam": {}}),
    "size": 16,
}


def score(trial):
    return abs(math.log10(trial.params["lr"]) + 0.5) + len(trial.params["blocks"]) / 50


@pytest.mark.parametrize("algorithm", ["auto", "one-plus-one", "population"])
@pytest.mark.parametrize(
    "change",
    [
        {"lr": Float(1e-4, 1, log=True), "size": Ordinal([8, 16, 32])},
        {"lr": Float(0.02, 0.05), "blocks": Repeat(Int(12, 24, step=3), 2, 2)},
        {"op": Choice([None, dict, "a"]), "blocks": Repeat(Int(8, 64, log=True), 0, 5)},
        {"op": "a", "optimizer": Switch({"lion": {"beta": Float(0, 1)}, "sgd": {"momentum": 0.5}})},
    ],
)
def test_an_extended_search_keeps_its_trials_and_goes_on_in_the_new_space(change, algorithm):
    options, new = {"algorithm": algorithm, "directory": "run", "seed": 0}, OLD | change
    (old := Search(OLD, **options)).run(score, 14)
    old.ask()
    with pytest.raises(ValueError, match="extend=True"):
        Search(new, **options)
    trained = []
    Search(new, extend=True, **options).run(lambda t: trained.append(t.params) or score(t), 20)
    (search := Search(new, **options)).run(score, 24)
    kept, before = ([(plain_form(t.params), t.value) for t in s.trials[:14]] for s in (search, old))
    assert kept == before
    assert len(trained) == 6 and all(holds(new, trial.params) for trial in search.trials[14:])
    assert len({repr(trial.params) for trial in search.trials}) == 24


def test_old_trials_teach_the_extended_search():
    def objective(trial):
        return sum(
            (x - best) ** 2 for x, best in zip(trial.params, (0.2, 0.7, 0.4, 1.3), strict=True)
        )

    Search([Float(0, 1)] * 4, seed=0, directory="run").run(objective, 40)
    search = Search([*[Float(0, 1)] * 3, Float(0, 2)], directory="run", extend=True)
    search.run(objective, 48)
    assert search.best.value < 0.02  # from 0.09, on the old bound


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (OLD | {"dropout": Float(0, 1)}, "dropout is new"),
        ({key: OLD[key] for key in OLD if key != "op"}, "op is gone"),
        (OLD | {"size": 32}, "size was 16 and is now 32"),
        (
            OLD | {"optimizer": Switch({"sgd": {"momentum": 0.5}, "adam": {"beta": 0.9}})},
            "beta is new",
        ),
    ],
)
def test_a_change_of_unknown_meaning_is_refused_with_the_way_out(space, message):
    Search(OLD, seed=0, directory="run").run(score, 8)
    with pytest.raises(ValueError, match=f"{message}.*new directory"):
        Search(space, directory="run", extend=True)
    assert len(Search(OLD, directory="run").trials) == 8


def test_a_kill_during_an_extension_loses_nothing(monkeypatch):
    (old := Search(OLD, seed=0, directory="run")).run(score, 8)
    if not (child := os.fork()):
        monkeypatch.setattr(formats, "write_entries", lambda *_, **entries: os._exit(9))
        try:
            Search(OLD | {"lr": Float(0.05, 1)}, directory="run", extend=True)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
    assert record(Search(OLD, directory="run")) == record(old)
