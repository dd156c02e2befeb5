"""The table of training set-ups, over which test_guarantees.py checks every guarantee.

A row gives what differs from a plain training. Adding one is all that a new set-up needs.
"""

import copy
import functools
import importlib
import itertools
import os
import random
import sys
from collections import namedtuple
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.functional import linear, mse_loss
from torch.nn.utils.rnn import pack_sequence
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, IterableDataset, default_collate

PACKAGES = ("lightning.pytorch", "pytorch_lightning")
EPOCHS, STEPS, LENGTH = 4, 3, 5
X = torch.randn(20, LENGTH, 4, generator=torch.Generator().manual_seed(0))
SAMPLES = [(x, x.mean(0).sum(0, keepdim=True)) for x in X]
FLOPS, PARAMETERS = 2 * LENGTH * (4 * 6 + 6), 4 * 6 + 6 + 6 + 1
GLOBAL = {"steps": 0}


class Model:
    """Dropout and a shuffled loader make it follow each random draw. The third epoch is best."""

    def __init__(self, lr, row):
        super().__init__()
        self.lr, self.batch_size, self.unpack = lr, 4, row.unpack
        self.schedule = row.schedule
        self.net = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Dropout(0.2), nn.Linear(6, 1))

    @property
    def backbone(self):
        return self.net[0]

    def forward(self, x):
        return self.net(x)

    def loss(self, batch):
        x, y = self.unpack(batch)
        return mse_loss(self(x).mean(1).float(), y.float())

    def training_step(self, batch, index):
        self.log("train_loss", loss := self.loss(batch), on_step=False, on_epoch=True, batch_size=4)
        return loss

    def validation_step(self, batch, index):
        self.log_score(self.loss(batch))

    def log_score(self, loss, name="loss"):
        penalty = 10 * (self.current_epoch != 2)
        self.log(name, loss.double() + penalty, batch_size=4, add_dataloader_idx=False)

    def on_train_epoch_end(self):
        self.log("epochs_spent", self.current_epoch + 1.0)

    def configure_optimizers(self):
        trained = [each for each in self.parameters() if each.requires_grad]
        optimizer = torch.optim.SGD(trained, self.lr, momentum=0.5)
        if self.schedule is None:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": self.schedule(optimizer)}


class Data:
    def __init__(self, row):
        super().__init__()
        self.collate = row.collate

    def train_dataloader(self):
        return DataLoader(SAMPLES[:12], 4, shuffle=True, collate_fn=self.collate)

    def val_dataloader(self):
        return DataLoader(SAMPLES[12:], 4, collate_fn=self.collate)


@dataclass
class Row:
    model: type = Model
    data: type = Data
    trainer: Any = dict  # gives the Trainer's arguments; with an argument, from the package
    schedule: Any = None
    collate: Any = default_collate
    unpack: Any = tuple
    resumes: bool = True  # or else it starts again, or goes on from an earlier checkpoint
    flops: int = FLOPS
    parameters: int = PARAMETERS

    def build(self, package, lr):
        return joined(self.model, package.LightningModule)(lr, self)

    def data_module(self, package):
        return joined(self.data, package.LightningDataModule)(self)

    def arguments(self, package):
        own = {} if self.trainer is dict else self.trainer(package)
        kinds = {
            "enable_progress_bar": package.callbacks.ProgressBar,
            "enable_checkpointing": package.callbacks.Checkpoint,
        }
        wanted = {
            name: any(isinstance(each, kind) for each in own.get("callbacks", ()))
            for name, kind in kinds.items()
        }
        quiet = {"logger": False, "enable_model_summary": False, **wanted}
        return {"max_epochs": EPOCHS, "log_every_n_steps": 1, **quiet, **own}


@functools.cache
def joined(behaviour, base):
    return type(behaviour.__name__, (behaviour, base), {})


def given(**arguments):
    return Row(trainer=lambda package: arguments)


def callback(name, *arguments, resumes=True, logs=False, **options):
    def trainer(package):
        logger = {"logger": package.loggers.CSVLogger("logs")} if logs else {}
        return {"callbacks": [getattr(package.callbacks, name)(*arguments, **options)], **logger}

    return Row(trainer=trainer, resumes=resumes)


