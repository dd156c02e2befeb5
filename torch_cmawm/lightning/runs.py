"""Gives each trial a run of its own, in the loggers whose runs outlast a `Trainer`."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.internals import is_a

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger


def open_wandb_run() -> object:
    return getattr(sys.modules.get("wandb"), "run", None)


def start(logger: Logger) -> None:
    """For a logger that serves several trials, while a run of the user's own may be open."""
    if is_a(logger, "WandbLogger") and open_wandb_run() and internals.open_run(logger) is None:
        internals.start_beside(logger, sys.modules["wandb"])


def end(logger: Logger, users_own: int) -> None:
    """Or the next trial's logger would join the run. `users_own` is the `id` of one that was
    open before the trial."""
    if (run := internals.open_run(logger)) is None or id(run) == users_own:
        return
    if is_a(logger, "WandbLogger"):
        run.finish()
    elif is_a(logger, "CometLogger"):
        run.end()
