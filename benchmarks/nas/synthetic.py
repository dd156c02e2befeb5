"""Conditional and high-dimensional tasks of our own making. Each has its optimum at a loss of 0."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.nas.peers import random_candidate
from torch_cmawm import Choice, Float, Int, Repeat, Switch

Loss = Callable[[dict[str, Any]], float]
NOISE = 0.005  # of the median loss


def stack() -> tuple[dict[str, Any], Loss]:
    """Up to six blocks, of which four are best; the best learning rate falls with depth."""
    block = {"op": Choice(["a", "b", "c", "d"]), "width": Int(8, 128, step=8)}
    costs = np.random.default_rng(0).random((6, 4))
    costs -= costs.min(axis=1, keepdims=True)

    def loss(params: dict[str, Any]) -> float:
        blocks = params["blocks"]
        fits = [
            costs[i, "abcd".index(b["op"])] + math.log2(b["width"] / (32 + 16 * i)) ** 2 / 4
            for i, b in enumerate(blocks)
        ]
        rate = math.log10(params["lr"]) + 1.5 + len(blocks) / 4
        return float(np.mean(fits) + abs(len(blocks) - 4) / 4 + rate**2 / 2)

    return {"blocks": Repeat(block, 1, 6), "lr": Float(1e-5, 1.0, log=True)}, loss


def branches() -> tuple[dict[str, Any], Loss]:
    """Four model families with three settings each. The best family is the hardest to tune."""
    floors = {"a": 0.3, "b": 0.15, "c": 0.0, "d": 0.5}
    centres = dict(zip(floors, np.random.default_rng(1).uniform(0.1, 0.9, (4, 3)), strict=True))
    settings = {key: Float(0, 1) for key in "xyz"}

    def loss(params: dict[str, Any]) -> float:
        model = params["model"]
        offset = np.array([model[key] for key in "xyz"]) - centres[model["name"]]
        floor = floors[model["name"]]
        return float(floor + (2 - 2 * floor) * offset @ offset + (params["shared"] - 0.3) ** 2)

    return {"model": Switch(dict.fromkeys(floors, settings)), "shared": Float(0, 1)}, loss


def families(index: int) -> tuple[dict[str, Any], Loss]:
    """One of many tasks with a `Switch` of three to six model families, of one to five settings.

    In even tasks, the better a family can get the harder it is to tune. In odd ones, that is
    left to chance.
    """
    random = np.random.default_rng([7, index])
    count = int(random.integers(3, 7))
    floors = np.append(0, np.sort(random.uniform(0.08, 0.6, count - 1)))
    slopes = np.geomspace(5, 0.7, count) if index % 2 == 0 else random.uniform(0.7, 5, count)
    kinds = [Float(0, 1), Float(1e-4, 1, log=True), Int(0, 12), Float(0, 1), Choice([0, 1, 2])]
    branches, shapes = {}, {}
    for name, floor, slope in zip(
        random.permutation(list("abcdef"[:count])), floors, slopes, strict=True
    ):
        chosen = [0, *random.integers(5, size=random.integers(5))]
        branches[str(name)] = {f"p{i}": kinds[kind] for i, kind in enumerate(chosen)}
        weights = slope * random.uniform(0.4, 1.6, len(chosen)) * 3 / (len(chosen) + 1)
        shapes[name] = floor, weights, random.uniform(0.1, 0.9, len(chosen))
    shared = random.uniform(0.1, 0.9)

    def error(spec: Any, value: float, centre: float) -> float:
        if isinstance(spec, Choice):
            return 0.12 * (value != int(3 * centre))
        if isinstance(spec, Int):
            return ((value - round(12 * centre)) / 12) ** 2
        return (1 + math.log10(value) / 4 - centre if spec.log else value - centre) ** 2

    def loss(params: dict[str, Any]) -> float:
        model = params["model"]
        floor, weights, centres = shapes[model["name"]]
        pairs = zip(branches[model["name"]].items(), centres, strict=True)
        errors = [error(spec, model[key], centre) for (key, spec), centre in pairs]
        return float(floor + weights @ errors + (params["shared"] - shared) ** 2)

    return {"model": Switch(dict(sorted(branches.items()))), "shared": Float(0, 1)}, loss


def wide(size: int, decay: float) -> tuple[dict[str, Any], Loss]:
    """Floats, ints and choices in turn, whose importance falls by `decay` from one to the next."""
    random = np.random.default_rng(size)
    weights, targets = random.permutation(decay ** np.arange(size)), random.integers(0, 11, size)
    kinds = [Float(0, 10), Int(0, 10), Choice([0, 1, 2])]
    space = {f"p{i:03}": kinds[i % 3] for i in range(size)}

    def loss(params: dict[str, Any]) -> float:
        values = np.array([params[key] for key in space], dtype=float)
        errors = ((values - targets) / 5) ** 2
        errors[2::3] = (values != targets % 3)[2::3]
        return float(weights @ errors)

    return space, loss


def median(space: dict[str, Any], loss: Loss) -> float:
    random = np.random.default_rng(0)
    return float(np.median([loss(random_candidate(space, random)) for _ in range(2000)]))


TASKS: dict[str, Callable[[], tuple[dict[str, Any], Loss]]] = {
    "stack": stack,
    "branches": branches,
    "wide-30": lambda: wide(30, 0.9),
    "wide-100": lambda: wide(100, 0.85),
}
OWN = list(TASKS)
FAMILIES = [f"families-{index}" for index in range(24)]  # 24 to 59 and 100 to 159 were tuned on
TASKS |= {f"families-{i}": functools.partial(families, i) for i in range(160)}
TASKS |= {f"wide-{size}": functools.partial(wide, size, 0.88) for size in (5, 8, 20, 36, 60)}