def own_callback(behaviour, **row):
    return Row(trainer=lambda L: {"callbacks": (joined(behaviour, L.Callback)(),)}, **row)


def scheduled(kind, interval, **options):
    def schedule(optimizer):
        return {"scheduler": kind(optimizer, **options), "interval": interval, "monitor": "loss"}

    return Row(schedule=schedule)


class Averaged(Model):
    """Keeps a moving average that no `state_dict` holds, and swaps it in inside the step."""

    def on_fit_start(self):
        self.average = [each.detach().clone() for each in self.net.parameters()]

    def on_train_batch_end(self, *step):
        for mean, weight in zip(self.average, self.net.parameters(), strict=True):
            mean.lerp_(weight.detach(), 0.3)

    def swap(self):
        for index, weight in enumerate(self.net.parameters()):
            weight.data, self.average[index] = self.average[index], weight.data

    def validation_step(self, batch, index):
        self.swap()
        loss = self.loss(batch)
        self.swap()
        self.log_score(loss)


class AveragedAndCompiled(Averaged):
    def __init__(self, lr, row):
        super().__init__(lr, row)
        self.net = torch.compile(self.net, backend="eager")


class AveragedAndScripted(Averaged):
    def __init__(self, lr, row):
        super().__init__(lr, row)
        self.net = torch.jit.script(self.net)


class AveragedWithoutCalls(Averaged):
    def forward(self, x):
        first, _, _, last = self.net
        return linear((x @ first.weight.T + first.bias).tanh(), last.weight, last.bias)


class AveragedInHooks(Averaged):
    validation_step = Model.validation_step
    on_validation_start = on_validation_end = Averaged.swap


class AveragedForTheSecondLoader(Averaged):
    def validation_step(self, batch, index, dataloader_idx):
        if dataloader_idx:
            super().validation_step(batch, index)
        else:
            self.log_score(self.loss(batch), "raw_loss")


class AveragedByFunctionalCall(Averaged):
    def validation_step(self, batch, index):
        weights = dict(zip(dict(self.net.named_parameters()), self.average, strict=True))
        output = torch.func.functional_call(self.net, weights, batch[0])
        self.log_score(mse_loss(output.mean(1), batch[1]))


class ScoredAtTheEpochsEnd(Model):
    def on_validation_start(self):
        self.losses = []

    def validation_step(self, batch, index):
        self.losses.append(self.loss(batch))

    def on_train_epoch_end(self):
        super().on_train_epoch_end()
        self.log_score(torch.stack(self.losses).mean())


class Manual(Model):
    automatic_optimization = False

    def training_step(self, batch, index):
        self.manual_backward(super().training_step(batch, index))
        if index == 1:  # so that a gradient is carried into the next epoch
            self.optimizers().step()
            self.optimizers().zero_grad()

    def on_validation_model_zero_grad(self):
        pass


class Counting(Model):
    """Its loss depends on a counter, a generator and an array that no `state_dict` holds."""

    def __init__(self, lr, row):
        super().__init__(lr, row)
        self.count, self.luck, self.scales = 0, np.random.default_rng(0), np.ones(2)

    def training_step(self, batch, index):
        self.count += 1
        self.scales[0] *= 0.9
        scale = self.scales[0] * self.luck.random() + 1 / self.count
        return super().training_step(batch, index) * scale


class CountingGlobally(Model):
    def on_fit_start(self):
        GLOBAL["steps"] = 0

    def training_step(self, batch, index):
        GLOBAL["steps"] += 1
        return super().training_step(batch, index) / GLOBAL["steps"]


class Cycling(Model):
    def on_fit_start(self):
        self.scales = itertools.cycle([1, 0.5, 2, 0.1, 1.5])

    def training_step(self, batch, index):
        return super().training_step(batch, index) * next(self.scales)


class Normalised(Model):
    def __init__(self, lr, row):
        super().__init__(lr, row)
        self.net[2] = nn.BatchNorm1d(LENGTH, affine=False)


class WithMetricObjects(Model):
    def __init__(self, lr, row):
        import torchmetrics

        super().__init__(lr, row)
        self.mean, self.least = torchmetrics.MeanMetric(), torchmetrics.MinMetric()

    def validation_step(self, batch, index):
        super().validation_step(batch, index)
        self.mean(self.loss(batch))
        self.log("mean", self.mean)

    def on_validation_epoch_end(self):
        self.least(self.mean.compute())
        self.log("least", self.least.compute())


