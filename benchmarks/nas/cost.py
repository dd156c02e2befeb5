"""The cost of `ask` plus `tell` beside TPE's, and how finely "auto" converges."""

import functools
import time
from pathlib import Path

import numpy as np

from benchmarks.nas import peers
from benchmarks.nas.tasks import Recorder, load_task
from benchmarks.results import run_jobs
from benchmarks.tables import print_table
from torch_cmawm import Float, Int, Search


def milliseconds(lcbench: Path | None, name: str, trials: int) -> list[list[float]]:
    """For each trial, ours and TPE's. They take turns, so that both meet the same machine."""
    task = load_task(name, lcbench)
    objective, search = Recorder(task, 0), Search(task.space, seed=0)
    study, times = peers.quiet_study("TPESampler", 0), []
    for _ in range(trials):
        pair = []
        for owner in (search, study):
            began = time.process_time()
            trial = owner.ask()
            params = trial.params if owner is search else peers.suggest(trial, task.space)
            asking = time.process_time() - began
            loss, began = objective(params), time.process_time()
            owner.tell(trial, loss)
            pair.append(1e3 * (asking + time.process_time() - began))
        times.append(pair)
    return times


def trials_to_converge(seed: int, most: int) -> int:
    """On the paper's SphereInt at N = 10, from its kind of start, to 1e-6. The ranges are not
    centred on the optimum, because the middle is tried first."""
    start = np.random.default_rng(seed).uniform(1, 3, 10)
    space = [Float(-7, 13)] * 5 + [Int(-7, 13)] * 5
    search = Search(space, seed=seed, start=[[*start[:5], *start[5:].round()]])
    for count in range(1, most + 1):
        trial = search.ask()
        search.tell(trial, sum(value**2 for value in trial.params))
        if trial.value < 1e-6:
            return count
    return most + 1


def report(folder: Path, lcbench: Path | None, quick: bool) -> None:
    names = ["cifar10"] if quick else ["cifar10", "phoneme", "protein_structure", "stack"]
    names += ["167168"] * (lcbench is not None)
    early, late = (12, 15) if quick else (100, 600)
    jobs = [(name, late) for name in names]
    results = run_jobs(folder / "cost.jsonl", jobs, functools.partial(milliseconds, lcbench))
    rows = []
    for (name, _), times in results.items():
        # Late, a mean over several rounds, since a trial costs less at the start of one.
        pairs = np.median(times[early - 10 : early + 10], 0), np.mean(times[-late // 5 :], 0)
        rows.append([name, *(cell for ours, tpe in pairs for cell in (ours, tpe, ours / tpe))])
    header = [f"{who}, trial {n:,}" for n in (early, late) for who in ("auto", "TPE", "Ratio")]
    print_table("Milliseconds for ask plus tell", ["Task", *header], rows)

    jobs = [(seed, 12 if quick else 1500) for seed in range(1 if quick else 5)]
    counts = list(run_jobs(folder / "convergence.jsonl", jobs, trials_to_converge).values())
    print(f"SphereInt to 1e-6: median {np.median(counts):.0f} trials, most {max(counts)}")
