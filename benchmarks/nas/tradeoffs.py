"""Loss against a recorded cost: as two objectives, and with a limit on the cost."""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import moocore
import numpy as np

from benchmarks.nas import peers, tasks
from benchmarks.nas.regret import compare
from benchmarks.nas.tasks import Task, load_task
from benchmarks.results import run_jobs
from torch_cmawm import Search
from torch_cmawm.space.tree import Tree

COSTS = {"protein_structure": "model_size", "cifar100": "model_size", "phoneme": "train_time"}
COSTS |= {"167168": "time", "slice_localization": "model_size", "cifar10": "latency"}
HELD_OUT = ["slice_localization", "cifar10"]
SEEDS = {"auto": 12, "GP": 3, "TPE": 10, "random": 20}


@dataclass(frozen=True)
class Costly:
    task: Task
    cost: Callable[[dict[str, Any]], float]  # its logarithm, without noise
    table: Any  # the true loss and cost of all candidates, or of many

    @functools.cached_property
    def limit(self) -> float:
        return float(np.quantile(self.table[:, 1], 0.25)) + 1e-9

    @functools.cached_property
    def _scale(self) -> tuple[Any, Any]:
        low = self.table.min(0)
        return low, np.array([np.median(self.table[:, 0]), self.table[:, 1].max()]) - low

    def volume(self, points: Any) -> float:
        low, span = self._scale
        return float(moocore.hypervolume(((points - low) / span).clip(0, 1), ref=[1, 1]))


@functools.cache
def load_costly(name: str, lcbench: Path | None) -> Costly:
    task = load_task(name, lcbench)
    if name in tasks.LCBENCH:
        return _from_the_surrogate(task, tasks.lcbench_model(name, lcbench))
    rows = tasks.table_of(name)._dataset
    costs = {key: math.log(np.mean(row[COSTS[name]])) for key, row in rows.items()}
    table = np.array([[tasks.losses_of(row).mean(), costs[key]] for key, row in rows.items()])
    lists = {key: list(spec.options) for key, spec in task.space.items()}
    return Costly(task, lambda params: costs[tasks.row_key(lists, params)], table)


def _from_the_surrogate(task: Task, model: Callable[[Any], Any]) -> Costly:
    """50,000 uniform points stand for the table, and its front is refined by mutation."""
    tree, random = Tree(task.space), np.random.default_rng(0)

    def scores(candidates: list[dict[str, Any]]) -> Any:
        outputs = model(
            [[tasks.EPOCHS, *(params[key] for key in task.space)] for params in candidates]
        )
        return np.stack([-outputs[:, 1], np.log(outputs[:, 0])], 1)

    units = random.random((50_000, len(tree.layout)))
    table = scores([peers.decode(tree, unit) for unit in units])
    front, values = units, table
    for step in np.geomspace(0.2, 0.01, 20):
        leading = moocore.is_nondominated(values)
        front, values = front[leading], values[leading]
        parents = front[random.integers(len(front), size=1000)]
        children = (parents + step * random.standard_normal(parents.shape)).clip(0, 1)
        front = np.vstack([front, children])
        values = np.vstack([values, scores([peers.decode(tree, unit) for unit in children])])
    table = np.vstack([table, values[moocore.is_nondominated(values)]])
    return Costly(task, lambda params: float(scores([params])[0, 1]), table)


def _search(
    searcher: str, costly: Costly, observe: Any, limit: float | None, trials: int, seed: int
) -> None:
    space = costly.task.space
    if searcher == "random":
        peers.random_search(space, observe, trials, seed)
    elif searcher == "auto":
        goal: dict[str, Any] = {"objectives": {"loss": "min", "cost": "min"}}
        if limit is not None:
            goal = {"objectives": {"loss": "min"}, "limits": {"cost": {"max": limit}}}
        Search(space, seed=seed, **goal).run(lambda trial: observe(trial.params), trials)
    else:

        def objective(trial: Any) -> Any:
            seen = observe(peers.suggest(trial, space))
            if limit is None:
                return seen["loss"], seen["cost"]
            trial.set_constraint("cost", seen["cost"] - limit)
            return seen["loss"]

        directions = ["minimize"] * (2 if limit is None else 1)
        study = peers.quiet_study(f"{searcher}Sampler", seed, directions=directions)
        study.optimize(objective, trials)


def measure(
    lcbench: Path | None, kind: str, searcher: str, name: str, seed: int, trials: int
) -> Any:
    costly, random, tried = load_costly(name, lcbench), np.random.default_rng([seed, 1]), []
    limit = costly.limit if kind == "limit" else None

    def observe(params: dict[str, Any]) -> dict[str, float]:
        runs = costly.task.runs(params)
        tried.append((np.mean(runs), costly.cost(params), random.choice(runs)))
        return {"loss": tried[-1][2], "cost": tried[-1][1]}

    began = time.process_time()
    _search(searcher, costly, observe, limit, trials, seed)
    ms, points = 1e3 * (time.process_time() - began) / trials, np.array(tried)
    if limit is None:
        whole = costly.volume(costly.table)
        regrets = [1 - costly.volume(points[:n, :2]) / whole for n in range(1, trials + 1)]
    else:
        allowed = costly.table[costly.table[:, 1] <= limit, 0]
        true = (points[:, 0] - allowed.min()) / (np.median(allowed) - allowed.min())
        true = np.where(points[:, 1] <= limit, true.clip(0, 1), 1)
        seen = np.where(points[:, 1] <= limit, points[:, 2], math.inf)
        regrets = [float(true[seen[:n].argmin()]) for n in range(1, trials + 1)]
    return {"regrets": regrets, "ms": ms}


def report(folder: Path, lcbench: Path | None, quick: bool) -> None:
    names = ["phoneme"] if quick else [n for n in COSTS if lcbench or n not in tasks.LCBENCH]
    for kind, title in {"front": "Two objectives", "limit": "A limit"}.items():
        results = {}
        for searcher, seeds in SEEDS.items():
            count, trials = (1, 12) if quick else (seeds, 100)
            jobs = [(kind, searcher, name, s, trials) for s in range(count) for name in names]
            file = folder / f"tradeoffs-{searcher}.jsonl"
            runs = list(run_jobs(file, jobs, functools.partial(measure, lcbench)).values())
            results[searcher] = [runs[index :: len(names)] for index in range(len(names))]
        compare(title, results, [name in HELD_OUT or quick for name in names])
