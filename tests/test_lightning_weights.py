"""`load_best` gives the very model that was scored."""

import copy

import lightning.pytorch as L
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelPruning
from torch import nn
from torch.utils.data import DataLoader

from tests import tiny
from torch_cmawm import Float, Search, load
from torch_cmawm.lightning import CandidateCallback, LightningObjective

X = torch.linspace(-1, 1, 12).view(4, 3)


class Data(L.LightningDataModule):
    width = 3

    def train_dataloader(self):
        return DataLoader(X, batch_size=2)

    def val_dataloader(self):
        return DataLoader(X, batch_size=4)


class Base(L.LightningModule):
    def loss(self, x):
        return (self.net(x.to(self.dtype)) - 1).square().mean()

    def training_step(self, batch):
        return self.loss(batch)

    def validation_step(self, batch):
        self.log("loss", self.loss(batch))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.4)


class Plain(Base):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(3, 2)


class SwapsInItsHooks(Plain):
    def swap(self):
        self.net.weight.data.neg_()

    on_validation_start = on_validation_end = swap


class SwapsInItsStep(Plain):
    def validation_step(self, batch):
        self.net.weight.data.neg_()
        loss = self.loss(batch)
        self.net.weight.data.neg_()
        self.log("loss", loss)


class BuildsInSetup(Base):
    def setup(self, stage):
        self.net = nn.Linear(self.trainer.datamodule.width, 2)


class BuildsInConfigureModel(Base):
    def configure_model(self):
        self.net = nn.Linear(3, 2)


class BuildsInItsFirstStep(Plain):
    def training_step(self, batch):
        if not isinstance(self.net, nn.Sequential):
            self.net = nn.Sequential(self.net, nn.Linear(2, 2))
        return self.loss(batch)


class Lazy(Base):
    def __init__(self):
        super().__init__()
        self.net = nn.LazyLinear(2)


class CompilesAPart(Plain):
    def on_train_epoch_end(self):
        if isinstance(self.net, nn.Linear):
            self.net = torch.compile(self.net, backend="eager")


class HasAnUnsavedProjection(Plain):
    def __init__(self):
        super().__init__()
        self.projection = torch.randn(3, 3)

    def loss(self, x):
        return super().loss(x @ self.projection / 3)


@pytest.mark.parametrize(
    ("kind", "trainer"),
    [
        (Plain, {"callbacks": [EMAWeightAveraging(decay=0.7)]}),
        (Plain, {"callbacks": [ModelPruning("l1_unstructured", amount=0.1)]}),
        (Plain, {"precision": "64-true"}),
        *((kind, {}) for kind in (SwapsInItsHooks, SwapsInItsStep, BuildsInSetup, Lazy)),
        *((kind, {}) for kind in (BuildsInConfigureModel, BuildsInItsFirstStep, CompilesAPart)),
        (HasAnUnsavedProjection, {}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_loaded_model_gives_the_recorded_score(kind, trainer):
    trainer = {"max_epochs": 3, **trainer}
    objective = LightningObjective(lambda _: kind(), Data(), monitor="loss", trainer=trainer)
    Search({"x": Float(0, 1)}, seed=0, directory="run").run(objective, 2)
    stored = load("run")
    assert objective.load_best(stored).loss(X).item() == pytest.approx(stored.best.value, rel=1e-6)


def test_a_buffer_that_is_set_at_the_end_of_a_validation_is_kept():
    class Calibrated(tiny.Net):
        def on_validation_epoch_end(self):
            self.threshold = 10 * self.clock

    def build(params):
        model = Calibrated()
        model.register_buffer("threshold", torch.tensor(0))
        return model

    objective = LightningObjective(build, monitor="score", trainer={"max_epochs": 3})
    (search := Search({"x": 0})).run(objective)
    assert objective.load_best(search).threshold == 20


def test_an_objective_that_returns_its_last_score_keeps_its_last_weights():
    def objective(trial, penalty=0):
        callbacks = [CandidateCallback(trial, "score")]
        (trainer := L.Trainer(max_epochs=3, callbacks=callbacks, **tiny.QUIET)).fit(tiny.Net())
        return trainer.callback_metrics["score"] + penalty

    loader = LightningObjective(lambda _: tiny.Net(), monitor="score")
    (search := Search({"x": 0})).run(objective)
    assert (search.best.value, loader.load_best(search).clock) == (2, 3)
    with pytest.warns(UserWarning, match="those of its best validation"):
        (search := Search({"x": 0})).run(lambda trial: objective(trial, 0.5))
    assert loader.load_best(search).clock == 2


def test_weights_that_cannot_fit_are_explained():
    objective = LightningObjective(tiny.build, monitor="score", trainer={"max_epochs": 1})
    (search := Search({"offset": 0})).run(objective)
    with pytest.raises(RuntimeError, match=r"do not fit .*clock"):
        LightningObjective(lambda _: Plain(), Data()).load_best(search)
    stranger = copy.copy(Search({"offset": 0}).ask())
    with pytest.raises(ValueError, match="not on this search's front"):
        objective.load_best(search, stranger)
