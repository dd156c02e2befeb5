"""A 1-D CNN for MNIST-1D (Greydanus and Kobak, 2024), where the architecture matters.

The `mnist1d` package generates the data; nothing is downloaded.
"""

import functools
import random
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nas_examples.classifier import Classifier, Splits, count_parameters
from nas_examples.extras import require
from torch_cmawm import Choice, Float, Int, Ordinal, Repeat

EPOCHS = 6
PARAMETER_BUDGET = 15_000
BLOCK = {
    "kernel": Ordinal([1, 3, 5, 7]),
    "width": Int(8, 48, step=8),
    "pool": Choice(["none", "max", "average"]),
    "skip": Choice([False, True]),
}
SPACE = {
    "blocks": Repeat(BLOCK, 1, 4),
    "head": Choice(["flatten", "max", "average"]),
    "lr": Float(1e-3, 1e-1, log=True),
}
FIXED = {
    "blocks": [{"kernel": k, "width": 32, "pool": "max", "skip": False} for k in (5, 3, 3)],
    "head": "flatten",
    "lr": 1e-2,
}
_LENGTH = 40


class Block(nn.Module):
    def __init__(self, channels: int, kernel: int, width: int, pool: str, skip: bool) -> None:
        super().__init__()
        convolution = nn.Conv1d(channels, width, kernel, padding=kernel // 2, bias=False)
        self.body = nn.Sequential(convolution, nn.BatchNorm1d(width), nn.ReLU())
        self.skip: nn.Module | None = None
        if skip:
            self.skip = nn.Identity() if channels == width else nn.Conv1d(channels, width, 1)
        self.pool = {"none": nn.Identity, "max": nn.MaxPool1d, "average": nn.AvgPool1d}[pool](2)

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = self.body(inputs)
        return self.pool(outputs if self.skip is None else outputs + self.skip(inputs))


class Net(Classifier):
    def __init__(self, blocks: list[dict[str, Any]], head: str, lr: float) -> None:
        layers: list[nn.Module] = []
        channels, length = 1, _LENGTH
        for block in blocks:
            layers.append(Block(channels, **block))
            channels, length = block["width"], length // (1 if block["pool"] == "none" else 2)
        if head != "flatten":
            layers.append({"max": nn.MaxPool1d, "average": nn.AvgPool1d}[head](length))
            length = 1
        layers += [nn.Flatten(), nn.Linear(channels * length, 10)]
        super().__init__(nn.Sequential(*layers), lr, {"name": "adam"})


class Data(Splits):
    def __init__(self, batch_size: int = 128) -> None:
        super().__init__(*_generate(), [3000, 1000, 1000], batch_size)


@functools.cache
def _generate() -> tuple[Tensor, Tensor]:
    """The package's standard 5,000 examples; the last 1,000 are its test set."""
    states = random.getstate(), np.random.get_state()  # it seeds the global generators
    data = require("mnist1d.data").make_dataset()
    random.setstate(states[0])
    np.random.set_state(states[1])
    inputs = torch.tensor(np.concatenate([data["x"], data["x_test"]]), dtype=torch.float32)
    return inputs[:, None], torch.tensor(np.concatenate([data["y"], data["y_test"]]))


def build(params: dict[str, Any]) -> Net:
    return Net(**params)


def within_budget(params: dict[str, Any]) -> bool:
    return count_parameters(build(params)) <= PARAMETER_BUDGET
