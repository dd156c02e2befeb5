import gc
import logging
import os
import signal
import weakref
from pathlib import Path
from types import SimpleNamespace

import lightning.pytorch as L
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping

from tests import scripts
from tests.tiny import QUIET, Behaviour, Net, build
from torch_cmawm import Float, Search, load
from torch_cmawm.lightning import CandidateCallback, LightningObjective
from torch_cmawm.search.running.execution import clean_up

SPACE = {"offset": Float(0, 1)}


def ours(make=build, data=None, monitor="score", **trainer):
    return LightningObjective(make, data, monitor=monitor, trainer={"max_epochs": 3, **trainer})


def one_trial(objective, **options):
    search = Search({"offset": 0.0}, **options)
    search.run(objective)
    return search.trials[0]


def test_the_value_and_the_weights_are_those_of_the_best_epoch(tmp_path):
    search, objective = Search(SPACE, seed=0, directory="run"), ours()
    search.run(objective, 3)
    offset = min(trial.params["offset"] for trial in search.trials)
    assert search.best.value == pytest.approx(1 + offset)
    assert [step for step, _ in search.best.curve] == [1, 2, 3]  # and no sanity check
    for source in (search, Search(SPACE, directory="run"), load("run")):
        model = objective.load_best(source)
        assert (model.offset, model.clock, model.training) == (offset, 2, False)
    assert os.listdir(tmp_path) == ["run"]


@pytest.mark.parametrize("package", [L, pytorch_lightning])
def test_your_own_trainer_from_either_package(package):
    kind = type("Model", (Behaviour, package.LightningModule), {})

    def objective(trial):
        callback = CandidateCallback(trial, monitor="score")
        trainer = package.Trainer(max_epochs=3, callbacks=callback, **QUIET)
        trainer.fit(model := kind())
        model.offset = -50
        trainer.validate(model, verbose=False)  # fires the same hooks, and must not count

    assert one_trial(objective).curve == [(1, 3), (2, 1), (3, 2)]
    assert one_trial(ours(lambda params: kind()), mode="max").value == 3


def test_a_metric_logged_at_the_end_of_the_epoch_is_neither_late_nor_counted_twice():
    class Late(Net):
        def on_validation_epoch_end(self):
            if self.clock != 2:
                self.log("late", self.score())

    assert one_trial(ours(lambda params: Late(), monitor="late")).curve == [(1, 3), (2, 2)]


@pytest.mark.parametrize(
    ("trainer", "count"), [({"val_check_interval": 1}, 6), ({"check_val_every_n_epoch": 2}, 1)]
)
def test_each_validation_is_a_report(trainer, count):
    assert len(one_trial(ours(**trainer)).curve) == count


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (ours(monitor="scroe"), r"monitor='scroe' was not logged.*\['score'\]"),
        (ours(limit_val_batches=0), "ended without a validation"),
        (ours(lambda params: torch.nn.Linear(1, 1)), "must return a LightningModule"),
    ],
)
def test_a_mistake_in_the_set_up_stops_the_first_trial(objective, message):
    search = Search(SPACE)
    with pytest.raises(RuntimeError, match=message):
        search.run(objective, 10)
    assert len(search.trials) == 1


@pytest.mark.parametrize("least", [None, 3])
def test_a_hopeless_trial_is_pruned(least):
    models = []

    def make(params):
        models.append(Net(params["offset"], (5, 4, 3, 2, 1)))
        return models[-1]

    start = [{"offset": offset} for offset in (0, 0.1, 0.2, 0.3, 0.4, 1)]
    search = Search(SPACE, pruner="auto", start=start)
    search.run(ours(make, max_epochs=5, min_epochs=least), 6)
    assert search.trials[-1].state == "pruned"
    assert (least or 1) <= models[-1].clock < 5
    assert search.best.number == 0


def test_callbacks_and_their_list_are_not_shared_between_trials():
    callbacks = [EarlyStopping("score", patience=1)]
    search = Search(SPACE, start=[{"offset": 0}, {"offset": 1}])
    search.run(ours(callbacks=callbacks), 2)
    assert [len(trial.curve) for trial in search.trials] == [3, 3]
    assert len(callbacks) == 1 and callbacks[0].wait_count == 0


def test_finished_models_are_freed_even_after_running_out_of_memory():
    class Greedy(Net):
        def on_train_epoch_end(self):
            if len(models) == 2:
                raise torch.OutOfMemoryError("CUDA out of memory")

    class Data(L.LightningDataModule):
        train_dataloader, val_dataloader = Behaviour.train_dataloader, Behaviour.val_dataloader

    def make(params):
        assert not any(model() for model in models)
        models.append(weakref.ref(model := Greedy(**params)))
        return model

    models, search = [], Search(SPACE)
    gc.disable()
    try:
        search.run(ours(make, Data()), 4)
    finally:
        gc.enable()
    assert [trial.state for trial in search.trials] == [
        "complete",
        "failed",
        "complete",
        "complete",
    ]
    assert not any(model() for model in models)


