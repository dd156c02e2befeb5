"""Conditional and high-dimensional tasks of our own making. Each has its optimum at a loss of 0."""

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
