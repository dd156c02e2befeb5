"""Each heuristic of the default search, switched off in turn on tasks that it was not tuned on.

A run's score is the mean logarithm of its regret over the later trials. Each run is paired with
one of the whole search, with the same task and seed.
"""

import functools
import math
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.nas import noise, pruning, searchers, size_limit, tasks, tradeoffs
from benchmarks.results import run_jobs
from benchmarks.tables import print_table
from torch_cmawm.search.deciding import race
from torch_cmawm.search.deciding.algorithms import branches
from torch_cmawm.search.deciding.algorithms.acquisition import CostAwareness, Improvement
from torch_cmawm.search.deciding.algorithms.branches import BranchTuning
from torch_cmawm.search.deciding.algorithms.hypervolume import Hypervolume
from torch_cmawm.search.deciding.algorithms.mutations import LocalSearch, Mixture, Probing
from torch_cmawm.search.deciding.algorithms.repair import Repair
from torch_cmawm.search.deciding.algorithms.screened import InitialDesign, Restarts, TrustRegion
from torch_cmawm.search.deciding.algorithms.surrogate import Kernel
from torch_cmawm.search.deciding.algorithms.warps import LogWarping
from torch_cmawm.search.deciding.pruning import Extrapolation, Forecast, Pruner

FLOOR = 0.003  # is added to a regret, so that a run which hits the optimum does not outweigh all
FIRST_SEED = 1000
_forecast = Pruner.forecast


def _as_it_stood(pruner: Pruner, loss: float, *arguments: Any) -> Forecast:
    forecast = _forecast(pruner, loss, *arguments)
    return forecast._replace(loss=max(loss, forecast.loss))


def _fewest_runs(leaders: list[race.Estimate], *_: Any) -> list[float]:
    """In place of the knowledge gradient, the best three take turns."""
    return [1 / len(each.runs) for each in leaders[:3]]


class Folders(NamedTuple):
    lcbench: Path | None
    gpt: Path | None


class Group(NamedTuple):
    """Heuristics, with the kind of task that they are for."""

    tasks: list[str]
    runs: int
    trials: int
    regrets: Callable[[Folders, str, int, int], Any]  # of a task, a seed and a number of trials
    switches: dict[str, Any]


def _plain(searcher: str, folders: Folders, *job: Any) -> Any:
    return searchers.measure(folders.lcbench, searcher, *job)["regrets"]


def _pruned(folders: Folders, *job: Any) -> Any:
    return pruning.measure(folders.lcbench, "auto, pruned", *job)["regrets"]


def _noisy(folders: Folders, *job: Any) -> Any:
    return noise.measure("noisy", *job, folders.lcbench)["regrets"]


def _front(folders: Folders, *job: Any) -> Any:
    return tradeoffs.measure(folders.lcbench, "front", "auto", *job)["regrets"]


def _under_a_size_limit(folders: Folders, task: str, *job: Any) -> Any:
    """The regret is the share by which the perplexity exceeds that of the largest model."""
    name, limit = task.split()
    gpt = size_limit.Gpt(folders.gpt, name, float(limit))
    values = [gpt.perplexity(genes) for genes in size_limit.with_feasible(gpt, *job)]
    return np.minimum.accumulate(values) / gpt.perplexity(gpt.counts - 1) - 1


