"""A small CNN for the 8×8 digits that come with scikit-learn (Alpaydin and Kaynak, 1998)."""

from typing import Any

import torch
from torch import nn

from nas_examples.classifier import Classifier, Splits, count_parameters
from nas_examples.extras import require
from torch_cmawm import Choice, Float, Int, Repeat, Switch

EPOCHS = 10
PARAMETER_BUDGET = 20_000
SPACE = {
    "blocks": Repeat(
        {"op": Choice(["conv3", "conv5", "separable"]), "width": Int(8, 48, step=8)}, 1, 4
    ),
    "optimizer": Switch({"sgd": {"momentum": Float(0.5, 0.95)}, "adam": {}}),
    "lr": Float(1e-3, 1e-1, log=True),
}
FIXED = {
    "blocks": [{"op": "conv3", "width": 16}, {"op": "conv3", "width": 32}],
    "optimizer": {"name": "adam"},
    "lr": 1e-2,
}


class Net(Classifier):
    def __init__(self, blocks: list[dict[str, Any]], optimizer: dict[str, Any], lr: float) -> None:
        layers: list[nn.Module] = []
        channels = 1
        for block in blocks:
            width, size = block["width"], {"conv3": 3, "conv5": 5, "separable": 1}[block["op"]]
            if block["op"] == "separable":
                layers.append(nn.Conv2d(channels, channels, 3, padding=1, groups=channels))
            layers.append(nn.Conv2d(channels, width, size, padding=size // 2, bias=False))
            layers += [nn.BatchNorm2d(width), nn.ReLU()]
            channels = width
        head = [nn.AvgPool2d(2), nn.Flatten(), nn.Linear(16 * channels, 10)]
        super().__init__(nn.Sequential(*layers, *head), lr, optimizer)


class Data(Splits):
    def __init__(self, batch_size: int = 64) -> None:
        images, labels = require("sklearn.datasets").load_digits(return_X_y=True)
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
        inputs = torch.tensor(images, dtype=torch.float32).view(-1, 1, 8, 8) / 8 - 1
        super().__init__(inputs[order], torch.tensor(labels)[order], [997, 400, 400], batch_size)


def build(params: dict[str, Any]) -> Net:
    return Net(**params)


def within_budget(params: dict[str, Any]) -> bool:
    return count_parameters(build(params)) <= PARAMETER_BUDGET