class TwoLoaders(Data):
    def val_dataloader(self):
        return [super().val_dataloader(), super().val_dataloader()]


class Stream(IterableDataset):
    def __iter__(self):
        return iter(random.sample(SAMPLES[:12], 12))


class Streamed(Data):
    def train_dataloader(self):
        return DataLoader(Stream(), 4)


class OwnGenerator(Data):
    def __init__(self, row):
        super().__init__(row)
        self.generator = torch.Generator().manual_seed(1)

    def train_dataloader(self):
        return DataLoader(SAMPLES[:12], 4, shuffle=True, generator=self.generator)


class SplitOnce(Data):
    """It draws its split in the first `setup`, and scales its inputs in place in every one."""

    def __init__(self, row):
        super().__init__(row)
        self.order, self.inputs = None, X[:12].clone()

    def setup(self, stage):
        self.inputs *= 0.5
        if self.order is None:
            self.order = torch.randperm(12).tolist()

    def train_dataloader(self):
        return DataLoader([(self.inputs[i], SAMPLES[i][1]) for i in self.order], 4)


class Tabular(Data):
    def __init__(self, row):
        import pandas

        super().__init__(row)
        self.table = pandas.DataFrame({"y": [float(y) for _, y in SAMPLES[:12]], "tags": [[]] * 12})

    def setup(self, stage):
        self.table["y"] = self.table["y"] / 2

    def train_dataloader(self):
        return DataLoader(list(zip(X, torch.tensor([*self.table["y"]])[:, None], strict=False)), 4)


class WithWorkers(Data):
    def train_dataloader(self):
        return DataLoader(SAMPLES[:12], 4, shuffle=True, num_workers=1, persistent_workers=True)


class Annealed(Model):
    """What it computes depends on plain attributes. From the second epoch, that costs more."""

    def on_train_epoch_start(self):
        self.net.scale = 0.9**self.current_epoch
        self.shift = torch.full((1,), 0.1 * self.current_epoch)

    def forward(self, x):
        if getattr(self.net, "scale", 1) < 1:
            return (self.net(x) + self.net(x + self.shift)) * self.net.scale / 2
        return self.net(x)


class Calibrated(Model):
    """After the last step it fits an array, logs the score that this gives, and anneals a scale."""

    def forward(self, x):
        shift = torch.as_tensor(getattr(self, "shift", 0.0), dtype=x.dtype)
        return self.net(x) * getattr(self, "scale", 1.0) + shift

    def on_validation_epoch_start(self):
        self.errors = []

    def validation_step(self, batch, index):
        self.errors.append(batch[1] - self(batch[0]).mean(1))

    def on_validation_epoch_end(self):
        errors, self.errors = torch.cat(self.errors), []
        self.shift = getattr(self, "shift", 0.0) + errors.mean(0).numpy()
        self.log_score((errors - errors.mean()).square().mean())
        self.scale = np.float64(0.9) ** (self.current_epoch + 1)


class Gained(Model):
    """It has a gain that no `state_dict` holds, and keeps an object from each pass."""

    def __init__(self, lr, row):
        super().__init__(lr, row)
        self.register_buffer("gain", torch.ones(1), persistent=False)

    def on_train_epoch_start(self):
        self.gain *= 0.8

    def forward(self, x):
        self.posterior = torch.distributions.Normal(self.net(x * self.gain), 1)
        return self.posterior.mean


class Sampling(Model):
    """It makes three passes, but only while it is validated."""

    passes = 1

    def on_validation_epoch_start(self):
        self.passes = 3

    def on_validation_epoch_end(self):
        self.passes = 1

    def forward(self, x):
        return sum(Model.forward(self, x + shift) for shift in range(self.passes)) / self.passes


class Cropping(Model):
    """The step shortens its inputs with a layer, and only then calls `forward`."""

    def __init__(self, lr, row):
        super().__init__(lr, row)
        self.crop = nn.AdaptiveAvgPool2d((1, 4))

    def loss(self, batch):
        return mse_loss(self(self.crop(batch[0])).mean(1), batch[1])


