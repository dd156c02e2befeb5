"""A budget of epochs on LCBench's learning curves, with and without pruning.

When the budget is spent, the candidate with the best value at any epoch is scored at its last.
"""

import functools
import math
import time
from pathlib import Path
from typing import Any

from benchmarks.nas import peers
from benchmarks.nas.regret import compare
from benchmarks.nas.tasks import EPOCHS, HELD_OUT, LCBENCH, load_task
from benchmarks.results import run_jobs
from torch_cmawm import Search

SEEDS = {"auto, pruned": 30, "auto": 30, "TPE, Hyperband": 10, "TPE": 10}
BUDGETS = (5, 10, 20, 40)  # in full trainings


def measure(lcbench: Path, searcher: str, name: str, seed: int, trainings: int) -> Any:
    task, regrets = load_task(name, lcbench), list[float]()
    spent, count, best, leader = 0, 0, math.inf, {}

    def train(trial: Any, params: dict[str, Any]) -> tuple[float, bool]:
        nonlocal spent, count, best, leader
        count += 1
        for epoch, loss in enumerate(task.curve(params).tolist(), 1):
            spent, (best, leader) = spent + 1, (loss, params) if loss < best else (best, leader)
            if spent % EPOCHS == 0:
                regrets.append(task.regret(leader))
            trial.report(loss, epoch)
            if epoch < EPOCHS and trial.should_prune():
                return loss, False
        return loss, True

    began = time.process_time()
    if searcher.startswith("auto"):
        search = Search(task.space, seed=seed, pruner="auto" if "pruned" in searcher else None)
        while len(regrets) < trainings:
            trial = search.ask()
            train(trial, trial.params)
            search.tell(trial)
    else:
        import optuna

        pruners = optuna.pruners
        pruner = pruners.HyperbandPruner(1, EPOCHS) if "," in searcher else pruners.NopPruner()
        study = peers.quiet_study("TPESampler", seed, pruner=pruner, study_name=f"{name} {seed}")
        while len(regrets) < trainings:
            trial = study.ask()
            loss, whole = train(trial, peers.suggest(trial, task.space))
            study.tell(trial, *([loss] if whole else [None, optuna.trial.TrialState.PRUNED]))
    ms = 1e3 * (time.process_time() - began) / count
    return {"regrets": regrets[:trainings], "ms": ms, "trials": count}


def report(folder: Path, lcbench: Path, quick: bool) -> None:
    results, budgets = {}, (1, 2) if quick else BUDGETS
    for searcher, seeds in SEEDS.items():
        jobs = [
            (searcher, n, s, budgets[-1]) for s in range(1 if quick else seeds) for n in LCBENCH
        ]
        file = folder / f"epochs-{searcher}.jsonl"
        runs = list(run_jobs(file, jobs, functools.partial(measure, lcbench)).values())
        results[searcher] = [runs[index :: len(LCBENCH)] for index in range(len(LCBENCH))]
    compare("Regret by full trainings", results, [name in HELD_OUT for name in LCBENCH], budgets)
