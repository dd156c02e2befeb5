"""One bad trial costs one trial."""

import math
import os
import random
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import psutil
import pytest

from tests import scripts
from torch_cmawm import Float, Int, Search, load

SPACE = {"x": Float(0, 1)}


def states(search):
    return [trial.state for trial in search.trials]


def is_gone(file):
    pid = int(Path(file).read_text())
    return not psutil.pid_exists(pid) or scripts.gone(psutil.Process(pid))


@pytest.mark.parametrize("where", ["one worker", "two workers", "threads"])
def test_a_trial_that_hangs_is_ended_with_all_that_it_started(where):
    def objective(trial):
        if trial.number == 1:  # a daemon: its parent exits, and it has a session of its own
            os.system(f"setsid sh -c 'echo $$ > {file}; exec sleep 600' &")
            while True:
                sum(range(10**11))  # in C, so no signal handler runs
        return trial.params["x"]

    search, file = Search(SPACE), Path("daemon").resolve()
    with ThreadPoolExecutor(1) as threads:
        options = {"two workers": {"workers": 2}, "threads": {"executor": threads}}.get(where, {})
        search.run(objective, 4, trial_timeout=1, **options)
    assert states(search) == ["complete", "failed", "complete", "complete"]
    assert "trial_timeout=1" in search.trials[1].error and is_gone(file)


def corrupting(kind):
    def objective(trial):
        import os  # whose module outlasts the trial

        os.corrupted = getattr(os, "corrupted", False) or trial.number == 2
        if os.corrupted:
            raise kind(f"the device is lost at {id(trial):#x}")
        return trial.params["x"]

    return objective


@pytest.mark.parametrize("kind", [RuntimeError, ValueError])
def test_a_corrupted_worker_is_replaced(kind):
    (search := Search(SPACE)).run(corrupting(kind), 12, trial_timeout=60)
    assert states(search).count("failed") == 1


def test_a_corrupted_process_of_an_executor_is_passed_by():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        (search := Search(SPACE)).run(corrupting(RuntimeError), 7, executor=executor)
    assert [trial.number for trial in search.trials if trial.state != "complete"] == [2]


@pytest.mark.parametrize("total", [7, 40])
def test_a_corrupted_search_stops_and_its_trials_do_not_count(total, monkeypatch):
    monkeypatch.setattr(os, "corrupted", False, raising=False)
    with pytest.raises(RuntimeError, match=r"this process is corrupted.*device is lost"):
        Search(SPACE, directory="run").run(corrupting(RuntimeError), total)
    assert states(load("run"))[:4] == ["complete", "complete", "failed", "running"]
    os.corrupted = False
    (search := Search(SPACE, directory="run")).run(corrupting(RuntimeError), total)
    assert states(search).count("complete") == total - 1


@pytest.mark.parametrize("how", ["by candidate", "by chance", "nan from the start"])
def test_a_space_in_which_most_candidates_fail_runs_to_its_end(how):
    chance = random.Random(0)

    def objective(trial):
        if how == "nan from the start":
            return 1.0 if trial.number % 12 == 11 else math.nan
        if trial.number and (
            chance.random() < 0.85 if how == "by chance" else trial.params["k"] % 11
        ):
            raise ValueError("too large")
        return 1.0

    (search := Search({"k": Int(0, 10**6)}, seed=0)).run(objective, 60)
    assert "running" not in states(search) and 40 < states(search).count("failed") < 60


def test_a_run_in_which_all_fail_raises_whatever_their_errors():
    with pytest.raises(RuntimeError, match="first 9 trials all failed"):
        Search(SPACE).run(lambda trial: math.nan, 9)


def test_the_root_of_a_chain_of_exceptions_is_named(caplog):
    def objective(trial):
        try:
            open("data.bin").close()
        finally:
            raise AttributeError("no loader")

    Search(SPACE).run(objective, 1)
    assert "no loader (caused by FileNotFoundError" in caplog.text


def test_a_forked_pool_can_be_ended():
    code = """
        import os, time
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context
        from torch_cmawm import Float, Search

        def objective(trial):
            time.sleep(600 if trial.number else 0.3)
            os._exit(9)

        with ProcessPoolExecutor(2, get_context("fork")) as pool:
            try:
                Search([Float(0, 1)]).run(objective, 4, workers=2, executor=pool)
            except RuntimeError as error:
                print(error)
    """
    assert "the executor failed" in scripts.finished(code)


def test_target_and_patience():
    values = [5, 4, 6, 3, 7, 7, 7, 1, 9]
    for ending, count in [({"target": 3}, 4), ({"patience": 3}, 7), ({"patience": 1}, 3)]:
        for _ in range(2):  # and a resumed search knows that it is done
            search = Search(SPACE, directory=str(count))
            search.run(lambda trial: values[trial.number], **ending)
            assert len(search.trials) == count
    (search := Search(SPACE, mode="max")).run(lambda trial: values[trial.number], target=6)
    assert len(search.trials) == 3


@pytest.mark.parametrize("bad", [{"trial_timeout": 0}, {"target": math.nan}, {"patience": 0}])
def test_bad_budgets_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Search(SPACE).run(lambda trial: 0, 1, **bad)
