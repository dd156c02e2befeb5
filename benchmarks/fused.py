"""The time to 1e-10, and of a generation, beside modcma's C++ core.

Half the dimensions are integers, all lie in [-10, 10], the optimum is shifted at random, the start
is in [1, 3] and σ = 1. The function is in NumPy, and we score a population in one call. A time
is CPU time on one thread, and includes building the optimizer. Ours and the peers take turns.
"""

import functools
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.results import command_line, geometric_mean, run_jobs
from benchmarks.tables import print_table
from torch_cmawm import CMAESwM, OnePlusOneCMAESwM, minimize

TARGET = 1e-10
REPEATS = 3
Step = Callable[[], tuple[int, float]]  # a generation: its evaluations, and its least value


class Problem:
    def __init__(self, name: str, n: int, seed: int) -> None:
        random, self.n = np.random.default_rng(seed), n
        self.optimum, self.start = random.uniform(-5, 5, n), random.uniform(1, 3, n)
        self.optimum[: n // 2] = self.optimum[: n // 2].round()  # modcma rounds the first ones
        self.weights = np.geomspace(1000 if name == "Ellipsoid" else 1, 1, n) ** 2

    def __call__(self, x: Any) -> Any:
        offsets = x - self.optimum
        return (offsets * offsets) @ self.weights

    def groups(self) -> list[dict[str, Any]]:
        k, x = torch.tensor(self.start).split(self.n // 2)
        return [{"params": [k.round().long(), x.clone()], "bounds": (-10, 10)}]


def ours(kind: Any, fused: bool, problem: Problem, seed: int, size: int | None = None) -> Step:
    options = {"population_size": size} if size else {}
    optimizer = kind(problem.groups(), seed=seed, fused=fused, **options)

    def step() -> tuple[int, float]:
        values = problem(optimizer.ask().numpy())
        optimizer.tell(values)
        return len(values), values.min()

    return step


def modcma(adaptation: str, problem: Problem, seed: int, size: int | None = None) -> Step:
    from modcma import c_maes

    c_maes.utils.set_seed(seed)
    modules, n, options = c_maes.parameters.Modules(), problem.n, c_maes.options
    modules.matrix_adaptation = getattr(options.MatrixAdaptationType, adaptation)
    modules.active, modules.bound_correction = True, options.CorrectionMethod.SATURATE
    box = {"lb": np.full(n, -10.0), "ub": np.full(n, 10.0), "x0": problem.start}
    size = 1 if adaptation == "CHOLESKY" else size
    settings = c_maes.Settings(
        n, modules, budget=10**9, sigma0=1, lambda0=size, integer_variables=np.arange(n // 2), **box
    )
    optimizer = c_maes.ModularCMAES(c_maes.Parameters(settings))
    statistics, size = optimizer.p.stats, optimizer.p.lamb

    def step() -> tuple[int, float]:
        optimizer.step(problem)
        return size, statistics.global_best.y

    return step


PEERS = {
    f"modcma, {kind}": functools.partial(modcma, kind)
    for kind in ("MATRIX", "COVARIANCE", "CHOLESKY")
}
OURS = {
    "CMAESwM, fused": functools.partial(ours, CMAESwM, True),
    "(1+1), fused": functools.partial(ours, OnePlusOneCMAESwM, True),
    "CMAESwM": functools.partial(ours, CMAESwM, False),
    "(1+1)": functools.partial(ours, OnePlusOneCMAESwM, False),
}
BUILDERS = {**PEERS, **OURS}


def to_target(who: str, name: str, n: int, seed: int) -> list[float]:
    """Seconds and evaluations; infinite if it has not arrived after N / 40 seconds."""
    problem, evaluations = Problem(name, n, seed), 0
    began, deadline = time.process_time(), time.perf_counter() + max(n / 40, 0.5)
    if who == "minimize, fused":
        options = {"max_evals": 10**6, "target": TARGET, "seed": seed, "fused": True}
        evaluations = minimize(lambda x: problem(x.numpy()), problem.groups(), **options).evals
    else:
        step, least = BUILDERS[who](problem, seed), np.inf
        while least > TARGET:
            count, least = step()
            evaluations += count
            if time.perf_counter() > deadline:
                return [np.inf, np.inf]
    return [time.process_time() - began, evaluations]


def best_to_target(*job: Any) -> list[float]:
    """The least of a few identical runs, since even CPU time grows on a busy machine."""
    first = to_target(*job)
    return min([first, *(to_target(*job) for _ in range(REPEATS - 1) if first[0] < np.inf)])


def microseconds(who: str, n: int, size: int | None, seconds: float) -> float:
    """A generation's mean over up to 200, with the function; the best of several rounds."""
    times, deadline = [], time.perf_counter() + seconds
    while not times or time.perf_counter() < deadline:
        step, count = BUILDERS[who](Problem("Sphere", n, 0), 0, size), 0
        began, end = time.process_time(), time.perf_counter() + 4 * seconds
        while count < 200 and (not count or time.perf_counter() < end):
            step()
            count += 1
        times.append((time.process_time() - began) / count)
    return 1e6 * min(times)


def start_up() -> float:
    """Seconds that the first fused step takes over an unfused one, in a new process."""
    code = "import time, torch; from torch_cmawm import CMAESwM as K\n"
    code += "for fused in (False, True):\n t = time.time()\n"
    code += " K([torch.ones(2)], fused=fused).step(lambda: 0)\n"
    return float(subprocess.check_output([sys.executable, "-c", code + "print(time.time() - t)"]))


def main(argv: list[str] | None = None) -> None:
    arguments = command_line(__doc__).parse_args(argv)
    quick, file = arguments.quick, arguments.results / "fused.jsonl"
    for builder in BUILDERS.values():  # imports and compilation are not part of a time
        builder(Problem("Sphere", 4, 0), 0)()
    torch.set_num_threads(1)
    threadpool_limits(1)
    names, rows, ratios = [*PEERS, *list(OURS)[:2], "minimize, fused"], [], []
    for n in [4] if quick else [20, 100]:
        for problem in ("Sphere", "Ellipsoid"):
            jobs = [(who, problem, n, seed) for seed in range(1 if quick else 5) for who in names]
            results = np.reshape(
                list(run_jobs(file, jobs, best_to_target).values()), (-1, len(names), 2)
            )
            seconds, evaluations = np.median(results, 0).T
            ratios.append(seconds[len(PEERS) :] / seconds[: len(PEERS)].min())
            cells = [
                f"{1e3 * s:,.1f} ({e:,.0f})" if e < np.inf else "–"
                for s, e in zip(seconds, evaluations, strict=True)
            ]
            rows.append([f"{problem}, {n}", *cells])
    for label, row in {
        "Mean ratio to modcma's best": geometric_mean(ratios, 0),
        "Worst ratio": np.max(ratios, 0),
    }.items():
        rows.append([label, *[""] * len(PEERS), *row])
    print_table("Milliseconds to 1e-10 (evaluations)", ["Problem, N", *names], rows)

    shapes = [(4, None)] if quick else [(20, None), (100, None), (1000, None), (100, 1000)]
    rows = []
    for kinds in [
        ("modcma, MATRIX", "CMAESwM, fused", "CMAESwM"),
        ("modcma, CHOLESKY", "(1+1), fused", "(1+1)"),
    ]:
        for n, size in shapes if kinds[2] == "CMAESwM" else shapes[:2]:
            jobs = [(who, n, size, 0.01 if quick else 0.7) for who in kinds]
            rows.append(
                [
                    kinds[2],
                    f"{n}, {size or 'default'}",
                    *run_jobs(file, jobs, microseconds).values(),
                ]
            )
    print_table("µs a generation", ["Optimizer", "N, λ", "modcma", "fused", "torch"], rows)
    print(f"Start-up of the fused path, once compiled: {start_up():.2f} s")


if __name__ == "__main__":
    main()