def test_a_seeded_search_trains_alike_and_leaves_the_global_generator_alone():
    state, weights = torch.get_rng_state(), []
    for _ in range(2):
        search = Search(SPACE, seed=0)
        search.run(ours(), 2)
        assert torch.equal(torch.get_rng_state(), state)
        weights.append(search.weights(search.best))
    assert weights[0] == weights[1]


@pytest.mark.parametrize("hook", ["setup", "on_train_epoch_end", "on_train_end"])
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_stops_the_search_and_scores_nothing(hook, number, status):
    kind = type("Stopped", (Net,), {hook: lambda self, **stage: signal.raise_signal(number)})
    search, handler = Search(SPACE), signal.getsignal(signal.SIGINT)
    with pytest.raises(SystemExit) as stop:
        search.run(ours(lambda params: kind()), 3)
    assert stop.value.code == status
    assert [(trial.state, trial.value) for trial in search.trials] == [("running", None)]
    assert signal.getsignal(signal.SIGINT) is handler
    search.run(ours(), 1)
    assert [trial.state for trial in search.trials] == ["complete"]


def test_no_banner_is_printed():
    code = """
        from tests.tiny import build
        from torch_cmawm import Float, Search
        from torch_cmawm.lightning import LightningObjective

        objective = LightningObjective(build, monitor="score", trainer={"max_epochs": 2})
        Search({"offset": Float(0, 1)}).run(objective, 2)
    """
    assert scripts.finished(code) == ""
    one_trial(ours())
    assert logging.getLogger("lightning.pytorch").level == logging.INFO


def test_weights_from_a_stranger_run_no_code():
    class Trap:
        def __reduce__(self):
            return Path("sprung").touch, ()

    search = Search(SPACE, directory="run")
    trial = search.ask()
    trial.attempt.report(1.0, 1, weights=Trap())
    search.tell(trial, 1.0)
    with pytest.raises(Exception, match="Weights only load failed"):
        ours().load_best(load("run"))
    assert not Path("sprung").exists()


def test_ranks_that_hold_different_candidates_are_stopped():
    trial = Search(SPACE).ask()
    strategy = SimpleNamespace(broadcast=lambda key: (-1.0,), reduce_boolean_decision=bool)
    with pytest.raises(RuntimeError, match="different candidates"):
        CandidateCallback(trial, "score").on_fit_start(
            SimpleNamespace(world_size=2, strategy=strategy), None
        )
    clean_up(trial.attempt)


SEVERAL_DEVICES = """
    import os, sys
    from tests.tiny import Net
    from torch_cmawm import Float, Search
    from torch_cmawm.lightning import LightningObjective

    class Noting(Net):
        def score(self):
            return super().score() + self.global_rank  # so the ranks' own scores differ

        def on_train_end(self):
            with open(f"rank{self.global_rank}", "a") as file:
                print(self.offset, int(self.clock), file=file)

    def build(params):
        return Noting(params["offset"], (5, 4, 3, 2, 1))

    if __name__ == "__main__":
        trainer = {"max_epochs": 5, "accelerator": "cpu", "devices": 2, "strategy": sys.argv[1]}
        objective = LightningObjective(build, monitor="score", trainer=trainer)
        start = [{"offset": offset} for offset in (0.3, 0.4, 0.2, 1)]
        search = Search({"offset": Float(0, 1)}, directory="run", pruner="auto", start=start)
        search.run(objective, int(sys.argv[2]))
        assert objective.load_best(search).clock == 5
"""


@pytest.mark.parametrize(("strategy", "total"), [("ddp", 6), ("ddp_spawn", 4), ("torchrun", 6)])
def test_all_ranks_train_one_candidate_which_is_recorded_once(strategy, total):
    start = [{"offset": offset} for offset in (0.3, 0.4, 0.2, 1)]
    search = Search(SPACE, directory="run", pruner="auto", start=start)
    search.run(ours(lambda params: Net(params["offset"] + 0.5, (5, 4, 3, 2, 1)), max_epochs=5), 2)
    launcher = []
    if strategy == "torchrun":
        launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
        launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    scripts.finished(SEVERAL_DEVICES, "ddp" if launcher else strategy, total, launcher=launcher)
    trials = load("run").trials[2:]
    assert len(trials) == total - 2
    assert (trials[0].value, trials[1].state) == (pytest.approx(1.7), "pruned")
    expected = "".join(f"{trial.params['offset']} {len(trial.curve)}\n" for trial in trials)
    assert Path("rank0").read_text() == Path("rank1").read_text() == expected
