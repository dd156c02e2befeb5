"""The path for GPUs: a generation's launches, and its time run eagerly, captured and compiled.

It runs on CUDA where there is a GPU, and otherwise on one CPU thread, where nothing is captured.
A generation is `ask`, a sphere and `tell`, with half the dimensions integers in [-10, 10]. The
peer is evosax's `CMA_ES`, jitted and scanned, from the extra `evosax`. It has no integers.
"""

import functools
import importlib.util
import os
import time
from collections.abc import Callable
from typing import Any

import torch

from benchmarks import launches, tables
from benchmarks.paper import problems, trials
from benchmarks.results import command_line, geometric_mean, run_jobs
from benchmarks.tables import print_table
from torch_cmawm import CMAESwM, OnePlusOneCMAESwM

KINDS = {"CMAESwM": CMAESwM, "(1+1)": OnePlusOneCMAESwM}
SHAPES = [(1, 20, 12), (1, 100, 17), (1, 100, 1000), (256, 20, 12), (1, 20, 1), (256, 20, 1)]
WAYS = ["evosax", "eager", "captured", "compiled"]
GENERATIONS, ROUNDS = 50, 5
WARM_UP = 3
MIXED_RUNS, DISCRETE_RUNS = 100, 1000  # counts on discrete problems vary far more
Round = Callable[[], Any]  # runs GENERATIONS, and waits for them


def captured(generation: Callable[[], None]) -> Callable[[], None]:
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for _ in range(WARM_UP):
            generation()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        generation()
    return graph.replay


def ours(way: str, device: str, dtype: str, runs: int, n: int, size: int) -> Round:
    options: dict[str, Any] = {"dtype": getattr(torch, dtype), "capturable": way != "eager"}
    options |= {"population_size": size} if size > 1 else {}
    kind = CMAESwM if size > 1 else OnePlusOneCMAESwM
    generation = step = launches.generation(kind, n, runs, device, **options)
    if way == "captured":
        step = captured(generation)
    elif way == "compiled":
        torch.compiler.reset()
        mode = "reduce-overhead" if device == "cuda" else None
        step = torch.compile(generation, fullgraph=True, mode=mode)

    def run(alive: Any = generation) -> None:  # a graph does not keep its tensors alive
        for _ in range(GENERATIONS):
            step()
        if device == "cuda":
            torch.cuda.synchronize()

    return run


def evosax(device: str, dtype: str, runs: int, n: int, size: int) -> Round:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the GPU is shared with torch
    import jax
    from evosax.algorithms import CMA_ES

    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.config.update("jax_default_device", jax.devices("gpu" if device == "cuda" else "cpu")[0])
    start = jax.numpy.full(n, 2.0, dtype)
    strategy = CMA_ES(population_size=size, solution=start)
    settings = strategy.default_params

    def generation(state: Any, key: Any) -> tuple[Any, None]:
        asking, telling = jax.random.split(key)
        x, state = strategy.ask(asking, state, settings)
        return strategy.tell(telling, x, (x * x).sum(-1), state, settings)[0], None

    def one_run(key: Any) -> Any:
        state = strategy.init(key, start, settings)
        return jax.lax.scan(generation, state, jax.random.split(key, GENERATIONS))[0].mean

    keys = jax.random.split(jax.random.key(0), runs)
    run, keys = (jax.jit(jax.vmap(one_run)), keys) if runs > 1 else (jax.jit(one_run), keys[0])
    return lambda: run(keys).block_until_ready()