class Bypassing(Model):
    def loss(self, batch):
        return mse_loss(self.net(batch[0][:, :2]).mean(1), batch[1])


class Chunking(Model):
    def loss(self, batch):
        return mse_loss(sum(self(batch[0][:, step]) for step in range(3)) / 3, batch[1])


class Filtering(Model):
    """It saves only what it trains."""

    def __init__(self, lr, row):
        super().__init__(lr, row)
        self.strict_loading = False
        self.net[0].requires_grad_(False)

    def state_dict(self, **options):
        return {n: t for n, t in super().state_dict(**options).items() if "net.0" not in n}


class Repeating(Model):
    def forward(self, x, times=1):
        return sum(self.net(x) for _ in range(times)) / times

    def loss(self, batch):
        return mse_loss(self(batch[0], times=3).mean(1), batch[1])


class Masking(Model):
    def on_train_epoch_start(self):
        if self.current_epoch == 1:
            self.net[0].weight.register_hook(torch.zeros_like)


class Halving:
    """A callback with a memory, and no `state_dict`."""

    def __init__(self):
        self.epochs = []

    def on_train_epoch_end(self, trainer, module):
        self.epochs.append(trainer.current_epoch)
        trainer.optimizers[0].param_groups[0]["lr"] = module.lr / 2 ** len(self.epochs)


class Batch:
    def __init__(self, samples):
        self.x, self.y = default_collate(samples)


Pair = namedtuple("Pair", "x y")


def packed(samples):
    return pack_sequence([x for x, _ in samples]), torch.stack([y for _, y in samples])


def time_major(samples):
    x, y = default_collate(samples)
    return x.transpose(0, 1), y


def writer(package):
    kind = type("Writer", (package.callbacks.BasePredictionWriter,), {})
    return {"callbacks": [kind()]}


def spikes(package):
    kind = importlib.import_module(f"{package.__name__}.callbacks.spike").SpikeDetection
    return {"callbacks": [kind(warmup=100)]}