_default, off = functools.partial(_plain, "auto"), patch.multiple
TUNING = [*tasks.HELD_OUT[:4], *tasks.MORE_LCBENCH[:8]]
GROUPS = {
    "hyperparameters": Group(
        TUNING,
        360,
        50,
        _default,
        {
            "Start in the middle": off(InitialDesign, starts_in_the_middle=False),
            "Uniform proposals": off(Mixture, uniform_share=0),
            "Log warping": off(LogWarping, quantile=1),
            "Additive kernel": off(Kernel, additive=(1e-12, 1)),
            "Variance inflation": off(Improvement, inflation=1),
        },
    ),
    "four trials at once": Group(
        TUNING,
        240,
        40,
        functools.partial(_plain, "auto, 4 open"),
        {"Fantasies for pending trials": off(Improvement, fantasises=False)},
    ),
    "size limit": Group(
        ["s 0.55", "m 0.57", "l 0.66"],
        48,
        50,
        _under_a_size_limit,
        {
            "Repair": off(Repair, trials=()),
            "Shared kernel": off(Kernel, shared=(1e-12, 1)),
        },
    ),
    "many dimensions": Group(
        ["wide-20", "wide-36", "wide-60"],
        120,
        60,
        _default,
        {
            "Sparse steps": off(Mixture, sparse_share=0),
            "Local search": off(LocalSearch, steps=()),
        },
    ),
    "branches": Group(
        [f"families-{index}" for index in range(60, 100)],
        160,
        80,
        _default,
        {
            "Branch tuning": off(BranchTuning, share=0),
            "A branch's middle first": patch.object(branches, "middle", lambda *_: None),
            "A branch's trust region": off(BranchTuning, own_step=1, shared_step=1),
            "Probing": off(Probing, share=0),
        },
    ),
    "pruning": Group(
        tasks.MORE_LCBENCH,
        480,
        14,
        _pruned,
        {
            "A scale for each step": off(Mixture, log_scales=(0, 0)),
            "Damped forecasts": off(Extrapolation, damping=1),
            "Cost awareness": off(CostAwareness, least_cost=1),
            "Forecasts for the surrogate": off(Pruner, forecast=_as_it_stood),
            "Allowance for late gains": off(Extrapolation, allowance=0),
        },
    ),
    "noise": Group(
        [f"{name}+noise" for name in ("wide-5", "wide-8", *tasks.MORE_LCBENCH[:2])],
        160,
        80,
        _noisy,
        {
            "Repeats": off(race.Repeats, schedule=()),
            "Pooling": patch.object(race.Pooling, "least_candidates", math.inf),
            "Knowledge gradient": patch.object(race, "_knowledge_gradients", _fewest_runs),
        },
    ),
    "two objectives": Group(
        ["slice_localization", "cifar10"],
        60,
        40,
        _front,
        {
            "Bounded reference point": off(Hypervolume, bounded_share=0),
            "Milder warping for a front": off(LogWarping, front_quantile=LogWarping.quantile),
        },
    ),
    "long searches": Group(
        ["imagenet", *tasks.MORE_LCBENCH[:3]],
        24,
        250,
        _default,
        {
            "Trust region": off(TrustRegion, trials=10**6),
            "Restarts": off(Restarts, patience=math.inf),
        },
    ),
}


def score(folders: Folders, group: str, switch: str, name: str, seed: int, trials: int) -> float:
    with GROUPS[group].switches.get(switch, nullcontext()):
        regrets = np.array(GROUPS[group].regrets(folders, name, seed, trials))
    return float(np.log(regrets[trials // 3 :].clip(0) + FLOOR).mean())


def report(results: Path, folders: Folders, quick: bool, groups: Any = GROUPS) -> None:
    rows = []
    for title in groups:
        group = GROUPS[title]
        names = [name for name in group.tasks if folders.lcbench or not name[0].isdigit()]
        if not names or (title == "size limit" and folders.gpt is None):
            continue
        runs, trials = (2, 7) if quick else (group.runs, group.trials)
        names, switches = names[-1:] if quick else names, ["none", *group.switches]
        jobs = [
            (title, switch, names[run % len(names)], FIRST_SEED + run, trials)
            for run in range(runs)
            for switch in switches
        ]
        found = run_jobs(results / "ablation.jsonl", jobs, functools.partial(score, folders))
        scores = np.reshape(list(found.values()), (runs, -1))
        for switch, gaps in zip(group.switches, (scores[:, 1:] - scores[:, :1]).T, strict=True):
            error = gaps.std(ddof=1) / math.sqrt(runs)
            effect = f"{gaps.mean():+.2f} ± {error:.2f}"
            rows.append([switch, title, runs, effect, f"{math.exp(gaps.mean()):.2f}"])
    header = ["Heuristic", "Tasks", "Pairs", "Change in log regret", "Regret without ÷ with"]
    print_table("Ablation", header, rows)
