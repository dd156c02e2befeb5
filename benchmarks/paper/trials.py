"""Runs a method on a problem under the paper's stopping rules, all trials in one batch."""

import dataclasses
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.paper.binary import BASELINES
from benchmarks.paper.problems import TARGET, Problem
from benchmarks.results import run_jobs
from torch_cmawm import CMAESwM, OnePlusOneCMAESwM
from torch_cmawm.core import covariance

OPTIMIZERS = {"(1+1)": OnePlusOneCMAESwM, "population": CMAESwM}
LEAST_EIGENVALUE = 1e-30
Counts = list[int | None]


def build(problem: Problem, method: str, without: str | None = None, **options: Any) -> Any:
    """`without` turns off one setting of the core's `Variant`. `margin` is in units of 1/N."""
    if method in BASELINES:
        return BASELINES[method](problem)
    kind: Any = OPTIMIZERS[method]
    if without is not None:
        variant = dataclasses.replace(kind._core.DEFAULT, **{without: False})
        fixed = property(lambda self: variant, lambda self, ignored: None)
        kind = type("Ablated", (kind,), {"_variant": fixed})
    if "margin" in options:
        options["margin"] /= problem.n
    if "dtype" in options:
        options["dtype"] = getattr(torch, options["dtype"])
    options["fused"] = without is None and "dtype" not in options  # the same, and sooner
    return kind(problem.groups(), batched=True, seed=problem.seed, **options)


def collapsed(optimizer: Any) -> Tensor:
    """Whether the least eigenvalue of σ²C is below the paper's limit."""
    state = optimizer._engine.state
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


def evaluations(problem: Problem, optimizer: Any, target: float = TARGET) -> Counts:
    """The evaluations that each run needed to reach the target; `None` where it failed.

    The paper allows 10^5 N. A whole batch would wait that long for one stuck run, so we give up
    at 10^4 N, or 1,000 N for ours on discrete problems; or at five times what the median run
    needed, if that is over 500 N.
    """
    is_expensive = hasattr(optimizer, "_engine") and not problem.continuous
    budget = problem.n * (1000 if is_expensive else 10**4)
    needed = torch.zeros(problem.runs, dtype=torch.int64)
    running = torch.ones(problem.runs, dtype=torch.bool)
    used, generation, check = 0, 0, 50
    while used < budget and running.any():
        losses = step(problem, optimizer)
        used, generation = used + losses.shape[1], generation + 1
        solved = running & (losses.amin(-1) < target)
        needed.masked_fill_(solved, used)
        running &= ~solved
        if (
            generation == check
        ):  # a decomposition for every run is expensive, so at growing intervals
            check += math.ceil(check / 10)
            if hasattr(optimizer, "_engine"):
                running &= ~collapsed(optimizer)
            if 2 * running.sum() < problem.runs and needed.any():
                budget = min(budget, max(5 * int(needed[needed > 0].median()), 500 * problem.n))
    return [count or None for count in needed.tolist()]


def _measure(name: str, n: int, runs: int, twist: str, method: str, settings: str) -> Counts:
    problem, options = Problem(name, n, runs, twist), json.loads(settings)
    target = options.pop("target", TARGET)
    return evaluations(problem, build(problem, method, **options), target)


@dataclasses.dataclass(frozen=True)
class Bench:
    """Measures on demand, and keeps what it has measured."""

    folder: Path
    runs: int

    def __call__(
        self,
        method: str,
        names: Iterable[str],
        sizes: Iterable[int],
        twist: str = "plain",
        **options: Any,
    ) -> dict[tuple[str, int], Counts]:
        settings = json.dumps(options, sort_keys=True)
        jobs = [(name, n, self.runs, twist, method, settings) for n in sizes for name in names]
        results = run_jobs(self.folder / "paper.jsonl", jobs, _measure)
        return {job[:2]: counts for job, counts in results.items()}


def quartiles(counts: Counts) -> Any:
    """Over successful runs."""
    return np.quantile([count for count in counts if count] or [math.nan], [0.25, 0.5, 0.75])


def median(counts: Counts) -> float:
    return float(quartiles(counts)[1])


def success_rate(counts: Counts) -> float:
    return sum(map(bool, counts)) / len(counts)
