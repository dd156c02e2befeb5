"""Runs our optimizers on a problem under the paper's stopping rules, all trials in one batch."""

import math
from typing import Any

import torch
from torch import Tensor

from benchmarks.paper.problems import TARGET, Problem
from torch_cmawm import CMAESwM, OnePlusOneCMAESwM
from torch_cmawm.core import covariance

OPTIMIZERS = {"one-plus-one": OnePlusOneCMAESwM, "population": CMAESwM}
LEAST_EIGENVALUE = 1e-30


def build(problem: Problem, optimizer: str, changes: Any = None, **options: Any) -> Any:
    """`changes` replaces the core's `Variant`, for ablations."""
    kind = OPTIMIZERS[optimizer]
    if changes is not None:

        class Ablated(kind):
            _variant = property(lambda self: changes, lambda self, ignored: None)

        kind = Ablated
    return kind(problem.groups(), batched=True, seed=problem.seed, **options)


def collapsed(optimizer: Any) -> Tensor:
    """Whether the least eigenvalue of σ²C is below the paper's limit."""
    state = optimizer._state
    factor = state.factor.double()
    axes = factor[:, 0] if covariance.is_diagonal(factor) else torch.linalg.svdvals(factor)
    return (state.sigma.double().flatten() * axes.amin(-1)).square() < LEAST_EIGENVALUE


def step(problem: Problem, optimizer: Any) -> Tensor:
    """One generation; returns the losses."""
    x = optimizer.ask().double()
    losses = values = problem(x)
    if problem.name == "BinVal":
        elite = (optimizer.best_x, optimizer.best_value) if x.shape[1] == 1 else ()
        values = problem.values(x, *elite)
    optimizer.tell(values)
    return losses


def evaluations(
    problem: Problem, optimizer: Any, budget: float | None = None, target: float = TARGET
) -> list[int | None]:
    """The evaluations that each run needed to reach the target; `None` where it failed."""
    needed = torch.zeros(problem.runs, dtype=torch.int64)
    running = torch.ones(problem.runs, dtype=torch.bool)
    used, generation, check = 0, 0, 50
    while used < (budget or problem.n * 1e5) and running.any():
        losses = step(problem, optimizer)
        used, generation = used + losses.shape[1], generation + 1
        solved = running & (losses.amin(-1) < target)
        needed.masked_fill_(solved, used)
        running &= ~solved
        if generation == check:  # a decomposition for every run is dear, so at growing intervals
            running &= ~collapsed(optimizer)
            check += math.ceil(check / 20)
    return [count or None for count in needed.tolist()]


def median(counts: list[int | None]) -> float:
    solved = [float(count) for count in counts if count]
    return float(torch.tensor(solved).quantile(0.5)) if solved else math.nan


def success_rate(counts: list[int | None]) -> float:
    return sum(map(bool, counts)) / len(counts)
