"""Every searcher of the comparison by name, and one measured run of one of them."""

import time
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.nas import peers
from benchmarks.nas.tasks import Recorder, load_task

PEERS = {
    "random": peers.random_search,
    "evolution": peers.regularised_evolution,
    "CatCMAwM": peers.cat_cma,
    "TPE": partial(peers.with_optuna, "TPESampler"),
    "GP": partial(peers.with_optuna, "GPSampler"),
}


def measure(lcbench: Path | None, searcher: str, task_name: str, seed: int, trials: int) -> Any:
    task = load_task(task_name, lcbench)
    recorder, began = Recorder(task, seed), time.process_time()
    PEERS[searcher](task.space, recorder, trials, seed)
    return {
        "regrets": recorder.regrets,
        "repeats": 1 - len(recorder.seen) / trials,
        "ms": 1e3 * (time.process_time() - began) / trials,
    }
