"""Every searcher of the comparison by name, and one measured run of one of them."""

import time
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.nas import peers
from benchmarks.nas.peers import Objective
from benchmarks.nas.tasks import Recorder, load_task
from torch_cmawm import Search
from torch_cmawm.search.deciding.algorithms import mutations


def ours(
    space: Any, objective: Objective, trials: int, seed: int, at_once: int = 1, **options: Any
) -> None:
    """Several open trials end in random order."""
    search, random, running = Search(space, seed=seed, **options), np.random.default_rng(seed), []
    for told in range(trials):
        while len(running) < min(at_once, trials - told):
            running.append(search.ask())
        trial = running.pop(random.integers(len(running)))
        search.tell(trial, objective(trial.params))


def patched(owner: Any, name: str, replacement: Any, *arguments: Any) -> None:
    with mock.patch.object(owner, name, replacement):
        ours(*arguments)


def _uniform(elitist: Any, *arguments: Any) -> Any:
    layout, random = elitist.layout, arguments[-1]
    return layout.from_unit_cube(random.random((mutations.Mixture.count, len(layout))))


PEERS = {
    "random": peers.random_search,
    "evolution": peers.regularised_evolution,
    "CatCMAwM": peers.cat_cma,
    "TPE": partial(peers.with_optuna, "TPESampler"),
    "GP": partial(peers.with_optuna, "GPSampler"),
}
VARIANTS = {
    "auto, 4 open": partial(ours, at_once=4),
    "MarginSampler": partial(peers.with_optuna, "MarginSampler"),
    "auto, without the (1+1)": partial(patched, mutations, "draw", _uniform),
    "one-plus-one": partial(ours, algorithm="one-plus-one"),
    "population": partial(ours, algorithm="population"),
}
SEARCHERS = {"auto": ours, **PEERS, **VARIANTS}


def measure(lcbench: Path | None, searcher: str, task_name: str, seed: int, trials: int) -> Any:
    task = load_task(task_name, lcbench)
    recorder, began = Recorder(task, seed), time.process_time()
    SEARCHERS[searcher](task.space, recorder, trials, seed)
    return {
        "regrets": recorder.regrets,
        "repeats": 1 - len(recorder.seen) / trials,
        "ms": 1e3 * (time.process_time() - began) / trials,
    }
