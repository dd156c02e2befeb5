"""The true regret of what the search calls `best`, with `noisy=True` and without."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.nas import tasks
from benchmarks.nas.regret import compare
from benchmarks.results import run_jobs
from torch_cmawm import Search

NAMES = [*tasks.HPOLIB, *tasks.HPOBENCH, *tasks.NAS_BENCH_201]  # LCBench has no noise


def measure(searcher: str, name: str, seed: int, trials: int, lcbench: Path | None = None) -> Any:
    task, random = tasks.load_task(name, lcbench), np.random.default_rng([seed, 1])
    search = Search(task.space, seed=seed, noisy=searcher == "noisy")
    regrets, began = [], time.process_time()
    for _ in range(trials):
        trial = search.ask()
        search.tell(trial, float(random.choice(task.runs(trial.params))))
        regrets.append(task.regret(search.best.params))
    ms = 1e3 * (time.process_time() - began) / trials
    repeats = 1 - len({repr(trial.params) for trial in search.trials}) / trials
    result = {"regrets": regrets, "ms": ms, "repeats": repeats}
    if search.estimate is not None:
        mean, error = search.estimate
        result["covered"] = bool(abs(mean - np.mean(task.runs(search.best.params))) <= 2 * error)
    return result


def report(folder: Path, plain: Any, quick: bool) -> None:
    """`plain` gives the default's runs, in which the best is the best observed."""
    names, seeds, trials = (["kc1"], 1, 12) if quick else (NAMES, 20, 100)
    jobs = [("noisy", name, seed, trials) for seed in range(seeds) for name in names]
    runs = list(run_jobs(folder / "noise.jsonl", jobs, measure).values())
    results = {"noisy": [runs[i :: len(names)] for i in range(len(names))], "auto": plain(names)}
    compare("Noise", results, [name in tasks.HELD_OUT for name in names])
    repeats, covered = (np.mean([run[key] for run in runs]) for key in ("repeats", "covered"))
    print(f"{repeats:.0%} of trials are repeats. The truth is within two errors in {covered:.0%}.")
