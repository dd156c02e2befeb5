"""A residual CNN on MNIST-1D, as cut and after two epochs of fine-tuning."""

import argparse
import copy
import functools
import importlib.util
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks import pictures
from benchmarks.results import run_jobs
from benchmarks.shrinking import peers
from benchmarks.shrinking.ablation import recalibrated, without_refit
from benchmarks.tables import print_table
from nas_examples.mnist1d import Data
from torch_cmawm import Search
from torch_cmawm.shrinking import Shrinker, shrink

SEEDS = (0, 1, 2)
SHARES = (0.5, 0.25)
RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2)  # the peak of the fine-tuning's one cycle
UNIFORM_SHARES = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0)
BATCH, UNLABELLED = 128, 512
OURS = ("`shrink`", "`uniform`", "`uniform`, no refit")
PEERS = {
    "Torch-Pruning, uniform": "torch_pruning",
    "Torch-Pruning, global": "torch_pruning",
    "FastNAS": "modelopt",
}
Split = tuple[Tensor, Tensor]


def _convolution(inputs: int, outputs: int, stride: int = 1) -> list[nn.Module]:
    """The peers want 2-D layers, so a signal is an image one pixel high."""
    layer = nn.Conv2d(inputs, outputs, (1, 3), (1, stride), (0, 1), bias=False)
    return [layer, nn.BatchNorm2d(outputs), nn.ReLU()]


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(*_convolution(width, width), *_convolution(width, width)[:2])

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.relu(inputs + self.body(inputs))


@functools.cache
def _splits(is_quick: bool) -> list[Split]:
    """Training, validation and test. A quick run takes noise, as the data take seconds to make."""
    if is_quick:
        return [(torch.randn(BATCH, 1, 1, 40), torch.randint(10, (BATCH,)))] * 3
    data = Data()
    parts = (data.train, data.validation, data.test)
    return [(each.tensors[0][:, None], each.tensors[1]) for each in parts]


def _train(model: nn.Module, split: Split, epochs: int, rate: float, seed: int) -> nn.Module:
    (inputs, labels), random = split, torch.Generator().manual_seed(seed)
    steps, optimizer = len(inputs) // BATCH, torch.optim.AdamW(model.train().parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, total_steps=epochs * steps)
    for _ in range(epochs):
        for rows in torch.randperm(len(inputs), generator=random).split(BATCH)[:steps]:
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(inputs[rows]), labels[rows]).backward()
            optimizer.step()
            schedule.step()
    return model.eval()


@functools.cache
def _trained(seed: int, is_quick: bool) -> tuple[nn.Module, list[Tensor]]:
    torch.manual_seed(seed)
    layers, train = [], _splits(is_quick)[0]
    for inputs, width in [(1, 8)] if is_quick else [(1, 32), (32, 32), (32, 64)]:
        layers += [*_convolution(inputs, width, stride=2), Residual(width)]
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, 10))
    return _train(model, train, 12, 1e-2, seed), list(train[0][:UNLABELLED].split(BATCH))


@torch.no_grad()
def _error(model: nn.Module, split: Split) -> float:
    return 100 * float((model.eval()(split[0]).argmax(1) != split[1]).float().mean())


def _shrunk(method: str, seed: int, share: float, is_quick: bool) -> nn.Module:
    model, batches = _trained(seed, is_quick)
    if method == "The original":
        return model
    if method == "`shrink`":
        return shrink(model, batches, flops=share, seed=seed, trials=2 if is_quick else 100)
    if method == "FastNAS":
        return peers.fastnas(model, batches, share, lambda m: -_error(m, _splits(is_quick)[1]))
    if method in PEERS:
        return peers.torch_pruning(model, batches, share, is_global="global" in method)
    shrinker = Shrinker(model, batches)
    if method == "`uniform`":
        return shrinker.build(shrinker.uniform(share))
    return recalibrated(without_refit(shrinker, shrinker.uniform(share)), batches)