TABLE = {
    "plain": Row(),
    # When validation runs, and where its score is logged
    "no sanity check": given(num_sanity_val_steps=0),
    "validation after each step": given(val_check_interval=1),
    "validation in every third epoch": given(check_val_every_n_epoch=3),
    "a limit on the steps": given(max_epochs=-1, max_steps=EPOCHS * STEPS - 1),
    "accumulated gradients": given(accumulate_grad_batches=2, gradient_clip_val=0.5),
    "a profiler": given(profiler="advanced"),
    "scored at the epoch's end": Row(ScoredAtTheEpochsEnd),
    "metric objects": Row(WithMetricObjects),
    "manual optimisation": Row(Manual),
    # Precision
    **{name: given(precision=name) for name in ("64-true", "bf16-mixed", "bf16-true", "16-true")},
    # Schedulers
    "a scheduler by epoch": scheduled(lr_scheduler.ExponentialLR, "epoch", gamma=0.5),
    "a scheduler by step": scheduled(lr_scheduler.OneCycleLR, "step", max_lr=0.2, total_steps=12),
    "a plateau": scheduled(lr_scheduler.ReduceLROnPlateau, "epoch", patience=0, threshold=0.9),
    "a lambda schedule": scheduled(lr_scheduler.LambdaLR, "step", lr_lambda=lambda n: 0.9**n),
    # Lightning's callbacks
    "BackboneFinetuning": callback("BackboneFinetuning", 1, lambda epoch: 1.5),
    "BasePredictionWriter": Row(trainer=writer),
    "BatchSizeFinder": callback("BatchSizeFinder", steps_per_trial=1, max_trials=1),
    "DeviceStatsMonitor": callback("DeviceStatsMonitor", cpu_stats=False, logs=True),
    "EarlyStopping": callback("EarlyStopping", "loss", patience=3),
    "EMAWeightAveraging": callback("EMAWeightAveraging", decay=0.7),
    "GradientAccumulationScheduler": callback("GradientAccumulationScheduler", {1: 2}),
    "LambdaCallback": callback("LambdaCallback", on_train_epoch_start=lambda *_: torch.rand(1)),
    "LearningRateFinder": callback("LearningRateFinder", max_lr=0.1, num_training_steps=20),
    "LearningRateMonitor": callback("LearningRateMonitor", logs=True),
    "ModelCheckpoint": callback("ModelCheckpoint", "saved", monitor="loss"),
    "ModelPruning": callback("ModelPruning", "l1_unstructured", amount=0.1, resumes=False),
    "OnExceptionCheckpoint": callback("OnExceptionCheckpoint", "saved"),
    "RichModelSummary": callback("RichModelSummary"),
    "RichProgressBar": callback("RichProgressBar"),
    "SpikeDetection": Row(trainer=spikes),
    "StochasticWeightAveraging": callback("StochasticWeightAveraging", 0.05, 2, resumes=False),
    "ThroughputMonitor": callback("ThroughputMonitor", lambda batch: 4, logs=True),
    "Timer": callback("Timer", {"days": 1}),
    "TQDMProgressBar": callback("TQDMProgressBar"),
    # Weights that are swapped in to be scored
    "swapped in the step": Row(Averaged),
    "swapped and compiled": Row(AveragedAndCompiled),
    "swapped and scripted": Row(AveragedAndScripted),
    "swapped, with no module called": Row(AveragedWithoutCalls),
    "swapped in hooks": Row(AveragedInHooks),
    "swapped for the second loader": Row(AveragedForTheSecondLoader, TwoLoaders),
    "swapped by functional_call": Row(AveragedByFunctionalCall),
    "batch norm": Row(Normalised),
    # State that no `state_dict` holds
    "undeclared state": Row(Counting),
    "annealed attributes": Row(Annealed, flops=2 * FLOPS),
    "calibrated after the last step": Row(Calibrated),
    "more passes in validation": Row(Sampling, flops=3 * FLOPS),
    "a buffer that is not saved": Row(Gained, resumes=False),
    "a table that setup changes": Row(data=Tabular),
    "a filtered state_dict": Row(Filtering),
    "a hook on a gradient": Row(Masking, resumes=False),
    "a global counter": Row(CountingGlobally, resumes=False),
    "an iterator": Row(Cycling, resumes=False),
    "a callback's own memory": own_callback(Halving),
    "a loader's own generator": Row(data=OwnGenerator),
    "a split that is drawn once": Row(data=SplitOnce),
    "persistent workers": Row(data=WithWorkers, resumes=False),
    "reloaded data": Row(trainer=lambda L: {"reload_dataloaders_every_n_epochs": 1}, resumes=False),
    # Kinds of batch
    "more arguments for forward": Row(Repeating, flops=3 * FLOPS),
    "cropped by a layer": Row(Cropping, flops=FLOPS // LENGTH),
    "cropped, past forward": Row(Bypassing, flops=2 * FLOPS // LENGTH),
    "several calls of forward": Row(Chunking, flops=3 * FLOPS // LENGTH),
    "a stream": Row(data=Streamed),
    "a dict": Row(
        collate=lambda samples: dict(zip("xy", default_collate(samples), strict=True)),
        unpack=lambda batch: (batch["x"], batch["y"]),
    ),
    "a named tuple": Row(collate=lambda samples: Pair(*default_collate(samples))),
    "a batch object": Row(collate=Batch, unpack=lambda batch: (batch.x, batch.y)),
    "time first": Row(collate=time_major, unpack=lambda b: (b[0].transpose(0, 1), b[1])),
    "a packed sequence": Row(
        collate=packed, unpack=lambda b: (b[0].data.view(LENGTH, -1, 4).transpose(0, 1), b[1])
    ),
}


def seed(number):
    random.seed(number)
    np.random.seed(number)
    torch.manual_seed(number)


def train(row, package, lr, number, *callbacks):
    """The training as it is written without us."""
    data, arguments = row.data_module(package), copy.copy(row.arguments(package))
    arguments["callbacks"] = [*arguments.get("callbacks", ()), *callbacks]
    seed(number)
    model = row.build(package, lr)
    (trainer := package.Trainer(**arguments)).fit(model, datamodule=data)
    return trainer


if __name__ == "__main__":  # as a project's own script
    name, package, number, flag = sys.argv[1:]
    train(TABLE[name], importlib.import_module(package), float(flag.split("=")[1]), int(number))
    os._exit(0)  # which saves a second
