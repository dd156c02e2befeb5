"""Small problems, and a loop, for the optimizers' tests."""

import os

import pytest
import torch

from torch_cmawm import CMAESwM, OnePlusOneCMAESwM

IS_ALL = bool(os.environ.get("TEST_ALL"))  # whether the slow cases run too
slow = pytest.mark.skipif(not IS_ALL, reason="runs with TEST_ALL=1")
both = pytest.mark.parametrize("kind", [CMAESwM, OnePlusOneCMAESwM])
variants = pytest.mark.parametrize("variant", ["default", "paper"])


def mixed(runs=(), device="cpu"):
    """Every kind of dimension, out of order. `loss` is 0 at OPTIMUM."""
    return [
        {"params": [torch.zeros(*runs, 2, dtype=torch.bool, device=device)]},
        {"params": [torch.ones(*runs, 2, device=device)], "bounds": (-3, 3)},
        {
            "params": [torch.full((*runs, 1), 8.0, device=device)],
            "values": [1, 2, 8, 50],
            "sigma": 9,
        },
        {"params": [torch.full((*runs, 1), 5, device=device)], "bounds": (-10, 10)},
        {"params": [torch.zeros(*runs, 1, device=device)], "bounds": (0, 2), "step": 0.25},
    ]


OPTIMUM = [1, 0, 0.5, -2, 2, -3, 1.25]


def loss(x):
    return (x - x.new_tensor(OPTIMUM)).square().sum(-1)


def drive(optimizer, objective, generations):
    """Returns all the candidates."""
    asked = []
    for _ in range(generations):
        asked.append(optimizer.ask())
        optimizer.tell(objective(asked[-1]))
    return torch.cat(asked, -2)


def solve(optimizer, objective, budget, target=1e-10):
    """The evaluations that the slowest run needed."""
    used = 0
    while not (optimizer.best_value < target).all():
        used += drive(optimizer, objective, 1).shape[-2]
        assert used <= budget, f"not solved: {optimizer.best_value}"
    return used
