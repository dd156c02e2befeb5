"""COCO's bbob-mixint suite: `minimize` beside pycma and cmaes, all with restarts.

The score is the share of 51 targets, log-spaced from 1e2 to 1e-8 above the optimum, that are
reached within the budget.
"""

import contextlib
import functools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import cocoex
import numpy as np
import torch

from benchmarks.results import command_line, print_table, run_jobs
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
    minimize(
        lambda x: list(map(f, x.numpy())), groups, max_evals=f.budget, method=method, seed=seed
    )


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


def cat_cma(f: Objective, seed: int) -> None:
    from cmaes import CatCMAwM

    k, size = f.integers, 4 + int(3 * np.log(len(f.low)))
    continuous = np.stack([f.low[k:], f.high[k:]], 1).tolist()
    integer = [list(range(int(a), int(b) + 1)) for a, b in zip(f.low[:k], f.high, strict=False)]
    while True:
        optimizer = CatCMAwM(continuous, integer, population_size=size, seed=seed + size)
        while not optimizer.should_stop():
            solutions = [optimizer.ask() for _ in range(size)]
            optimizer.tell([(s, f(np.concatenate([s.z, s.x]))) for s in solutions])
        size *= 2


OPTIMIZERS = {
    "minimize": functools.partial(ours, "auto"),
    "minimize, population": functools.partial(ours, "population"),
    "pycma": pycma,
    "cmaes CatCMAwM": cat_cma,
}


def measure(optimizer: str, function: int, instance: int, n: int, budget: int) -> float:
    f = Objective(function, instance, n, budget)
    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        OPTIMIZERS[optimizer](f, 1000 * function + instance)
    return float(np.mean(f.error <= TARGETS))


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--optimizers", nargs="+", default=list(OPTIMIZERS), choices=OPTIMIZERS)
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    instances, budget = ([1], 30) if arguments.quick else ([1, 2, 3], 10_000)
    rows = []
    for name in arguments.optimizers:
        jobs = [(name, f, i, 10, budget) for f in range(1, 25) for i in instances]
        scores = run_jobs(arguments.results / "mixint.jsonl", jobs, measure)
        by_group = [
            np.mean([score for job, score in scores.items() if first <= job[1] <= last])
            for first, last in GROUPS.values()
        ]
        solved = sum(score == 1 for score in scores.values())
        rows.append([name, np.mean(list(scores.values())), f"{solved} of {len(jobs)}", *by_group])
    print_table("bbob-mixint, N = 10", ["Optimizer", "Score", "Solved", *GROUPS], rows)


if __name__ == "__main__":
    main()
