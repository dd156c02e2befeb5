"""Every guarantee, over every set-up of set_ups.py, against the same training without us."""

import importlib
import os
import re
import shlex
import tempfile
import warnings
from contextlib import chdir
from types import SimpleNamespace

import pytest
import torch

from tests import scripts, set_ups
from tests.set_ups import PACKAGES, TABLE
from torch_cmawm import Command, Float, Search
from torch_cmawm.lightning import CandidateCallback, LightningObjective

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
SPACE, START = {"lr": Float(0.01, 0.2)}, [{"lr": 0.02}, {"lr": 0.1}]
LOOSE = {name: {"max": 1e9} for name in ("parameters", "flops", "latency_ms")}
WAYS = ("objective", "objective with functions", "callback", "command")
IN_COMMANDS = ("EMAWeightAveraging", "swapped for the second loader")  # a process takes seconds


def cases(ways, is_fast):
    return [
        pytest.param(name, package, way, id=f"{name}-{package}-{way}")
        for index, name in enumerate(TABLE)
        for package in PACKAGES
        for way in ways
        if os.environ.get("TEST_ALL")
        or (package == PACKAGES[index // 3 % 2] and is_fast(index, name, way))
    ]


def alone(row, package, trial):
    """The score and the metrics of each validation, once its epoch has nothing more to log."""

    class Recorder(package.Callback):
        def on_validation_end(self, trainer, module):
            self.is_open = not trainer.sanity_checking

        def on_train_batch_start(self, trainer, module, batch=None, index=0):
            if vars(self).pop("is_open", False):
                logged = {name: float(value) for name, value in trainer.callback_metrics.items()}
                of_epoch = ("epochs_spent", "train_loss") if index == 0 else ()
                seen.append({n: logged[n] for n in ("loss", "least", *of_epoch) if n in logged})

        on_train_end = on_train_epoch_start = on_train_batch_start

    seen = []
    with chdir(tempfile.mkdtemp(dir=".")):
        trainer = set_ups.train(row, package, trial.params["lr"], trial.seed, Recorder())
    return seen, trainer


def objective_for(name, package, way, monitor="loss", more=(), **options):
    """With our objective, all trials are given the same data module and the same arguments."""
    row = TABLE[name]
    if way == "command":
        words = f"{shlex.quote(name)} {package.__name__} {{seed}} {{flags}}"
        return Command(f"python -m tests.set_ups {words}", monitor)
    if way == "callback":
        return lambda trial: (
            set_ups.train(
                row, package, trial.params["lr"], trial.seed, CandidateCallback(trial, monitor)
            )
            and None
        )
    data, arguments = row.data_module(package), row.arguments(package)
    arguments["callbacks"] = (*arguments.get("callbacks", ()), *more)
    if way == "objective with functions":
        data, arguments = (lambda params, data=data: data), (lambda params, own=arguments: own)
    return LightningObjective(
        lambda params: row.build(package, params["lr"]),
        data,
        monitor=monitor,
        trainer=arguments,
        **options,
    )


def a_result_is_one_whole_evaluation(run):
    best = min(run.alone, key=lambda evaluation: evaluation["loss"])
    assert run.trial.value == best["loss"]
    for name in ("loss", "least", "epochs_spent", "train_loss"):
        assert run.trial.metrics.get(name) == best.get(name)


def the_kept_weights_give_the_score(run):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = objective_for(run.name, run.package, "objective").load_best(run.search)
    assert any("training changed" in str(w.message) for w in caught) == (run.name == "an iterator")
    precision = run.trainer.precision_plugin
    batches = list(set_ups.Data(run.row).val_dataloader())
    with torch.no_grad(), precision.forward_context():
        model = precision.convert_module(model)
        losses = [model.loss(precision.convert_input(batch)) for batch in batches]
    assert float(sum(losses)) / len(losses) == pytest.approx(run.search.best.value, rel=1e-5)


def a_trial_trains_as_it_would_alone(run):
    assert [value for _, value in run.trial.curve] == [each["loss"] for each in run.alone]


def a_cost_is_that_of_one_sample(run):
    costs = run.trial.metrics["flops"], run.trial.metrics["parameters"]
    assert costs == (run.row.flops, run.row.parameters) and run.trial.metrics["latency_ms"] > 0


def only_like_is_ranked_with_like(run):
    search = Search(SPACE, limits=LOOSE, directory="run")
    with pytest.raises(ValueError, match=r"scored by 'loss'.*monitor='train_loss'"):
        search.run(objective_for(run.name, run.package, run.way, "train_loss"), 3)
    assert sum(trial.state != "running" for trial in search.trials) == len(run.search.trials)


CHECKS = [
    a_trial_trains_as_it_would_alone,
    a_result_is_one_whole_evaluation,
    the_kept_weights_give_the_score,
    a_cost_is_that_of_one_sample,
    only_like_is_ranked_with_like,
]


def ours(caught):
    return [str(each.message) for each in caught if "torch_cmawm" in each.filename]


@pytest.mark.parametrize(
    ("name", "package", "way"),
    cases(
        WAYS, lambda i, name, way: way == WAYS[i % 3] or (way == WAYS[3] and name in IN_COMMANDS)
    ),
)
def test_results(name, package, way, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", scripts.ENVIRONMENT["PYTHONPATH"])
    package, row = importlib.import_module(package), TABLE[name]
    search = Search(SPACE, limits=LOOSE, start=START, seed=0, directory="run")
    with warnings.catch_warnings(record=True, action="always") as caught:
        search.run(objective_for(name, package, way), 1 if way == "command" else 2)
    trial = search.trials[-1]
    assert trial.state == "complete", trial.error
    assert ours(caught) == []
    run = SimpleNamespace(name=name, row=row, package=package, way=way, search=search, trial=trial)
    run.alone, run.trainer = alone(row, package, trial)
    for check in CHECKS:
        check(run)


EPOCHS_SEEN, INTERRUPTIONS = [], []


class Interrupting:
    def on_train_batch_start(self, trainer, module, batch, index):
        EPOCHS_SEEN.append(trainer.current_epoch)
        if INTERRUPTIONS and (trainer.current_epoch, index) == (2, 1):
            raise INTERRUPTIONS.pop()


@pytest.mark.parametrize(
    ("name", "package", "way"), cases(WAYS[:2], lambda i, _, w: w == WAYS[i % 2])
)
def test_a_resumed_trial_equals_an_unbroken_one_or_starts_again(name, package, way):
    package, row = importlib.import_module(package), TABLE[name]

    def run():
        more = [set_ups.joined(Interrupting, package.Callback)()]
        search = Search(SPACE, start=START[1:], seed=0, directory="run")
        search.run(objective_for(name, package, way, more=more, checkpoint_seconds=0), 1)
        return search

    INTERRUPTIONS[:] = [KeyboardInterrupt]
    with warnings.catch_warnings(record=True, action="always") as caught:
        with pytest.raises(KeyboardInterrupt):
            run()
        EPOCHS_SEEN.clear()
        search = run()
    assert (min(EPOCHS_SEEN) == 2) == row.resumes, ours(caught)
    assert any(re.search(r"trial( 0)? starts afresh", text) for text in ours(caught)) != row.resumes
    run = SimpleNamespace(name=name, row=row, package=package, search=search, trial=search.best)
    run.alone, run.trainer = alone(row, package, search.best)
    for check in CHECKS[:3]:
        check(run)


@pytest.mark.parametrize("package", PACKAGES)
def test_the_table_has_every_callback_that_lightning_ships(package):
    package = importlib.import_module(package)
    used = [each for row in TABLE.values() for each in row.arguments(package).get("callbacks", ())]
    shipped = [getattr(package.callbacks, name) for name in package.callbacks.__all__]
    assert [kind for kind in shipped if not any(isinstance(each, kind) for each in used)] == []
