"""Metrics, objectives, limits and the front."""

import json
import math
import sys
from pathlib import Path

import lightning.pytorch as L
import moocore
import numpy as np
import pytest
import torch
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.test_search import algorithms
from torch_cmawm import Float, Int, Ordinal, Search, load
from torch_cmawm.cli import main
from torch_cmawm.lightning import LightningObjective
from torch_cmawm.search.deciding.algorithms.hypervolume import NonDominatedRegion

SPACE = {"size": Float(0, 1), "knob": Float(0, 1)}
TWO = {"accuracy": "max", "size": "min"}


def objective(trial):
    size, knob = trial.params["size"], trial.params["knob"]
    return {"accuracy": math.sqrt(size) - 3 * (knob - 0.8) ** 2, "size": size}


@settings(max_examples=25)
@given(st.lists(st.tuples(*[st.integers(0, 3)] * 4), min_size=1, max_size=10))
def test_the_front_is_what_no_other_beats_within_the_limits(rows):
    search = Search(
        SPACE, objectives={"a": "max", "b": "min", "c": "min"}, limits={"d": {"min": 1, "max": 2}}
    )
    for row in rows:
        search.tell(search.ask(), dict(zip("abcd", row, strict=True)))
    within = {i: np.array([-a, b, c]) for i, (a, b, c, d) in enumerate(rows) if 1 <= d <= 2}
    unbeaten = [
        i
        for i, p in within.items()
        if not any((q <= p).all() and (q < p).any() for q in within.values())
    ]
    assert [t.number for t in search.front] == sorted(unbeaten, key=lambda i: tuple(within[i]))
    assert [t.number for t in search.trials if t.within_limits] == list(within)
    assert search.best is next(iter(search.front), None)


@pytest.mark.parametrize("seed", [3, 5])
def test_the_front_reaches_up_to_a_limit_that_the_first_trials_overshot(seed):
    def widths(trial):
        width, knob = trial.params["width"], trial.params["knob"]
        return {"accuracy": 1 - 2 / width - abs(knob - 0.3), "size": width / 8}

    space = {"width": Int(8, 128, step=8), "knob": Float(0, 1)}
    search = Search(space, objectives=TWO, limits={"size": {"max": 7}}, seed=seed)
    search.run(widths, 40)
    assert search.best.params["width"] >= 48


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_gain_of_a_certain_point_is_what_it_adds_to_the_hypervolume(count):
    random, reference = np.random.default_rng(count), np.ones(count)
    points, new = random.random((8, count)), random.random((30, count)) * 1.1
    gains = NonDominatedRegion(points, reference).expected_improvement(
        [each[:, None] for each in new.T]
    )
    before = moocore.hypervolume(points, ref=reference)
    added = [moocore.hypervolume(np.vstack([points, p]), ref=reference) - before for p in new]
    assert gains == pytest.approx(added, abs=1e-12) and max(added) > 0


def test_it_finds_the_whole_front_and_resumes_exactly():
    (whole := Search(SPACE, objectives=TWO, seed=0)).run(objective, 105)
    sizes = np.sort([t.params["size"] for t in whole.front if abs(t.params["knob"] - 0.8) < 0.1])
    assert np.diff([0, *sizes, 1]).max() < 0.12
    for total in (9, 40, 102, 105):
        Search(SPACE, objectives=TWO, seed=0, directory="run").run(objective, total)
    assert [t.metrics for t in load("run").trials] == [t.metrics for t in whole.trials]
    assert [t.number for t in load("run").front] == [t.number for t in whole.front]


@algorithms
def test_the_best_within_a_limit_is_found(algorithm):
    def logging(trial):
        trial.log(size=trial.params["size"])
        return objective(trial)["accuracy"]

    search = Search(SPACE, mode="max", limits={"size": {"max": 0.09}}, algorithm=algorithm, seed=0)
    search.run(logging, 40 if algorithm == "auto" else 250)
    assert 0.28 < search.best.value <= 0.3 and search.front == [search.best]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": TWO, "mode": "min"}, "cannot go with objectives"),
        ({"objectives": {"a": "up"}}, r"objectives\['a'\] must be one of"),
        ({"objectives": dict.fromkeys("abcde", "min")}, "1 to 4"),
        ({"objectives": ["a"]}, "must be a dict"),
        ({"objectives": TWO, "algorithm": "population"}, "cannot take several objectives"),
        ({"objectives": TWO, "noisy": True}, "takes one objective"),
        ({"limits": {"a": 3}}, "'min', 'max' or both"),
        ({"limits": {"a": {"min": 2, "max": 1}}}, "min above its max"),
        ({"limits": {"a": {"max": math.nan}}}, "must be finite"),
    ],
)
def test_a_bad_goal_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Search(SPACE, **options)


