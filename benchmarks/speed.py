"""Time and memory of a generation (ask, a sphere, tell), beside cmaes, pycma and EvoTorch.

Half the dimensions are integers in [-10, 10], except for EvoTorch, which has none. One thread.
"""

import functools
import logging
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.results import command_line, run_jobs
from benchmarks.tables import print_table
from torch_cmawm import CMAESwM, OnePlusOneCMAESwM

Generation = Callable[[], Any]  # runs one, and returns its values
PEERS = ["cmaes", "pycma", "EvoTorch"]


def ours(
    kind: Any, n: int, size: int | None, device: str, runs: int = 0, **options: Any
) -> Generation:
    shape = (runs, n // 2) if runs else (n // 2,)
    x, k = torch.full(shape, 2.0, device=device), torch.full(shape, 2, device=device)
    options |= {"population_size": size} if size else {}
    groups = [{"params": [x]}, {"params": [k], "bounds": (-10, 10)}]
    optimizer = kind(groups, batched=bool(runs), **{"seed": 0, **options})

    def generation() -> Any:
        candidates = optimizer.ask()
        values = torch.linalg.vector_norm(candidates, dim=-1).square_()
        optimizer.tell(values)
        return values

    return generation


def cmaes(n: int, size: int | None, device: str, seed: int = 0) -> Generation:
    from cmaes import CMAwM

    bounds = np.repeat([[-np.inf, np.inf], [-10, 10]], n // 2, axis=0)
    steps = np.repeat([0.0, 1.0], n // 2)
    optimizer = CMAwM(np.full(n, 2.0), 1.0, bounds, steps, population_size=size, seed=seed)

    def generation() -> Any:
        pairs = [optimizer.ask() for _ in range(optimizer.population_size)]
        values = np.square([encoded for encoded, _ in pairs]).sum(1)
        optimizer.tell([(raw, value) for (_, raw), value in zip(pairs, values, strict=True)])
        return values

    return generation


def pycma(n: int, size: int | None, device: str, seed: int = 0) -> Generation:
    import cma

    options = {"integer_variables": list(range(n // 2, n)), "seed": seed + 1, "verbose": -9}
    options["bounds"] = [[None] * (n // 2) + [end] * (n // 2) for end in (-10, 10)]
    options |= {"popsize": size} if size else {}
    optimizer = cma.CMAEvolutionStrategy(np.full(n, 2.0), 1.0, options)

    def generation() -> Any:
        candidates = optimizer.ask()
        values = np.square(candidates).sum(1)
        optimizer.tell(candidates, values.tolist())
        return values

    return generation


def evotorch(n: int, size: int | None, device: str) -> Generation:
    from evotorch import Problem
    from evotorch.algorithms import CMAES

    logging.getLogger("evotorch").setLevel(logging.ERROR)
    problem = Problem(  # with no actors, so Ray is never started
        "min",
        lambda x: x.square().sum(-1),
        solution_length=n,
        initial_bounds=(1, 3),
        vectorized=True,
        dtype=torch.float64,
        device=device,
    )
    return CMAES(problem, stdev_init=1.0, popsize=size).step


BUILDERS: dict[str, Callable[..., Generation]] = {
    "CMAESwM": functools.partial(ours, CMAESwM),
    "CMAESwM, 256 runs": functools.partial(ours, CMAESwM, runs=256),
    "CMAESwM, diagonal": functools.partial(ours, CMAESwM, covariance="diagonal"),
    "(1+1)": functools.partial(ours, OnePlusOneCMAESwM),
    "(1+1), 256 runs": functools.partial(ours, OnePlusOneCMAESwM, runs=256),
    "(1+1), diagonal": functools.partial(ours, OnePlusOneCMAESwM, covariance="diagonal"),
    "cmaes": cmaes,
    "pycma": pycma,
    "EvoTorch": evotorch,
}


def _time(name: str, n: int, size: int | None, device: str, seconds: float) -> list[float]:
    """µs a generation, as the mean of up to 150, which include any lazy decompositions; and MiB."""
    on_gpu = torch.device(device).type == "cuda"
    wait = torch.cuda.synchronize if on_gpu else lambda: None
    clock = time.perf_counter if on_gpu else time.process_time  # which a busy machine affects less
    BUILDERS[name](4, None, device)()  # imports and first calls are not the cost of a generation
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    times, deadline = [], time.perf_counter() + seconds
    while not times or time.perf_counter() < deadline:
        generation = BUILDERS[name](n, size, device)
        generation()
        wait()
        began, end, count = clock(), time.perf_counter() + 3 * seconds, 0
        while count < 150 and (count < 2 or time.perf_counter() < end):
            generation()
            count += 1
        wait()
        times.append((clock() - began) / count)
        del generation
    peak = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    return [1e6 * min(times), torch.cuda.max_memory_allocated() / 2**20 if on_gpu else peak]


def measure(*job: Any) -> list[float]:
    """In a process of its own, so that the peak of memory is this job's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_time, *job).result()


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--device", default="cpu", help="for ours and EvoTorch")
    arguments = parser.parse_args(argv)
    device, quick, file = arguments.device, arguments.quick, arguments.results / "speed.jsonl"
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    for name in ["CMAESwM", *PEERS]:  # so that no job's process imports them again
        BUILDERS[name](4, None, "cpu")()

    def timed(name: str, n: int, size: int | None = None) -> list[float]:
        return next(
            iter(run_jobs(file, [(name, n, size, device, 0.01 if quick else 2)], measure).values())
        )

    rows = []
    for n, size in [(20, None)] if quick else [(20, None), (100, None), (1000, None), (100, 1000)]:
        times, peaks = zip(*(timed(name, n, size) for name in ["CMAESwM", *PEERS]), strict=True)
        memory = " / ".join(f"{peak:.0f}" for peak in peaks)
        rows.append([f"{n}, {size or 'default'}", *times, min(times[1:3]) / times[0], memory])
    header = ["N, λ", "CMAESwM", *PEERS, "Faster than cmaes and pycma by", "Peak MiB"]
    print_table("µs a generation, beside Python", header, rows)

    peer = min(timed(name, 20)[0] for name in PEERS[:2])
    each = {name: timed(f"{name}, 256 runs", 20)[0] / 256 for name in ("CMAESwM", "(1+1)")}
    rows = [["CMAESwM", each["CMAESwM"], peer / each["CMAESwM"]], ["(1+1)", each["(1+1)"], ""]]
    print_table("256 runs at N = 20", ["Optimizer", "µs a generation and run", "Faster by"], rows)

    rows = []
    for name, sizes in {
        "(1+1)": [250, 500, 1000, 2000],
        "(1+1), diagonal": [10**4, 10**5, 10**6],
        "CMAESwM, diagonal": [10**4, 10**5, 10**6],
    }.items():
        sizes, size = [20, 40] if quick else sizes, 16 if name.startswith("CMAES") else None
        times, peaks = zip(*(timed(name, n, size) for n in sizes), strict=True)
        cells = [", ".join(f"{v:,.0f}" for v in column) for column in (sizes, times, peaks)]
        rows.append([name, *cells, float(np.polyfit(np.log(sizes), np.log(times), 1)[0])])
    print_table(
        "Growth with N (λ = 16)", ["Optimizer", "N", "µs", "Peak MiB", "Exponent of time"], rows
    )


if __name__ == "__main__":
    main()
