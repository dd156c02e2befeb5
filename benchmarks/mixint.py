"""COCO's bbob-mixint suite: `minimize` beside pycma, both with restarts.

The score is the share of 51 targets, log-spaced from 1e2 to 1e-8 above the optimum, that are
reached within the budget.
"""

import contextlib
import functools
import itertools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import cocoex
import numpy as np
import torch

from benchmarks.results import command_line, run_jobs
from benchmarks.tables import print_table
from torch_cmawm import minimize

TARGETS = np.logspace(2, -8, 51)
GROUPS = {"separable": (1, 5), "moderate": (6, 9), "ill-conditioned": (10, 14)}
GROUPS |= {"multimodal": (15, 19), "weak structure": (20, 24)}
SIGMA = 0.2  # of each range, for every optimizer


class Spent(Exception):
    """The budget is used up, or the last target is reached."""


class Objective:
    def __init__(self, function: int, instance: int, n: int, budget: int) -> None:
        options = f"dimensions:{n} function_indices:{function}"
        self._suite = cocoex.Suite("bbob-mixint", f"instances:{instance}", options)
        self._problem = problem = self._suite[0]
        self.low, self.high = problem.lower_bounds.copy(), problem.upper_bounds.copy()
        self.integers = problem.number_of_integer_variables  # they come first
        self.budget, self.error = budget, np.inf
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")
            self._optimum = problem(np.loadtxt(Path("._bbob_problem_best_parameter.txt")))

    def __call__(self, x: Any) -> float:
        if not self.budget or self.error <= TARGETS[-1]:
            raise Spent
        value = float(self._problem(x))
        self.budget, self.error = self.budget - 1, min(self.error, value - self._optimum)
        return value


def ours(method: str, f: Objective, seed: int) -> None:
    low, high, k = torch.tensor(f.low), torch.tensor(f.high), f.integers
    middle, sigma = (low + high) / 2, SIGMA * (high - low + (torch.arange(len(low)) < k))
    groups = [
        {"params": [middle[part].clone()], "bounds": (low[part], high[part]), "sigma": sigma[part]}
        for part in (slice(k), slice(k, None))
    ]
    groups[0]["step"] = 1
    options = {"max_evals": f.budget, "method": method, "seed": seed, "fused": True}
    minimize(lambda x: np.array([*map(f, x.numpy())]), groups, **options)


def pycma(f: Objective, seed: int) -> None:
    import cma

    random, k = np.random.default_rng(seed), f.integers
    pad = 0.4999 * (np.arange(len(f.low)) < k)
    start, size = (f.low + f.high) / 2, 4 + int(3 * np.log(len(f.low)))
    while True:
        options = {"integer_variables": list(range(k)), "bounds": [f.low - pad, f.high + pad]}
        options |= {"CMA_stds": f.high - f.low + 2 * pad, "popsize": size, "verbose": -9}
        optimizer = cma.CMAEvolutionStrategy(start, SIGMA, {**options, "seed": seed + size})
        while not optimizer.stop():
            candidates = optimizer.ask()
            optimizer.tell(candidates, [f(x) for x in candidates])
        start, size = random.uniform(f.low, f.high), 2 * size


OPTIMIZERS = {
    "minimize": functools.partial(ours, "auto"),
    "minimize, population": functools.partial(ours, "population"),
    "pycma": pycma,
}
SEEDS = {"minimize": 3}  # one for the others, which take far longer
AT_ALL_SIZES = ["minimize", "pycma"]


def measure(
    optimizer: str, function: int, instance: int, n: int, budget: int, seed: int = 0
) -> float:
    f = Objective(function, instance, n, budget)
    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        OPTIMIZERS[optimizer](f, 10**5 * seed + 1000 * function + instance)
    return float(np.mean(f.error <= TARGETS))


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--optimizers", nargs="+", default=list(OPTIMIZERS), choices=OPTIMIZERS)
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    plans = {"bbob-mixint, N = 10": (10, [1, 2, 3]), "bbob-mixint, N = 5": (5, [1, 2, 3])}
    plans["bbob-mixint, N = 20"] = (20, [1])
    for title, (n, instances) in plans.items():
        rows, budget = [], 30 if arguments.quick else 1000 * n
        for name in [name for name in arguments.optimizers if n == 10 or name in AT_ALL_SIZES]:
            seeds = range(1 if arguments.quick else SEEDS.get(name, 1) if n < 20 else 1)
            chosen = itertools.product(
                range(1, 25), instances[: 1 if arguments.quick else None], seeds
            )
            jobs = [(name, f, i, n, budget, seed) for f, i, seed in chosen]
            scores = run_jobs(arguments.results / "mixint.jsonl", jobs, measure)
            by_group = [
                np.mean([score for job, score in scores.items() if first <= job[1] <= last])
                for first, last in GROUPS.values()
            ]
            solved = sum(score == 1 for score in scores.values())
            rows.append(
                [name, np.mean(list(scores.values())), f"{solved} of {len(jobs)}", *by_group]
            )
        print_table(title, [f"N = {n}", "Score", "Solved", *GROUPS], rows)


if __name__ == "__main__":
    main()
