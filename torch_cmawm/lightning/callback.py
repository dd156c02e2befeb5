"""The callback that ties a `Trainer` to a trial."""

import copy
import functools
import signal
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torch_cmawm.lightning import quiet
from torch_cmawm.lightning.mailbox import Mailbox
from torch_cmawm.lightning.packages import callback_classes
from torch_cmawm.search.ranks import RANKS
from torch_cmawm.search.trial import Misconfigured, Trial

_TERMINATED = 128 + signal.SIGTERM


class CandidateCallback(Callback):
    """Reports `monitor` to `trial` after each validation, and stops training if it is pruned.

    The trial's value is its best validation, and the weights of that moment are kept with it.
    Make a new one for each trial, before its `Trainer`: until the trial ends, Lightning's
    banners are not printed.
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> "CandidateCallback":
        return super().__new__(_for_packages(cls, callback_classes()))  # type: ignore[arg-type]

    def __init__(self, trial: Trial, monitor: str) -> None:
        if not isinstance(trial, Trial):
            raise TypeError(f"trial must be a torch_cmawm Trial, got {trial!r}")
        if not isinstance(monitor, str):
            raise TypeError(f"monitor must be the name of a logged metric, got {monitor!r}")
        self._trial, self._monitor = trial, monitor
        self._mailbox = Mailbox(trial)
        self._validations = 0
        self._before: torch.Tensor | None = None
        trial._needs_collection = True
        trial._cleanups.append(quiet.silence())
        RANKS.offer(trial.number, trial._key)

    def __reduce__(self) -> tuple[Any, ...]:
        declared = vars(type(self)).get("_declared", type(self))
        return declared.__new__, (declared,), vars(self)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.world_size > 1:
            same = trainer.strategy.broadcast(self._trial._key) == self._trial._key
            if not trainer.strategy.reduce_boolean_decision(same):
                raise Misconfigured(
                    "the ranks hold different candidates; start the script once and let "
                    "Lightning launch the other ranks, or start it with torchrun"
                )

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_watching(trainer):
            # Metrics stay from one validation to the next; an old one must not count again.
            self._before = trainer.callback_metrics.get(self._monitor)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._is_watching(trainer):
            self._judge(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._let_go()
        if trainer.received_sigterm:  # after Lightning's last look at this flag
            raise SystemExit(_TERMINATED)
        if trainer.is_global_zero:
            self._mailbox.post(self._trial)
        if not self._validations:
            raise Misconfigured(
                f"training ended without a validation, so {self._monitor!r} has no value; give "
                "the model a validation_step and validation data, and train until it runs"
            )

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._let_go()
        if isinstance(exception, SystemExit) and trainer.received_sigterm:
            exception.code = _TERMINATED  # Lightning's own has none, which reads as success

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._let_go()

    def _is_watching(self, trainer: Trainer) -> bool:
        # The sanity check and Trainer.validate fire the same hooks.
        return trainer.state.fn == "fit" and not trainer.sanity_checking

    def _judge(self, trainer: Trainer, module: LightningModule) -> None:
        trial, metrics = self._trial, trainer.callback_metrics  # read on every rank: it may sync
        if self._monitor not in metrics:
            raise Misconfigured(
                f"monitor={self._monitor!r} was not logged in validation; "
                f"the metrics are {sorted(metrics)}"
            )
        if trial._pruned or (self._validations and metrics[self._monitor] is self._before):
            return  # min_epochs holds the stop back, or this validation logged nothing new
        value = metrics[self._monitor].detach()
        if trainer.world_size > 1:
            value = trainer.strategy.reduce(value.to(module.device, copy=True), reduce_op="mean")
        self._validations += 1
        least = trial._least
        trial.report(value.item(), len(trial.curve) + 1)
        if trial._least < least:
            trial._weights = _on_host(module.state_dict())
        if trainer.strategy.reduce_boolean_decision(trial.should_prune(), all=False):
            trainer.should_stop = trial._pruned = True

    def _let_go(self) -> None:
        """Lightning gives each callback two methods of the model, which would keep it alive."""
        for name in ("log", "log_dict"):
            vars(self).pop(name, None)


def _on_host(state: dict[str, Any]) -> dict[str, Any]:
    copied = copy.copy(state)  # with the version notes that load_state_dict reads
    for name, item in state.items():
        is_tensor = isinstance(item, torch.Tensor)
        copied[name] = item.detach().to("cpu", copy=True) if is_tensor else copy.deepcopy(item)
    return copied


@functools.cache
def _for_packages(cls: type, bases: tuple[type, ...]) -> Any:
    """`cls`, or a subclass that is a callback to each of the Lightning packages in use."""
    missing = [base for base in bases if not issubclass(cls, base)]
    return type(cls.__name__, (cls, *missing), {"_declared": cls}) if missing else cls
