"""Regret against epochs on LCBench's learning curves, with and without pruning."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.nas import peers
from benchmarks.nas.regret import figure_of
from benchmarks.nas.tasks import EPOCHS, LCBENCH, load_task
from benchmarks.results import print_table, run_jobs
from torch_cmawm import Search

SEARCHERS = ["auto", "auto, pruned", "TPE", "TPE, Hyperband"]


def measure(lcbench: Path, searcher: str, name: str, seed: int, trials: int) -> list[float]:
    """The regret of the best fully trained candidate, after each full trial's worth of epochs."""
    task, spent, finished = load_task(name, lcbench), 0, [(0, 1.0)]

    def train(trial: Any, params: dict[str, Any]) -> tuple[float, bool]:
        nonlocal spent
        for epoch, loss in enumerate(task.curve(params).tolist(), 1):
            spent += 1
            trial.report(loss, epoch)
            if epoch < EPOCHS and trial.should_prune():
                return loss, False
        finished.append((spent, task.regret(params)))
        return loss, True

    if searcher.startswith("auto"):
        search = Search(task.space, seed=seed, pruner="auto" if "pruned" in searcher else None)
        while spent < trials * EPOCHS:
            trial = search.ask()
            search.tell(trial, train(trial, trial.params)[0])
    else:
        import optuna

        pruner = (
            optuna.pruners.HyperbandPruner(1, EPOCHS)
            if "Hyperband" in searcher
            else optuna.pruners.NopPruner()
        )
        study = peers.quiet_study("TPESampler", seed, pruner=pruner, study_name=f"{name} {seed}")
        while spent < trials * EPOCHS:
            trial = study.ask()
            loss, whole = train(trial, peers.suggest(trial, task.space))
            study.tell(trial, *([loss] if whole else [None, optuna.trial.TrialState.PRUNED]))
    return [min(r for at, r in finished if at <= count * EPOCHS) for count in range(1, trials + 1)]


def share_of_epochs(curve: Any, reference: Any, trials: int) -> str:
    """What `curve` needs, to reach the regret that `reference` has after that many trials."""
    reached = np.flatnonzero(curve <= reference[trials - 1])
    return f"{(reached[0] + 1) / trials:.2f}" if len(reached) else f"over {len(curve) / trials:g}"


def report(folder: Path, lcbench: Path, seeds: int, trials: int) -> None:
    curves = {}
    for searcher in SEARCHERS:
        budget = trials if searcher == "auto" else trials // 2
        jobs = [(searcher, name, seed, budget) for name in LCBENCH for seed in range(seeds)]
        results = run_jobs(folder / "pruning.jsonl", jobs, functools.partial(measure, lcbench))
        curves[searcher] = figure_of(np.reshape(list(results.values()), (len(LCBENCH), seeds, -1)))
    budgets = [trials // 4, trials // 2, trials]
    rows = [
        [
            name,
            *(curve[n // 2 - 1] for n in budgets),
            *(share_of_epochs(curve, curves["auto"], n) for n in budgets),
        ]
        for name, curve in curves.items()
    ]
    header = [f"Regret at {n // 2 * EPOCHS:,} epochs" for n in budgets]
    header += [f"Epochs to match auto's {n} trials" for n in budgets]
    print(f"Unpruned, {trials} trials reach a regret of {curves['auto'][-1]:.3g}.")
    print_table(f"LCBench, {seeds} seeds", ["Searcher", *header], rows)