def test_a_changed_goal_is_refused():
    Search(SPACE, objectives=TWO, directory="run")
    for change in (
        {"objectives": {"accuracy": "max"}},
        {"objectives": TWO, "limits": {"size": {"max": 1}}},
    ):
        with pytest.raises(ValueError, match=r"(objectives|limits) was"):
            Search(SPACE, directory="run", extend=True, **change)


def test_a_missing_metric_fails_its_trial_and_a_misspelt_one_stops_the_search():
    results = [
        {"accuracy": 1, "size": 1},
        {"accuracy": 1},
        {"accuracy": 1, "size": math.inf},
        {"size": 1},
    ]
    (search := Search(SPACE, objectives=TWO)).run(lambda trial: results[trial.number], 4)
    errors = [trial.error for trial in search.trials[1:]]
    assert (
        "'size' is missing" in errors[0]
        and "size was inf" in errors[1]
        and "'accuracy' is missing" in errors[2]
    )
    search = Search(SPACE, objectives={"accuracy": "max", "sise": "min"})
    with pytest.raises(
        RuntimeError, match=r"'sise' is missing; the trial has \['accuracy', 'size'\]"
    ):
        search.run(objective, 9)
    assert len(search.trials) == 1
    with pytest.raises(ValueError, match="misspelt"):
        search.tell(trial := search.ask(), objective(trial))
    search.tell(trial, {"accuracy": 1, "sise": 1})
    assert search.best is trial


@pytest.mark.parametrize(
    ("size", "logged", "state"),
    [(1, "first", "complete"), (9, "first", "pruned"), (1, "last", "complete")],
)
def test_pruning_drops_nothing_for_being_cheap(size, logged, state):
    search = Search(SPACE, objectives=TWO, pruner="auto")
    for level, own in [(0.9, 5), (0.2, size)]:
        (trial := search.ask()).log(**{"size": own} if logged == "first" else {})
        for step in range(1, 21):
            trial.report(level - 0.1 / step, step)
            if trial.should_prune():
                break
        search.tell(trial, {"size": own})
    assert trial.state == state


class Wide(L.LightningModule):
    """With all that a measurement could disturb: statistics, dropout and a shuffled loader."""

    steps = 0

    def __init__(self, width: int = 4, lr: float = 0.1):
        super().__init__()
        layers = nn.Linear(3, width), nn.BatchNorm1d(width), nn.Dropout(0.2), nn.Linear(width, 1)
        self.net, self.lr = nn.Sequential(*layers), lr

    def training_step(self, batch):
        Wide.steps += 1
        return (self.net(batch[0]) - batch[1]).square().mean()

    def validation_step(self, batch):
        self.log("loss", 1 / self.net[0].out_features + 1e-3 * self.net(batch[0]).mean())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr)

    def train_dataloader(self):
        x = torch.linspace(-1, 1, 24).view(8, 3)
        return DataLoader(TensorDataset(x, x[:, :1]), batch_size=4, shuffle=True)

    val_dataloader = train_dataloader


class WithForward(Wide):
    def forward(self, x):
        return self.net(x + 0 * torch.rand(1))


class WithExample(WithForward):
    def setup(self, stage):
        self.example_input_array = torch.zeros(5, 3)


pytestmark = pytest.mark.filterwarnings("ignore:.*shuffling enabled")


