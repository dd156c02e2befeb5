"""A cost is that of the model for one sample, and measuring it leaves no trace."""

import gc
import importlib
import os
import random
import threading
import warnings
from dataclasses import dataclass

import lightning as L
import numpy as np
import pytest
import torch
import torchmetrics
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import PackedSequence, pack_sequence
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from torch_cmawm.lightning.measuring import measure
from torch_cmawm.measuring.flops import count_flops
from torch_cmawm.measuring.loaders import collated
from torch_cmawm.measuring.parameters import count_parameters
from torch_cmawm.search.records.errors import Misconfigured

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "error:.*(leaves out|size of the batch)"
)

STEPS, WIDTH, UNITS = 6, 3, 5
LINEAR = 2 * STEPS * WIDTH * UNITS
LSTM = 2 * STEPS * 4 * UNITS * (WIDTH + UNITS)
ATTENTION = 2 * STEPS * WIDTH * (4 * WIDTH + 2 * STEPS)
SEQUENCES = list(torch.randn(12, STEPS, WIDTH, generator=torch.Generator().manual_seed(0)))


def ones(*shape):
    return torch.ones(shape)


def quantised_linear():
    return torch.ao.quantization.quantize_dynamic(nn.Sequential(nn.Linear(4, 5)))


def quantised_convolution():
    image = torch.quantize_per_tensor(ones(1, 2, 4, 4), 0.1, 0, torch.quint8)
    return torch.ao.nn.quantized.Conv2d(2, 3, 3)(image)


def encoder_layer():
    return nn.TransformerEncoderLayer(8, 2, 16, batch_first=True).eval()