def measure(method: str, seed: int, share: float, is_quick: bool) -> dict[str, Any]:
    (model, batches), (train, validation, test) = _trained(seed, is_quick), _splits(is_quick)
    began = time.process_time()
    small = _shrunk(method, seed, share, is_quick)
    seconds = time.process_time() - began
    tuned = [
        _train(copy.deepcopy(small), train, 2, r, seed) for r in RATES[: 1 if is_quick else None]
    ]
    return {
        "seconds": seconds,
        "flops": peers.flops_of(small, batches) / peers.flops_of(model, batches),
        "as cut": _error(small, test),
        "validation": [_error(each, validation) for each in tuned],
        "test": [_error(each, test) for each in tuned],
    }


def measure_front(seed: int, is_quick: bool) -> dict[str, list[list[float]]]:
    """FLOPs, distance and test error, along one search's front and for uniform candidates."""
    model, batches = _trained(seed, is_quick)
    shrinker = Shrinker(model, batches)
    uniform = [shrinker.uniform(share) for share in UNIFORM_SHARES[-2 if is_quick else 0 :]]
    objectives = {"distance": "min", "flops": "min"}
    search = Search(shrinker.space, objectives=objectives, start=uniform, seed=seed)
    search.run(shrinker.objective, trials=3 if is_quick else 100)
    whole, test = peers.flops_of(model, batches), _splits(is_quick)[2]
    return {
        name: sorted(
            [t.metrics["flops"] / whole, t.value, _error(shrinker.build(t.params), test)]
            for t in trials
        )
        for name, trials in (("front", search.front), ("uniform", search.trials[: len(uniform)]))
    }


def report(arguments: argparse.Namespace) -> None:
    is_quick, file = arguments.quick, arguments.results / "shrinking-cnn.jsonl"
    present = [name for name, package in PEERS.items() if importlib.util.find_spec(package)]
    seeds, rows, points = SEEDS[: 1 if is_quick else None], [], {}
    for method in ["The original", *OURS, *([] if is_quick else present)]:
        row, seconds = [method], []
        for share in (1, 1) if method == "The original" else SHARES:
            jobs = [(method, seed, share, is_quick) for seed in seeds]
            found = list(run_jobs(file, jobs, measure).values())
            mean = {key: np.mean([each[key] for each in found], 0) for key in found[0]}
            tuned = mean["test"][mean["validation"].argmin()]
            row += [f"{mean['flops']:.3f}", f"{mean['as cut']:.1f}%", f"{tuned:.1f}%"]
            seconds.append(mean["seconds"])
            points.setdefault(method, []).append((found[0]["flops"], found[0]["as cut"]))
        rows.append([*row, f"{np.mean(seconds):.1f}"])
    header = ["Method", "A half: FLOPs", "as cut", "fine-tuned"]
    header += ["A quarter: FLOPs", "as cut", "fine-tuned", "CPU seconds"]
    print_table("Test error of the shrunk CNN", header, rows)

    file = arguments.results / "shrinking-front.jsonl"
    (lines,) = run_jobs(file, [(seeds[0], is_quick)], measure_front).values()
    figure, (left, right) = pictures.panels(1, 2, width=5)
    for name, line in lines.items():
        flops, distance, error = np.array(line).T
        left.plot(flops[distance > 0], distance[distance > 0], ".-", label=name)
        right.plot(flops, error, ".-", label=name)
    for method, marker in zip(("`shrink`", *PEERS), "*xx+", strict=True):
        if method in points:
            right.plot(*zip(*points[method], strict=True), marker, label=method.strip("`"))
    left.set(xlabel="share of the FLOPs", ylabel="distance", yscale="log")
    right.set(xlabel="share of the FLOPs", ylabel="test error in %, with no training", yscale="log")
    right.set_yticks(ticks := [2, 5, 10, 20, 50], map(str, ticks))
    right.minorticks_off()
    pictures.save(figure, pictures.folder_for(arguments) / "shrinking.png")
