"""What the table of set-ups cannot hold: several fits, shared objects, and loggers."""

import inspect
import itertools
import tomllib
from pathlib import Path

import lightning.pytorch as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import MLFlowLogger, TensorBoardLogger
from sklearn.dummy import DummyRegressor
from torch import nn
from torchmetrics import MeanMetric

from tests import scripts, set_ups
from tests.test_command import as_in_a_project  # noqa: F401
from tests.test_lightning import SPACE, one_trial, ours
from tests.tiny import QUIET, Net, Sized, build
from torch_cmawm import Command, Int, Ordinal, Search
from torch_cmawm.lightning import CandidateCallback, LightningObjective
from torch_cmawm.lightning.checkpoints import Resuming
from torch_cmawm.lightning.fitting import OwnCallback
from torch_cmawm.lightning.scripts import ScriptScoring

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torch_cmawm")
START = [{"offset": 0}, {"offset": 1}]


def fit(trial, model, *callbacks, epochs=3):
    callbacks = [*callbacks, CandidateCallback(trial, "score")]
    L.Trainer(max_epochs=epochs, callbacks=callbacks, **QUIET).fit(model)


@pytest.mark.parametrize("kind", [CandidateCallback, OwnCallback, ScriptScoring, Resuming])
def test_every_hook_has_lightnings_parameters(kind):
    def parameters(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    hooks = [name for name in dir(kind) if name.startswith(("on_", "setup", "teardown"))]
    assert len(hooks) > 3
    for name in hooks:
        assert parameters(getattr(kind, name)) == parameters(getattr(L.Callback, name)), name


@pytest.mark.parametrize(("cost", "value"), [("size", 2), ("parameters", 4)])
@pytest.mark.parametrize(("limits", "epoch"), [({"score": {"max": 2.5}}, 2), (None, 3)])
def test_a_cost_may_be_the_only_objective(cost, value, limits, epoch):
    objective = ours(lambda params: Sized(**params), monitor=None)
    (search := Search({"width": Ordinal([2, 5])}, objectives={cost: "min"}, limits=limits)).run(
        objective
    )
    assert (search.best.value, objective.load_best(search).clock) == (value, epoch)


def test_a_model_that_training_shrinks_is_measured_again():
    class Shrinking(Sized):
        def on_train_epoch_end(self):
            self.extra = nn.Linear(1, len(self.extra.weight) - 1, bias=False)

    trial = one_trial(ours(lambda params: Shrinking(9)), limits={"parameters": {"max": 99}})
    assert trial.metrics["parameters"] == 2 + 8


@pytest.mark.parametrize(("fits", "value"), [("mean", 3), ("best", 1), ("last", 3)])
def test_folds(fits, value):
    def objective(trial):
        for offset in (4, 0, 2):
            fit(trial, Net(offset))

    assert one_trial(objective, fits=fits).value == value


def test_only_a_new_model_brings_the_warning_about_fits():
    def stages(trial, is_new):
        fit(trial, first := Net(), epochs=1)
        second = Net()
        second.load_state_dict({} if is_new else first.state_dict(), strict=False)
        fit(trial, second, epochs=2)

    assert one_trial(lambda trial: stages(trial, False)).value == 1
    with pytest.warns(UserWarning, match="fits several models"):
        one_trial(lambda trial: stages(trial, True))


def test_a_script_with_a_teacher_stages_and_one_list_of_callbacks():
    Path("train.py").write_text("""
from tests.tiny import L, QUIET, Sized

class Teacher(Sized):
    def validation_step(self, batch, index):
        self.log("score1", 0.0)

callbacks = [L.Callback()]
for model in (Teacher(1000), Sized(3), Sized(5)):
    L.Trainer(max_epochs=2, callbacks=callbacks, enable_model_summary=False, **QUIET).fit(model)
assert len(callbacks) == 1
""")
    command, limits = Command("python train.py {flags}", "score"), {"parameters": {"max": 9}}
    trial = one_trial(command, limits=limits, fits="mean")
    assert (len(trial.curve), trial.value, trial.metrics["parameters"]) == (4, 1, 6), trial.error


def test_a_callback_that_your_own_trainers_share_is_reset():
    callbacks = [EarlyStopping("score", patience=1)]

    def objective(trial):
        callbacks.append(CandidateCallback(trial, "score"))
        L.Trainer(max_epochs=3, callbacks=callbacks, enable_model_summary=False, **QUIET).fit(
            Net(trial.params["offset"], (3, 2, 1))
        )

    (search := Search(SPACE, start=START)).run(objective, 2)
    assert [len(trial.curve) for trial in search.trials] == [3, 3]


def test_what_cannot_be_put_back_is_named(monkeypatch):
    def with_a_shared_layer(params):
        model = Net(**params)
        model.layer = layer
        return model

    layer, halving = nn.Linear(1, 1), set_ups.joined(set_ups.Halving, L.Callback)()
    monkeypatch.setattr(Net, "lr", 0.1, raising=False)
    with pytest.warns(UserWarning, match=r"trials share model\.layer\.(weight|bias)"):
        Search(SPACE).run(ours(with_a_shared_layer), 2)
    with pytest.warns(UserWarning, match=r"trials share Halving\.epochs"):
        Search(SPACE).run(lambda trial: fit(trial, Net(), halving), 2)


@pytest.mark.parametrize("shared", ["memory", "generator", None])
def test_what_a_new_model_or_fit_inherits_is_named(shared, recwarn):
    table, generator = torch.ones(6, 4), torch.Generator()

    def objective(trial):
        model = set_ups.Row().build(L, 0.1)
        model.net[0].weight = nn.Parameter(table if shared == "memory" else table.clone())
        if shared != "generator":
            generator.manual_seed(trial.number)
        loader = torch.utils.data.DataLoader(set_ups.SAMPLES, 4, True, generator=generator)
        callbacks = [CandidateCallback(trial, "loss")]
        L.Trainer(max_epochs=1, callbacks=callbacks, **QUIET).fit(model, loader, loader)

    Search(SPACE).run(objective, 2)
    named = [str(w.message).split()[2] for w in recwarn if "trials share" in str(w.message)]
    places = {"memory": ["model.net.0.weight,"], "generator": ["train_dataloader.generator,"]}
    assert named == places.get(shared, [])


def test_a_shared_metric_is_named_though_the_sanity_check_changes_it():
    class Accumulating(Net):
        def validation_step(self, batch, index):
            self.mean.update(self.offset)
            self.log("score", self.mean.compute())

    def with_the_metric(params):
        model = Accumulating(**params)
        model.mean = mean
        return model

    mean = MeanMetric()
    with pytest.warns(UserWarning, match=r"trials share model\.mean"):
        Search(SPACE, start=START).run(ours(with_the_metric), 2)


class Splitting(L.LightningDataModule):
    """`number` picks the batch size. Half of the labels are ones, in every split."""

    def __init__(self, number, kind):
        super().__init__()
        self.number, self.kind = number, kind

    def train_dataloader(self):
        return torch.utils.data.DataLoader(set_ups.SAMPLES[:4], 4)

    def val_dataloader(self):
        is_split = self.kind == "a random split"
        chosen = (torch.randperm(20) if is_split else torch.arange(20))[:10]
        labels = (torch.randperm(10) if is_split else torch.arange(10))[:, None] % 2.0
        inputs = set_ups.X[chosen] * (1 + self.number * (self.kind == "searched scaling"))
        options = {self.kind: True} if self.kind in ("shuffle", "drop_last") else {}
        samples = torch.utils.data.TensorDataset(inputs, labels)
        return torch.utils.data.DataLoader(samples, 3 + self.number, **options)


@pytest.mark.filterwarnings("ignore:.*sampler has shuffling")
@pytest.mark.parametrize(
    "kind", ["a random split", "drop_last", "limit_val_batches", "shuffle", "searched scaling"]
)
def test_trials_that_are_validated_on_different_data_get_a_warning(kind, recwarn):
    objective = LightningObjective(
        lambda params: set_ups.Row().build(L, 0.1),
        lambda params: Splitting(int(params["offset"]), kind),
        monitor="loss",
        trainer={"max_epochs": 1, **({kind: 2} if kind == "limit_val_batches" else {})},
    )
    (search := Search(SPACE, start=START, seed=0)).run(objective, 2)
    assert [trial.state for trial in search.trials] == ["complete"] * 2
    is_unfair = kind not in ("shuffle", "searched scaling")
    assert sum("validated on different data" in str(w.message) for w in recwarn) == is_unfair


def test_an_attribute_that_cannot_be_kept_is_named_when_the_model_is_loaded():
    class Probing(Net):
        def __init__(self):
            super().__init__()
            self.activation, self.wiring = nn.ReLU(), np.random.default_rng().permutation(20)
            wirings.append(self.wiring.tolist())

        def on_validation_epoch_start(self):
            self.activation = nn.Tanh()
            self.probe = DummyRegressor().fit([[0]], [float(self.clock)])
            self.hparams.temperature = float(self.clock)

    wirings = []
    (search := Search(SPACE)).run(objective := ours(lambda params: Probing()), 1)
    with pytest.warns(
        UserWarning, match=r"training changed model\.activation, model\.probe, which"
    ):
        model = objective.load_best(search)
    assert (model.hparams.temperature, model.wiring.tolist()) == (2, wirings[0])


def test_a_list_that_each_constructor_adds_to_is_named():
    class Inserting(Net):
        def __init__(self, config):
            super().__init__()
            self.config = config
            config["widths"].insert(0, 8)

    config = {"widths": [16]}
    with pytest.warns(UserWarning, match=r"trials share model\.config\['widths'\]"):
        Search(SPACE).run(ours(lambda params: Inserting(config)), 2)


@pytest.mark.parametrize("on_epoch", [False, True])
def test_a_score_of_one_training_batch_gets_a_warning(on_epoch, recwarn):
    class Noting(Net):
        def on_train_batch_end(self, *_):
            self.log("train_loss", float(self.clock), on_step=True, on_epoch=on_epoch)

    Search(SPACE).run(ours(lambda params: Noting(), monitor="train_loss"), 1)
    assert any("single batches" in str(each.message) for each in recwarn) != on_epoch


def test_a_trainer_that_serves_two_trials_is_named():
    def objective(trial):
        trainer.callbacks.append(CandidateCallback(trial, "score"))
        trainer.fit(Net())

    trainer = L.Trainer(max_epochs=1, **QUIET)
    (search := Search(SPACE)).run(objective, 2)
    assert "make a new one in each trial" in search.trials[1].error


def test_weights_that_may_be_packed_are_named():
    def quantised(params):
        model = Net()
        model.layer.register_buffer("qweight", torch.ones(2, 2, dtype=torch.int32))
        return model

    with pytest.warns(UserWarning, match=r"layer\.qweight holds integers"):
        one_trial(ours(quantised), limits={"parameters": {"max": 99}})


def test_a_shared_callback_keeps_its_record_and_what_the_function_sets():
    class Recorder(L.Callback):
        def on_train_start(self, trainer, module):
            self.seen.append((self.offset, len(self.seen)))

    def trainer(params):
        recorder.offset = params["offset"]
        return {"max_epochs": 1, "callbacks": recorder}

    (recorder := Recorder()).seen = []
    Search(SPACE, start=START).run(LightningObjective(build, monitor="score", trainer=trainer), 2)
    assert recorder.seen == [(0, 0), (1, 0)]


class Body(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.first = nn.Linear(1, width)

    def forward(self, x):
        return self.first(x)


@pytest.mark.parametrize("under_lightning", [True, False])
def test_each_trial_has_all_of_the_allowance_of_recompilations(under_lightning):
    def compiled(params):
        model = Net()
        model.layer = torch.compile(Body(**params), backend="eager", fullgraph=True)
        return model

    def plain(trial):
        return compiled(trial.params).layer(torch.ones(1)).sum()

    with torch._dynamo.config.patch(cache_size_limit=2):
        search = Search({"width": Int(1, 4)})
        search.run(ours(compiled, max_epochs=1) if under_lightning else plain)
    assert [trial.state for trial in search.trials] == ["complete"] * 4


def test_a_function_that_all_trials_share_is_compiled_once():
    graphs = []
    square = torch.compile(lambda x: x * x, backend=lambda graph, _: graphs.append(0) or graph)
    Search(SPACE).run(lambda trial: 0, 1)
    Search(SPACE).run(lambda trial: square(torch.tensor(trial.params["offset"])), 4)
    assert len(graphs) == 1


def test_weights_that_each_batch_adapts_are_not_the_ones_kept():
    class Adapting(set_ups.Model):
        def validation_step(self, batch, index):
            saved = self.net[0].bias.data.clone()
            self.net[0].bias.data += 100 + batch[0].mean()
            super().validation_step(batch, index)
            self.net[0].bias.data.copy_(saved)

    row = set_ups.Row(Adapting)
    objective = ours(lambda params: row.build(L, 0.1), row.data_module(L), "loss", max_epochs=1)
    (search := Search({"x": 0})).run(objective)
    assert objective.load_best(search).net[0].bias.abs().max() < 5


def test_a_step_that_scores_two_sets_of_weights_is_named():
    class Both(set_ups.Averaged):
        def validation_step(self, batch, index):
            self.log("raw", self.loss(batch))  # many lines, before a swap of few
            super().validation_step(batch, index)

    row = set_ups.Row(Both)
    with pytest.warns(UserWarning, match="two sets of weights"):
        one_trial(ours(lambda params: row.build(L, 0.1), row.data_module(L), "loss", max_epochs=1))


@pytest.mark.parametrize("fault", ["other weights", "an error"])
def test_a_resume_that_goes_wrong_starts_again(fault):
    class Fragile(Net):
        def on_train_epoch_start(self):
            super().on_train_epoch_start()
            if self.clock == 3 and (error := next(errors, None)):
                raise error

    def make(params):
        torch.manual_seed(next(seeds))
        return Fragile()

    errors = iter([KeyboardInterrupt, *[OSError] * (fault == "an error")])
    seeds = itertools.count(step=fault == "other weights")
    options = {"monitor": "score", "trainer": {"max_epochs": 3}, "checkpoint_seconds": 0}
    with pytest.raises(KeyboardInterrupt):
        one_trial(LightningObjective(make, **options), directory="run")
    with pytest.warns(UserWarning, match="trial 0 starts afresh"):
        trial = one_trial(LightningObjective(make, **options), directory="run")
    assert trial.curve == [(1, 3), (2, 1), (3, 2)]


class Logging(Net):
    def __init__(self, offset):
        super().__init__(offset)
        self.save_hyperparameters()


def search_with(logger, way):
    def own_trainer(trial):
        callbacks = [CandidateCallback(trial, "score")]
        arguments = {**QUIET, "logger": logger(), "callbacks": callbacks}
        L.Trainer(max_epochs=1, **arguments).fit(Logging(**trial.params))

    objective = own_trainer
    if way != "callback":
        given = {"max_epochs": 1, "logger": logger}
        trainer = given if way == "dict" else lambda params: given
        objective = LightningObjective(lambda p: Logging(**p), monitor="score", trainer=trainer)
    (search := Search(SPACE, start=START)).run(objective, 2)
    assert [trial.value for trial in search.trials] == [3, 4]


@pytest.mark.parametrize("way", ["dict", "function"])
def test_each_trial_has_its_own_run_in_tensorboard(way):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    (logger := TensorBoardLogger("logs")).log_metrics({"earlier": 0}, 0)
    search_with(logger, way)
    runs = [EventAccumulator(str(run)).Reload() for run in sorted(Path("logs").glob("*/*trial*"))]
    assert [[each.value for each in run.Scalars("score")] for run in runs] == [[3], [4]]


@pytest.mark.parametrize("way", ["dict", "function"])
def test_each_trial_has_its_own_run_in_mlflow(way):
    logger = MLFlowLogger("search", tracking_uri=Path("store").resolve().as_uri())
    logger.log_hyperparams({"data": "ones"})
    search_with(logger, way)
    runs = logger.experiment.search_runs([logger.experiment_id])
    scored = {
        run.data.params["offset"]: run.data.metrics["score"] for run in runs if run.data.metrics
    }
    assert scored == {"0.0": 3, "1.0": 4}


def test_each_trial_has_its_own_run_in_wandb():
    code = """
        import wandb
        from lightning.pytorch.loggers import WandbLogger
        from tests.test_lightning_trials import Logging, search_with

        runs = []
        Logging.on_train_end = lambda self: runs.append(self.logger.experiment.id)
        search_with(lambda: WandbLogger(offline=True), "callback")
        search_with(WandbLogger(offline=True), "function")
        (used := WandbLogger(offline=True)).log_hyperparams({"data": "ones"})
        search_with(used, "dict")
        assert wandb.run is used.experiment and len({*runs, wandb.run.id}) == 7, runs
        wandb.finish()
    """
    scripts.finished(code)
    assert len(list(Path("wandb").glob("offline-run-*"))) == 7


def test_nothing_that_we_require_changes_a_trainer():
    required = tomllib.loads((scripts.ROOT / "pyproject.toml").read_text())["project"]
    noticed = ("rich", "tensorboard", "omegaconf", "litlogger", "litmodels")  # by Lightning
    assert not [each for each in required["dependencies"] if each.startswith(noticed)]
    code = "import sys; sys.modules['rich'] = None; import torch_cmawm.cli.status"
    assert scripts.python("-c", code) == ""