def microseconds(device: str, ways: str, dtype: str, runs: int, n: int, size: int) -> list[Any]:
    """For each of WAYS, the best of several rounds, in which they take turns. On the CPU this is
    CPU time, so that it counts all threads, and not what else the machine is doing."""
    shape, rounds = (device, dtype, runs, n, size), {}
    for way in ways.split():
        if way != "evosax":
            rounds[way] = ours(way, *shape)
        elif size > 1:
            rounds[way] = evosax(*shape)
    clock = time.perf_counter if device == "cuda" else time.process_time
    times: dict[str, list[float]] = {way: [] for way in rounds}
    for _ in range(1 + ROUNDS):  # the first compiles
        for way, run in rounds.items():
            began = clock()
            run()
            times[way].append(1e6 * (clock() - began) / GENERATIONS)
    return [min(times[way][1:]) if way in times else "–" for way in WAYS]


def count_launches(name: str, is_compiled: bool) -> list[Any]:
    build = functools.partial(launches.generation, KINDS[name])
    counts = [launches.eager(build()), launches.eager(build(capturable=True))]
    return [*counts, launches.compiled(build(capturable=True)) if is_compiled else "–"]


def evaluations(name: str, problem_name: str, n: int, runs: int, capturable: bool) -> list[float]:
    """The median, and the success rate."""
    problem = problems.Problem(problem_name, n, runs, "rotated")
    optimizer = KINDS[name](problem.groups(), batched=True, seed=0, capturable=capturable)
    counts = trials.evaluations(problem, optimizer)
    return [trials.median(counts), trials.success_rate(counts)]


def compare_evaluations(name: str, quick: bool, file: Any) -> list[Any]:
    runs = {each: MIXED_RUNS if each in problems.MIXED else DISCRETE_RUNS for each in problems.ALL}
    runs, n = ({"OneMax": 2}, 4) if quick else (runs, 20)
    jobs = [(name, each, n, runs[each], flag) for each in runs for flag in (False, True)]
    medians, rates = zip(*run_jobs(file, jobs, evaluations).values(), strict=True)
    ratios = [ours / plain for plain, ours in zip(medians[::2], medians[1::2], strict=True)]
    lowest = [f"{min(rates[start::2]):.0%}" for start in (0, 1)]
    return [name, float(geometric_mean(ratios)), max(ratios), *lowest]


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parts = ["launches", "times", "evaluations"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args(argv)
    quick, file = arguments.quick, arguments.results / "gpu.jsonl"
    device = "cuda" if torch.cuda.is_available() else "cpu"
    torch.set_num_threads(1)
    if "launches" in arguments.parts:
        counts = run_jobs(file, [(name, not quick) for name in KINDS], count_launches)
        header = ["Optimizer", "Eager", "Capturable, eager or captured", "Capturable, compiled"]
        print_table("Launches a generation", header, [[job[0], *counts[job]] for job in counts])
    if "evaluations" in arguments.parts:
        header = [
            "Optimizer",
            "Mean ratio",
            "Worst ratio",
            "Lowest success, ordinary",
            "capturable",
        ]
        rows = [compare_evaluations(name, quick, file) for name in KINDS]
        print_table("Capturable evaluations beside ordinary ones", header, rows)
    if "times" in arguments.parts:
        absent = {"evosax"} if importlib.util.find_spec("evosax") is None else set()
        if absent:
            print('evosax is left out. For it, run pip install ".[evosax]".')
        tables.Manual.is_rewritten &= device == "cpu" and not absent  # as the manual describes it
        absent |= {"captured"} if device == "cpu" else set()
        absent |= {"compiled"} if quick else set()
        ways = " ".join(way for way in WAYS if way not in absent)
        shapes = [(1, 4, 8)] if quick else SHAPES
        jobs = [(device, ways, each, *shape) for shape in shapes for each in ("float32", "float64")]
        times = run_jobs(file, jobs, microseconds)
        rows = [[", ".join(map(str, job[3:])), job[2], *times[job]] for job in jobs]
        print(f"\nOn {torch.cuda.get_device_name() if device == 'cuda' else 'the CPU'}:")
        print_table("µs a generation, beside evosax", ["Runs, N, λ", "Type", *WAYS], rows)


if __name__ == "__main__":
    main()
