"""One trial's `fit`, with a `Trainer` that we have made."""

from typing import Any

from torch_cmawm.lightning import checkpoints, folders, internals, trainers
from torch_cmawm.lightning.callback import CandidateCallback
from torch_cmawm.lightning.packages import package_of
from torch_cmawm.search.records.trial import Trial


class OwnCallback(CandidateCallback):
    """Also moves the checkpoints of callbacks that the model brings, which come only in `fit`."""

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        folders.set_checkpoints_apart(trainer, self._trial)
        super().setup(trainer, pl_module, stage)


def fit(
    trainer: Any, model: Any, data: Any, trial: Trial, seconds: float | None, **arguments: Any
) -> None:
    trainers.check_launch(trainer)
    folders.set_apart(trainer, trial)
    if resuming := checkpoints.resuming(package_of(model), trial, seconds):
        trainer.callbacks.append(resuming)  # only now, or it would turn Lightning's own on
        arguments |= resuming.resume()
    try:
        trainer.fit(model, datamodule=data, **arguments)
    finally:
        if data is not None:
            data.trainer = None  # or a shared one would keep the last model alive
        for logger in trainer.loggers:
            internals.end_the_run(logger)