PRODUCTS = {  # each with its multiply-adds
    "mv": (lambda: ones(3, 4) @ ones(4), 12),
    "complex": (lambda: ones(3, 4).cfloat() @ ones(4, 5).cfloat(), 4 * 60),
    "dot": (lambda: ones(4) @ ones(4), 4),
    "addmv": (lambda: torch.addmv(ones(3), ones(3, 4), ones(4)), 12),
    "addbmm": (lambda: torch.addbmm(ones(3, 5), ones(2, 3, 4), ones(2, 4, 5)), 120),
    "in place": (lambda: ones(3, 5).addmm_(ones(3, 4), ones(4, 5)), 60),
    "einsum": (lambda: torch.einsum("bij,jk->bik", ones(2, 3, 4), ones(4, 5)), 120),
    "bilinear": (lambda: nn.Bilinear(3, 4, 5)(ones(2, 3), ones(2, 4)), 120),
    "cdist": (lambda: torch.cdist(ones(3, 4), ones(5, 4)), 60),
    "long cdist": (lambda: torch.cdist(ones(30, 4), ones(50, 4)), 6000),
    "fft": (lambda: torch.fft.irfft(torch.fft.rfft(ones(2, 16))), 2.5 * 2 * 16 * 4),
    "sparse": (lambda: torch.sparse.mm(torch.eye(4).to_sparse(), ones(4, 5)), 20),
    "compressed rows": (lambda: torch.eye(4).to_sparse_csr() @ ones(4, 5), 20),
    "quantised linear": (lambda: quantised_linear()(ones(3, 4)), 60),
    "quantised convolution": (quantised_convolution, 4 * 3 * 18),
    "gru": (lambda: nn.GRU(3, 4)(ones(5, 1, 3)), 5 * 3 * 4 * 7),
    "transposed": (lambda: nn.ConvTranspose1d(2, 3, 4)(ones(1, 2, 5)), 5 * 24),
    "encoder": (lambda: encoder_layer()(ones(1, 5, 8)), 5 * 8 * (32 + 32 + 10)),
    "scripted": (lambda: torch.jit.script(encoder_layer())(ones(1, 5, 8)), 5 * 8 * (32 + 32 + 10)),
    "free": (lambda: F.max_pool1d(F.layer_norm(F.pad(ones(2, 6), (1, 1)), [8]), 2).softmax(1), 0),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", PRODUCTS)
def test_every_product_is_counted(name):
    run, multiply_adds = PRODUCTS[name]
    with torch.no_grad():
        count = count_flops(run)
    assert (count.total, count.uncounted) == (2 * multiply_adds, set())


@torch.library.custom_op("measuring_test::gram", mutates_args=())
def gram(x: torch.Tensor) -> torch.Tensor:
    return x.mT @ x


@pytest.mark.parametrize(
    ("run", "name"), [(gram, "measuring_test.gram"), (torch.linalg.matrix_exp, "matrix_exp")]
)
def test_an_operation_without_a_formula_is_named(run, name):
    with pytest.warns(UserWarning, match=f"flops leaves out .*{name}"):
        count_flops(lambda: run(ones(3, 3))).warn_if_incomplete()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_tied_parameters_count_once_and_packed_ones_count():
    tied = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    tied[1].weight = tied[0].weight
    assert (count_parameters(tied), count_parameters(quantised_linear())) == (24, 25)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(SEQUENCES)


@dataclass
class Box:
    x: torch.Tensor

    def to(self, device):
        return Box(self.x.to(device))


def time_major(samples):
    return torch.stack(samples, 1)


def loading(collate=None, data=SEQUENCES, size=4):
    return lambda: DataLoader(data, size, collate_fn=collate)


class SelfAttention(nn.MultiheadAttention):
    def __init__(self):
        super().__init__(WIDTH, 1)

    def forward(self, x):
        return super().forward(x, x, x)[0]


def linear():
    return nn.Linear(WIDTH, UNITS)


def lstm():
    return nn.LSTM(WIDTH, UNITS)


def module_class(package=L):
    class Stepping(package.LightningModule):
        def __init__(self, layer, loader, read=lambda batch: batch, example=None):
            super().__init__()
            self.layer, self.read, self.example_input_array = layer(), read, example
            self.train_dataloader = self.val_dataloader = loader

        def output(self, batch):
            return self.layer(self.read(batch))

        def training_step(self, batch, index):
            output = self.output(batch)
            output = output[0] if isinstance(output, tuple) else output
            return (output.data if isinstance(output, PackedSequence) else output).square().mean()

        def validation_step(self, batch, index, dataloader_idx=0):
            self.log("loss", self.training_step(batch, index), batch_size=1)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    return Stepping


Stepping = module_class()


class Forwarding(Stepping):
    def forward(self, x):
        return self.layer(x)

    def output(self, batch):
        return self(self.read(batch))


class Doubling(Forwarding):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        return torch.cat([batch, batch], 1)


def fit(model, sanity, names=("flops",), package=L, steps=1, **options):
    found = {}

    class Measures(package.Callback):
        def on_validation_batch_start(self, trainer, module, batch, *indices, **named):
            self.batch = batch

        def on_sanity_check_end(self, trainer, module):
            found.update(measure(trainer, module, self.batch, names))

        def on_train_batch_start(self, trainer, module, batch, index):
            if not found:
                found.update(measure(trainer, module, batch, names))

    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    callbacks = [Measures()] if names else []
    trainer = package.Trainer(
        max_steps=steps, num_sanity_val_steps=sanity, callbacks=callbacks, **quiet
    )
    trainer.fit(model, **options)
    return found


def boxed(samples):
    return Box(torch.stack(samples))


def named(samples):
    return {"names": ["a"] * len(samples), "x": torch.stack(samples)}


def unbox(batch):
    return batch.x


SET_UPS = {
    "time-major": ((lstm, loading(time_major)), LSTM),
    "time-major stream": ((lstm, loading(time_major, Stream())), LSTM),
    "square stream": ((lstm, loading(time_major, Stream(), STEPS)), LSTM),
    "ready batches": ((lstm, loading(None, [time_major(SEQUENCES)], None)), LSTM),
    "transposed in the step": ((SelfAttention, loading(), lambda x: x.transpose(0, 1)), ATTENTION),
    "object": ((linear, loading(boxed), unbox), LINEAR),
    "stream of objects": ((linear, loading(boxed, Stream()), unbox), LINEAR),
    "dict": ((linear, loading(named), lambda batch: batch["x"]), LINEAR),
    "packed": ((lstm, loading(pack_sequence)), LSTM),
    "packed stream": ((lstm, loading(pack_sequence, Stream())), LSTM),
    "lazy": ((lambda: nn.LazyLinear(UNITS), loading()), LINEAR),
    "scripted": ((lambda: torch.jit.script(linear()), loading()), LINEAR),
}


@pytest.mark.parametrize("name", SET_UPS)
@pytest.mark.parametrize(("kind", "sanity"), [(Stepping, 0), (Forwarding, 1)])
def test_flops_are_those_of_one_sample(name, kind, sanity):
    arguments, flops = SET_UPS[name]
    assert fit(kind(*arguments), sanity) == {"flops": flops}


@pytest.mark.parametrize(
    ("layer", "collate", "shape", "flops"),
    [
        (lstm, time_major, (2 * STEPS, 1, WIDTH), 2 * LSTM),
        (lstm, time_major, (2 * STEPS, 4, WIDTH), 2 * LSTM),
        (lstm, time_major, (STEPS, WIDTH), LSTM),
        (linear, time_major, (2 * STEPS, 4, WIDTH), 2 * LINEAR),
        (linear, None, (4, 2 * STEPS, WIDTH), 2 * LINEAR),
        (linear, None, (WIDTH,), LINEAR / STEPS),
    ],
)
def test_an_example_array_may_hold_any_number_of_samples_on_any_axis(layer, collate, shape, flops):
    model = Forwarding(layer, loading(collate), example=torch.zeros(shape))
    assert fit(model, 1) == {"flops": flops}


def test_several_loaders_and_transfer_hooks_are_followed():
    both = Stepping(linear, lambda: [loading()(), loading(size=2)()], torch.cat)
    assert fit(both, 0) == {"flops": 2 * LINEAR}
    both = Forwarding(linear, loading())
    both.val_dataloader = lambda: {"a": loading()(), "b": loading(size=2)()}
    assert fit(both, 1) == {"flops": LINEAR}
    assert fit(Doubling(linear, loading()), 1) == {"flops": 2 * LINEAR}

    class Data(L.LightningDataModule):
        calls = 0
        train_dataloader = val_dataloader = staticmethod(loading())

        def on_before_batch_transfer(self, batch, dataloader_idx):
            self.calls += 1
            return batch[:, :2]

    data = Data()
    assert fit(Forwarding(linear, loading()), 0, datamodule=data) == {"flops": LINEAR / 3}
    assert data.calls == 1


def test_the_other_package_name_is_measured_too():
    package = importlib.import_module("pytorch_lightning")
    model = module_class(package)(lstm, loading(time_major))
    assert fit(model, 1, package=package) == {"flops": LSTM}


def test_a_batch_of_unknown_size_gets_a_warning_with_the_remedy():
    model = Forwarding(linear, loading(None, [time_major(SEQUENCES)], None))
    with pytest.warns(UserWarning, match="axis 0 of the shape .* example_input_array"):
        fit(model, 1)


class Noisy(Dataset):
    def __init__(self):
        self.generator = np.random.default_rng(0)

    def __len__(self):
        return len(SEQUENCES)

    def __getitem__(self, index):
        return SEQUENCES[index] + self.generator.random() + random.random()


class Stateful(Stepping):
    """It cannot be deep-copied, and each pass changes all that it holds."""

    def __init__(self, through_closure):
        shuffling = torch.Generator().manual_seed(0)
        loader = DataLoader(Noisy(), 4, True, generator=shuffling, collate_fn=default_collate)
        super().__init__(lambda: nn.utils.weight_norm(linear()), lambda: loader)
        self.lock, self.unused = threading.Lock(), (each for each in range(3))
        self.seen, self.cache, self.calls = [], {}, 0
        self.mean, self.lazy = torchmetrics.MeanMetric(), nn.LazyBatchNorm1d()
        self.generator = torch.Generator().manual_seed(0)
        if through_closure:
            self.output = lambda batch: Stateful.output(self, batch)

    def output(self, batch):
        self.calls += 1
        self.seen.append(batch.sum().item())
        self.mean.update(batch)
        offset = self.cache.setdefault("offset", batch.mean())
        noise = torch.rand(1, generator=self.generator) + torch.rand(1)
        return self.lazy(self.layer(batch + offset)) + noise


@pytest.mark.filterwarnings("ignore:.*shuffling enabled")
@pytest.mark.parametrize("through_closure", [False, True])
def test_a_model_that_cannot_be_copied_trains_as_if_unmeasured(through_closure):
    ends = []
    for names in ((), ("parameters", "flops", "latency_ms")):
        L.seed_everything(0, verbose=False)
        found = fit(model := Stateful(through_closure), 0, names, steps=4)
        weights = [each.tolist() for each in model.state_dict().values()]
        ends.append((weights, model.seen, model.calls, model.mean.compute(), next(model.unused)))
    assert ends[0] == ends[1]
    assert found["flops"] == LINEAR and found["parameters"] == count_parameters(model)


def test_no_copy_of_a_data_set_closes_its_file():
    class Reading(Dataset):
        def __init__(self):
            self.file, self.random = os.open("data", os.O_CREAT), random.Random(0)

        def __len__(self):
            return 4

        def __getitem__(self, index):
            return torch.tensor(self.random.random())

        def __del__(self):
            os.close(self.file)

    loader = DataLoader(data := Reading(), 4)
    assert collated(loader, 2).shape == (2,)
    gc.collect()
    assert os.fstat(data.file).st_ino == os.stat("data").st_ino
    assert data.random.random() == random.Random(0).random()


def test_a_python_generator_is_never_advanced():
    class Drawing(Stepping):
        def output(self, batch):
            return self.layer(batch) * next(self.scales)

    model = Drawing(linear, loading())
    model.scales = (each for each in range(100))
    with pytest.raises(Misconfigured, match=r"advance a generator.*log the metric"):
        fit(model, 0)
    assert next(model.scales) == 0


@pytest.mark.parametrize("part", ["layer", "output"])
def test_a_compiled_model_stays_compiled_and_is_not_compiled_again(part):
    graphs, runs = [], []

    def backend(graph, inputs):
        graphs.append(graph)
        return lambda *arguments: runs.append(1) or graph(*arguments)

    torch.compiler.reset()
    model = Stepping(lambda: nn.Sequential(linear(), nn.Tanh()), loading())
    setattr(model, part, torch.compile(getattr(model, part), backend=backend))
    with warnings.catch_warnings(action="ignore"):
        found = fit(model, 0, ("flops", "latency_ms"), steps=2)
    assert (found["flops"], len(graphs), len(runs)) == (LINEAR, 1, 2)
