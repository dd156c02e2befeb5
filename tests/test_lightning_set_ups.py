"""What trains alone trains in a search, and no trial touches another."""

import os
import signal
from pathlib import Path

import lightning.pytorch as L
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint, OnExceptionCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.profilers import SimpleProfiler
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils.data import DataLoader

from tests import scripts
from tests.test_lightning import SPACE, one_trial, ours
from tests.tiny import QUIET, Net, build
from torch_cmawm import Int, Ordinal, Search
from torch_cmawm.lightning import CandidateCallback, LightningObjective

SLURM = {"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "4", "SLURM_JOB_NAME": "job"}
SLURM |= {"SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0", "SLURM_NNODES": "2"}


def numbers(folder):
    return sorted(name.rpartition("trial_")[2] for name in os.listdir(folder))


@pytest.mark.parametrize("as_function", [False, True])
def test_each_trial_has_its_own_objects_and_folders(as_function):
    given = {
        "max_epochs": 2,
        "accelerator": "cpu",
        "strategy": SingleDeviceStrategy("cpu"),
        "logger": CSVLogger("logs", version="mine"),
        "profiler": SimpleProfiler("profiles", "profile"),
        "callbacks": [ModelCheckpoint("saved", monitor="score"), LearningRateMonitor()],
    }
    trainer = (lambda params: given) if as_function else given
    search = Search(SPACE, start=[{"offset": offset} for offset in (0, 0.5, 1)])
    search.run(LightningObjective(build, monitor="score", trainer=trainer), 3)
    assert [trial.state for trial in search.trials] == ["complete"] * 3
    for folder in ("logs/lightning_logs", "saved", "profiles"):
        assert numbers(folder) == ["0", "1", "2"]
    assert len(list(Path("saved").glob("*/*.ckpt"))) == 3  # though later ones are worse


def test_by_default_a_trial_logs_to_its_directory():
    search = Search(SPACE, directory="run")
    search.run(ours(callbacks=[LearningRateMonitor()], log_every_n_steps=1), 2)
    for trial in search.trials:
        (file,) = trial.directory.rglob("events.out.*")  # since TensorBoard is installed
        assert b"lr-SGD" in file.read_bytes()


def test_a_trainers_switches_and_seeds_do_not_outlast_its_trial():
    one_trial(ours(lambda params: L.seed_everything(5) and Net(), deterministic=True))
    assert not torch.are_deterministic_algorithms_enabled() and "PL_GLOBAL_SEED" not in os.environ


def test_a_range_among_the_trainers_arguments_is_refused():
    with pytest.raises(TypeError, match=r"trainer holds Int\(1, 5\)"):
        ours(max_epochs=Int(1, 5))


def leave_a_checkpoint(file, epochs=2):
    (trainer := L.Trainer(max_epochs=epochs, **QUIET)).fit(Net())
    trainer.save_checkpoint(file)


@pytest.mark.parametrize("name", ["hpc_ckpt_1.ckpt", "on_exception.ckpt"])
@pytest.mark.filterwarnings("ignore:.*(srun|without a model)")
def test_no_trial_starts_from_a_checkpoint_that_lies_around(name, monkeypatch):
    leave_a_checkpoint(name)
    for variable, value in (
        SLURM | {"SLURM_NTASKS": "1", "SLURM_NTASKS_PER_NODE": "1", "SLURM_NNODES": "1"}
    ).items():
        monkeypatch.setenv(variable, value)

    def objective(trial):
        callbacks = [CandidateCallback(trial, "score"), OnExceptionCheckpoint(".")]
        L.Trainer(max_epochs=3, callbacks=callbacks, logger=False, enable_progress_bar=False).fit(
            Net()
        )

    with pytest.warns(UserWarning, match="starts afresh"):
        assert one_trial(objective).curve == [(1, 3), (2, 1), (3, 2)]


def test_a_checkpoint_that_leaves_nothing_to_train_is_named():
    leave_a_checkpoint("done.ckpt")

    def objective(trial):
        trainer = L.Trainer(max_epochs=2, callbacks=[CandidateCallback(trial, "score")], **QUIET)
        trainer.fit(Net(), ckpt_path="done.ckpt")

    with pytest.raises(RuntimeError, match=r"ckpt_path='done.ckpt' leaves nothing to train"):
        one_trial(objective)


@pytest.mark.filterwarnings("ignore:.*srun")
def test_a_slurm_job_with_several_tasks_and_a_requeue_signal(monkeypatch):
    class Signalled(Net):
        def on_train_epoch_end(self):
            if self.offset == 0 and self.clock == 2:
                signal.raise_signal(signal.SIGUSR1)

    Path("scontrol").write_text("#!/bin/sh\n")
    os.chmod("scontrol", 0o755)
    for variable, value in {**SLURM, "SLURM_JOB_ID": "7", "PATH": os.getcwd()}.items():
        monkeypatch.setenv(variable, value)
    search = Search(SPACE, start=[{"offset": 0}, {"offset": 1}], directory="run")
    search.run(ours(lambda params: Signalled(**params)), 2)
    assert [[value for _, value in t.curve] for t in search.trials] == [[3, 1, 2], [4, 2, 3]]


class ByEpoch(Net):
    """Its score depends on the share of the epochs done, however many steps those take."""

    def __init__(self, offset, batch):
        super().__init__(offset)
        self.batch = batch

    def score(self):
        return self.offset + 1 / (0.1 + self.global_step * self.batch / 16)

    def train_dataloader(self):
        return DataLoader(torch.ones(16, 1), batch_size=self.batch)


def test_pruning_compares_the_same_share_of_training():
    start = [{"offset": 0.1, "batch": 8}, {"offset": 0, "batch": 1}, {"offset": 1, "batch": 1}]
    search = Search({**SPACE, "batch": Ordinal([1, 8])}, pruner="auto", start=start)
    search.run(ours(lambda params: ByEpoch(**params), max_epochs=4, val_check_interval=1), 3)
    assert [trial.state for trial in search.trials] == ["complete", "complete", "pruned"]


def test_pruning_stops_a_trial_that_holds_several_fits():
    steps = []

    def objective(trial):
        scores = []
        for _ in range(3):
            trainer = L.Trainer(max_epochs=5, callbacks=CandidateCallback(trial, "score"), **QUIET)
            trainer.fit(Net(trial.params["offset"], (1.5, 1.1, 1.05, 1.02, 1)))
            steps.append(trainer.global_step)
            scores.append(trainer.callback_metrics["score"])
        return min(scores)

    search = Search(SPACE, pruner="auto", start=[{"offset": 0}, {"offset": 1}])
    search.run(objective, 2)
    assert search.trials[1].state == "pruned"
    assert steps[:3] == [10] * 3 and steps[-1] == 1 and sum(steps[3:]) <= 12


@pytest.mark.parametrize("how", ["fork", "spawn", "forkserver", "dask"])
def test_data_loaders_have_workers_in_a_worker(how):
    code = """
        import multiprocessing, sys, torch
        from torch_cmawm import Float, Search

        class Squares(torch.utils.data.Dataset):
            def __len__(self):
                return 3

            def __getitem__(self, index):
                return index**2

        def objective(trial):
            return sum(torch.utils.data.DataLoader(Squares(), num_workers=1))

        if __name__ == "__main__":
            search = Search({"x": Float(0, 1)})
            if sys.argv[1] == "dask":
                from distributed import Client

                with Client(n_workers=1, host="127.0.0.1", dashboard_address=None) as client:
                    search.run(objective, 1, executor=client)
            else:
                multiprocessing.set_start_method(sys.argv[1])
                search.run(objective, 1, workers=2)
            assert search.best.value == 5
    """
    assert "Traceback" not in scripts.finished(code, how)


class Interrupted(Net):
    epochs, stop_at = [], None

    def __init__(self, offset):
        super().__init__(offset, (5, 1, 4, 3, 2))
        self.save_hyperparameters({"not plain": Path(".")})

    def training_step(self, batch, index):
        return self.layer(batch + torch.rand(1)).square().mean()

    def on_train_epoch_start(self):
        super().on_train_epoch_start()
        self.epochs.append(int(self.clock))
        if self.clock == self.stop_at:
            signal.raise_signal(signal.SIGINT)

    def on_train_end(self):
        self.epochs.append(self.layer.weight.item())


@pytest.mark.parametrize(
    ("seconds", "again"), [(0, [4, 5]), (600, [1, 2, 3, 4, 5]), (None, [1, 2, 3, 4, 5])]
)
def test_an_interrupted_trial_goes_on_from_its_checkpoint(seconds, again, monkeypatch):
    options = {"monitor": "score", "trainer": {"max_epochs": 5}, "checkpoint_seconds": seconds}
    objective = LightningObjective(lambda params: Interrupted(**params), **options)

    def run(directory, stop_at=None):
        monkeypatch.setattr(Interrupted, "stop_at", stop_at)
        Interrupted.epochs.clear()
        (search := Search(SPACE, seed=0, directory=directory)).run(objective, 1)
        return search, list(Interrupted.epochs)

    with pytest.raises(KeyboardInterrupt):
        run("run", stop_at=4)
    for file in Path("run").rglob("*.ckpt"):
        assert torch.load(file, weights_only=True)["epoch"] == 2
    (search, epochs), (unbroken, all_epochs) = run("run"), run("unbroken")
    assert epochs == [*again, all_epochs[-1]]
    assert search.best.curve == unbroken.best.curve
    assert objective.load_best(search).clock == 2
    assert list(Path("run").rglob("*.ckpt*")) == [Path("run/best.ckpt")]


def test_a_damaged_checkpoint_costs_only_a_fresh_start():
    search = Search(SPACE, directory="run")
    (search.ask().directory / "resume.ckpt").write_bytes(b"cut short")
    with pytest.warns(UserWarning, match="starts afresh"):
        (search := Search(SPACE, directory="run")).run(ours(), 1)
    assert len(search.best.curve) == 3
