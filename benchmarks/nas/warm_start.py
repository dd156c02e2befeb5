"""A search that starts from one of 100 trials on the next task of its family."""

import functools
import time
from pathlib import Path
from typing import Any

from benchmarks.nas import tasks
from benchmarks.nas.regret import compare
from benchmarks.nas.searchers import ours
from benchmarks.results import run_jobs
from torch_cmawm import Search

FAMILIES = [tasks.HPOLIB, tasks.HPOBENCH, tasks.NAS_BENCH_201, list(tasks.LCBENCH)]
NEXT = {name: each[(i + 1) % len(each)] for each in FAMILIES for i, name in enumerate(each)}


def measure(lcbench: Path | None, name: str, seed: int, trials: int) -> Any:
    task, other = (tasks.load_task(each, lcbench) for each in (name, NEXT[name]))
    earlier, objective = Search(other.space, seed=1000 + seed), tasks.Recorder(other, 1000 + seed)
    earlier.run(lambda trial: objective(trial.params), 2 * trials, progress=False)
    recorder, began = tasks.Recorder(task, seed), time.process_time()
    ours(task.space, recorder, trials, seed, start=earlier)
    return {"regrets": recorder.regrets, "ms": 1e3 * (time.process_time() - began) / trials}


def report(folder: Path, lcbench: Path | None, names: list[str], cold: Any, quick: bool) -> None:
    """`cold` has the default's runs, by task and seed."""
    seeds, budgets = (1, (4, 6)) if quick else (6, (10, 25, 50))
    jobs = [(name, seed, budgets[-1]) for seed in range(seeds) for name in names]
    results = run_jobs(folder / "warm-start.jsonl", jobs, functools.partial(measure, lcbench))
    warm = [list(results.values())[index :: len(names)] for index in range(len(names))]
    held = [name in tasks.HELD_OUT for name in names]
    compare("After an earlier search", {"warm start": warm, "auto": cold}, held, budgets)
