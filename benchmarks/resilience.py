"""Kills at random moments, how busy workers stay, the store's cost, and memory under Lightning."""

import contextlib
import functools
import gc
import io
import json
import multiprocessing
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from benchmarks.results import command_line, run_jobs
from torch_cmawm import Choice, Float, Int, Search, Trial, load
from torch_cmawm.search.storing import database

SPACE = {"x": Float(-5, 5), "y": Float(-5, 5), "k": Int(-9, 9), "op": Choice(["a", "b", "c"])}


def bowl(trial: Trial) -> float:
    p = trial.params
    return (p["x"] - 1) ** 2 + (p["y"] + 2) ** 2 + (p["k"] - 4) ** 2 + (p["op"] != "b")


def _until_killed(directory: str, told: Any) -> None:
    """All its time goes on opening, asking and storing, so that is where the kills land."""
    search = Search(SPACE, seed=0, directory=directory)
    while True:
        trial = search.ask()
        weights = {"number": torch.full((100_000,), trial.number)}
        trial.attempt.report(bowl(trial), 1, weights=weights)
        search.tell(trial)
        told.value = trial.number + 1


def kills(count: int) -> dict[str, Any]:
    context, random = multiprocessing.get_context("fork"), np.random.default_rng(0)
    told, lost, damaged = context.RawValue("i", 0), 0, 0
    with tempfile.TemporaryDirectory() as directory:
        for _ in range(count):
            process = context.Process(target=_until_killed, args=(directory, told))
            process.start()
            time.sleep(random.uniform(0, 0.25))
            process.kill()
            process.join()
            damaged += process.exitcode != -9
            if not told.value:
                continue
            stored = load(directory)
            lost += told.value - sum(t.state == "complete" for t in stored.trials[: told.value])
            weights = torch.load(io.BytesIO(stored.weights(stored.best)), weights_only=True)
            with database.snapshot(Path(directory)) as file:
                sound = file.execute("PRAGMA integrity_check").fetchone() == ("ok",)
            damaged += not (sound and (weights["number"] == stored.best.number).all())
        searches = [Search(SPACE, seed=0, directory=directory), Search(SPACE, seed=0)]
        for search in searches:
            search.run(bowl, told.value + 5)
    resumed, unbroken = ([(t.params, t.value) for t in search.trials] for search in searches)
    same = resumed == unbroken
    return {"trials": len(resumed), "lost": lost, "damaged": damaged, "as if unbroken": same}


def _sleep(mean: float, trial: Trial) -> float:
    trial.report(0, time.time())
    time.sleep(mean * np.random.default_rng(trial.number).uniform(0.25, 1.75))
    trial.report(0, time.time())
    return bowl(trial)


def busy(engine: str, workers: int, seconds: float, rounds: int) -> dict[str, float]:
    """From when all workers have had a trial until the last trial begins."""
    with contextlib.ExitStack() as stack:
        directory, client = stack.enter_context(tempfile.TemporaryDirectory()), None
        if engine == "Dask":
            import distributed

            cluster = distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=workers // 2,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(cluster)))
        search = Search(SPACE, seed=0, directory=directory)
        search.run(
            functools.partial(_sleep, seconds), workers * rounds, workers=workers, executor=client
        )
    spans = np.array([[step for step, _ in trial.curve] for trial in search.trials])
    first, last = spans[:workers, 0].max(), spans[:, 0].max()
    share = np.diff(spans.clip(first, last)).sum() / (workers * (last - first))
    return {"busy": round(share, 3), "trials a second": round(share * workers / seconds, 1)}


def store(early: int, late: int) -> dict[str, float]:
    times = []

    def timed(method: Any, *arguments: Any, **options: Any) -> None:
        began = time.perf_counter()
        method(*arguments, **options)
        times.append(time.perf_counter() - began)

    def objective(trial: Trial) -> None:
        for step in range(10):
            trial.report(bowl(trial) + 1 / (step + 1), step)

    with tempfile.TemporaryDirectory() as directory:
        search = Search(SPACE, seed=0, directory=directory)
        writer = search._ledger.store
        writer.save = functools.partial(timed, writer.save)
        search.run(objective, late)
        began = time.perf_counter()
        Search(SPACE, seed=0, directory=directory).ask()
        reopening = time.perf_counter() - began
    each = 1e3 * np.reshape(times, (-1, 2)).sum(1)
    costs = {
        f"ms at trial {n}": round(np.median(each[n - early // 2 : n]), 2) for n in (early, late)
    }
    return {**costs, "seconds to reopen and ask": round(reopening, 2)}


def memory(trials: int) -> dict[str, float]:
    from nas_examples import digits
    from torch_cmawm.lightning import LightningObjective

    trainer = {"max_epochs": 1, "limit_train_batches": 3}
    objective = LightningObjective(digits.build, digits.Data(), monitor="val_loss", trainer=trainer)
    search, sizes = Search(digits.SPACE, seed=0), {}
    for total in (trials // 4, trials // 2, 3 * trials // 4, trials):
        search.run(objective, total)
        sizes[f"MiB after {total}"] = round(psutil.Process().memory_info().rss / 2**20)
    return {**sizes, "models alive": sum(type(thing) is digits.Net for thing in gc.get_objects())}


JOBS = [("kills", 100), ("busy", "local", 4, 1.0, 25), ("busy", "Dask", 16, 1.0, 20)]
JOBS += [("busy", "Dask", workers, 1.0, 8) for workers in (64, 256)]
JOBS += [("store", 100, 10_000), ("memory", 200)]
QUICK = [("kills", 8), ("busy", "local", 2, 0.05, 4), ("store", 10, 30), ("memory", 4)]


def main(argv: list[str] | None = None) -> None:
    arguments = command_line(__doc__).parse_args(argv)
    torch.set_num_threads(1)
    measures = {measure.__name__: measure for measure in (kills, busy, store, memory)}
    jobs, file = QUICK if arguments.quick else JOBS, arguments.results / "resilience.jsonl"
    for job, result in run_jobs(file, jobs, lambda name, *rest: measures[name](*rest)).items():
        print(*job, json.dumps(result))


if __name__ == "__main__":
    main()
