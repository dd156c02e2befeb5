"""What `torch.compile` would give the core at N = 20, and what it costs to start.

The generation count is held still, or each new one would compile again. That leaves out the
periodic work, for both sides. A C++ compiler is needed.
"""

import os
import tempfile
import time
from typing import Any

import torch

from benchmarks.results import command_line, print_table, run_jobs
from torch_cmawm import CMAESwM, OnePlusOneCMAESwM
from torch_cmawm.core import margin

KINDS = {kind.__name__: kind for kind in (CMAESwM, OnePlusOneCMAESwM)}


def measure(name: str, backend: str, count: int) -> list[float]:
    groups = [{"params": [torch.ones(10)]}, {"params": [torch.full((10,), 2)], "bounds": (-10, 10)}]
    optimizer = KINDS[name](groups, seed=0)
    core, constants = optimizer._core, optimizer._engine.constants

    def seconds(sample: Any, update: Any, generations: int) -> float:
        began, state = time.perf_counter(), optimizer._engine.state
        for _ in range(generations):
            state = state._replace(generation=1)
            new = sample(constants, state, optimizer._engine.normal(optimizer._engine.size))
            state = update(constants, state, new, new.x.square().sum(-1)[:, None])
        return time.perf_counter() - began

    torch.compiler.assume_constant_result(margin.quantile)  # or it would break the graph
    with tempfile.TemporaryDirectory() as cache, torch.no_grad():
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
        plain = core.sample, core.update
        compiled = [torch.compile(function, backend=backend) for function in plain]
        start_up = seconds(*compiled, 3)
        after = seconds(*compiled, count) / count
    with torch.inference_mode():
        before = seconds(*plain, count) / count
    return [1e6 * before, 1e6 * after, start_up, start_up / (before - after)]


def main(argv: list[str] | None = None) -> None:
    arguments = command_line(__doc__).parse_args(argv)
    torch.set_num_threads(1)
    jobs = [(name, *(("eager", 2) if arguments.quick else ("inductor", 500))) for name in KINDS]
    results = run_jobs(arguments.results / "compiled.jsonl", jobs, measure)
    header = ["", "µs, eager", "µs, compiled", "Start-up, s", "Generations to break even"]
    print_table("torch.compile", header, [[job[0], *row] for job, row in results.items()])


if __name__ == "__main__":
    main()
