import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import distributed
import psutil
import pytest
import torch

from tests import scripts, tiny
from tests.test_search import SPACE, bowl
from torch_cmawm import Float, Search, load
from torch_cmawm.lightning import LightningObjective
from torch_cmawm.search.running.workers import worker_environment

OFFSETS = [{"offset": offset} for offset in (0.3, 0, 0.1, 0.2, 0.4, 0.5, 0.9, 1)]


def lightning_objective(dies_at, again):
    """The worker that trains one candidate is killed, the first time or every time."""
    marker = Path("killed").resolve()

    def build(params):
        class Mortal(tiny.Net):
            def on_train_epoch_end(self):
                if self.offset == dies_at and (again or not marker.exists()):
                    marker.touch()
                    os.kill(os.getpid(), signal.SIGKILL)

        return Mortal(params["offset"], (5, 4, 3, 2, 1))

    return LightningObjective(build, monitor="score", trainer={"max_epochs": 5})


def test_local_workers_prune_keep_weights_and_survive_a_death():
    objective = lightning_objective(dies_at=0.3, again=True)
    search = Search({"offset": Float(0, 1)}, pruner="auto", start=OFFSETS, directory="run")
    search.run(objective, 8, workers=2)
    assert [trial.number for trial in search.trials if trial.state == "failed"] == [0]
    assert "The worker died" in search.trials[0].error
    assert search.trials[-1].state == "pruned"
    assert (objective.load_best(search).offset, objective.load_best(search).clock) == (0, 5)


def test_dask_trains_a_killed_workers_trial_again():
    objective = lightning_objective(dies_at=0.3, again=False)
    search = Search({"offset": Float(0, 1)}, pruner="auto", start=OFFSETS)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        search.run(objective, 8, workers=2, executor=client)
    assert Path("killed").exists()
    assert {trial.state for trial in search.trials} == {"complete", "pruned"}
    assert objective.load_best(search).clock == 5


def test_a_free_worker_gets_a_new_candidate_at_once():
    release = threading.Event()

    def objective(trial):
        if trial.number == 0:
            assert release.wait(60)
        if trial.number == 15:
            release.set()
        return bowl(trial)

    search = Search(SPACE, seed=0)
    with ThreadPoolExecutor(2) as executor:
        search.run(objective, 20, workers=2, executor=executor)
        assert executor.submit(abs, -1).result() == 1  # it is the user's to shut down
    assert [trial.state for trial in search.trials] == ["complete"] * 20


def test_a_process_pool_takes_a_lambda_and_its_breaking_loses_no_trial():
    search = Search(SPACE, seed=0)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        search.run(lambda trial: trial.params["x"], 3, executor=executor)
        with pytest.raises(RuntimeError, match="the executor failed"):
            search.run(lambda trial: os._exit(1), 5, executor=executor)
    search.run(bowl, 5)
    assert [trial.state for trial in search.trials] == ["complete"] * 5


def test_an_objective_that_cannot_travel_is_refused_before_any_trial():
    search, lock = Search(SPACE), threading.Lock()
    with pytest.raises(TypeError, match="must be picklable"):
        search.run(lambda trial: lock.locked(), 5, workers=2)
    assert not search.trials


def test_threads_and_gpus_are_shared_out(monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    search = Search(SPACE)
    search.run(lambda trial: torch.get_num_threads(), 2, workers=2)
    assert [trial.value for trial in search.trials] == [1, 1]
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    assert [worker_environment(i, 3)["CUDA_VISIBLE_DEVICES"] for i in range(3)] == ["4", "7", "4"]


@pytest.mark.parametrize(
    ("workers", "number", "to_all", "status"),
    [
        (1, signal.SIGINT, True, 130),
        (1, signal.SIGTERM, False, 143),
        (2, signal.SIGINT, True, 130),
        (2, signal.SIGTERM, False, 143),
        (2, signal.SIGTERM, True, 143),
        (2, signal.SIGKILL, False, -9),
    ],
)
def test_a_signal_stops_everything_and_the_search_resumes(workers, number, to_all, status):
    code = """
        import pathlib, sys, time
        from torch_cmawm import Float, Search

        def objective(trial):
            trial.report(0.5, 1)
            if trial.number >= 2:
                pathlib.Path(f"training{trial.number}").touch()
                time.sleep(600)

        Search([Float(0, 1)], directory="run").run(objective, 9, workers=int(sys.argv[1]))
    """
    with scripts.started(code, workers) as process:
        scripts.wait_for(lambda: len(list(Path().glob("training*"))) == workers)
        children = psutil.Process(process.pid).children(recursive=True)
        (os.killpg if to_all else os.kill)(process.pid, number)
        assert process.wait(30) == status, scripts.output()
        scripts.wait_for(lambda: all(map(scripts.gone, children)), 30)
    assert "Traceback" not in scripts.output()
    before = load("run").trials
    assert [trial.state for trial in before] == ["complete"] * 2 + ["running"] * workers
    search = Search([Float(0, 1)], directory="run")
    search.run(lambda trial: 1.0, 5)
    assert [trial.params for trial in search.trials[: len(before)]] == [t.params for t in before]
    assert [trial.state for trial in search.trials] == ["complete"] * 5