@pytest.mark.parametrize("kind", [Wide, WithForward, WithExample])
@pytest.mark.parametrize("sanity", [0, 2])
def test_measuring_disturbs_nothing_and_spares_the_training_of_what_is_too_large(kind, sanity):
    trainer = {"max_epochs": 2, "min_epochs": 1, "num_sanity_val_steps": sanity}
    trains = LightningObjective(lambda params: kind(**params), monitor="loss", trainer=trainer)
    limits = {"parameters": {"max": 29}, "flops": {"max": 1e9}, "latency_ms": {"max": 1e9}}
    space, start = {"width": Ordinal([4, 5])}, [{"width": 4}]
    (plain := Search(space, seed=0, start=start)).run(trains, 1)
    Wide.steps = 0
    (search := Search(space, seed=0, start=start, limits=limits)).run(trains)
    small, large = search.trials
    assert search.weights(small) == plain.weights(plain.best) and small.curve == plain.best.curve
    assert (small.metrics["parameters"], small.metrics["flops"]) == (29, 2 * (3 * 4 + 4))
    assert small.metrics["latency_ms"] > 0 and small.metrics["loss"] == small.value
    assert (large.state, large.value, large.within_limits, Wide.steps) == ("pruned", None, False, 4)


def test_attention_is_counted_and_a_logged_metric_is_not_measured():
    class Attends(Wide):
        def __init__(self):
            super().__init__()
            self.block = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
            self.example_input_array = torch.zeros(1, 5, 8)

        def forward(self, x):
            return self.block(x)

        def on_validation_epoch_end(self):
            self.log("parameters", 1.0)

    search = Search(
        {"x": 0}, objectives={"loss": "min", "flops": "min"}, limits={"parameters": {"max": 2}}
    )
    search.run(LightningObjective(lambda params: Attends(), trainer={"max_epochs": 1}))
    assert search.best.metrics["flops"] == 2 * (5 * 8 * (4 * 8 + 2 * 16) + 2 * 5 * 5 * 8)


def test_a_config_keeps_and_writes_the_weights_of_the_whole_front(monkeypatch, capsys):
    monkeypatch.setattr(sys, "path", list(sys.path))
    start = [{"model": {"init_args": {"width": w, "lr": lr}}} for w in (2, 8) for lr in (0.1, 0.2)]
    model = {
        "class_path": f"{__name__}.Wide",
        "init_args": {"width": {"int": [2, 8]}, "lr": {"float": [0.1, 0.2]}},
    }
    section = {"objectives": {"loss": "MIN", "parameters": "min"}, "start": start, "seed": 0}
    config = {"search": section, "model": model, "trainer": {"max_epochs": 1}}
    Path("c.yaml").write_text(yaml.safe_dump(config))
    for trials in ("3", "7"):
        assert main(["run", "c.yaml", "--trials", trials]) == 0
    search = load("runs/c")
    numbers = sorted(str(trial.number) for trial in search.front)
    assert 2 <= len(numbers) < 7
    for pattern in ("weights/*", "front/*.pt", "front/*.yaml"):
        assert sorted(file.stem for file in Path("runs/c").glob(pattern)) == numbers
    loader = LightningObjective(lambda params: Wide(**params["model"]["init_args"]))
    assert loader.load_best(search, trial=search.front[-1]).net[0].out_features == 2
    capsys.readouterr()
    monkeypatch.setenv("COLUMNS", "44")
    assert main(["status", "runs/c"]) == main(["status", "runs/c", "--json"]) == 0
    *table, data = capsys.readouterr().out.splitlines()
    assert table[0] == "The front" and table[1].split()[:3] == ["trial", "loss", "parameters"]
    assert max(map(len, table)) <= 44
    first = json.loads(data)["trials"][0]
    assert first["metrics"]["parameters"] == 15 and first["seconds"] > 0


def test_the_front_grows_to_its_most_accurate_end_under_a_limit():
    def objective(trial):
        width, lr = trial.params
        return {"accuracy": 1 - 2 / width - abs(lr - 0.3), "time": width / 8, "size": width}

    goal = {"objectives": {"accuracy": "max", "time": "min"}, "limits": {"size": {"max": 56}}}
    searches = [Search([Int(8, 128, step=8), Float(0, 1)], seed=s, **goal) for s in range(6)]
    for search in searches:
        search.run(objective, 40)
    assert sum(search.best.params[0] == 56 for search in searches) >= 4
