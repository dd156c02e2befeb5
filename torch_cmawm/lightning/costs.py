"""The measured costs of the model in one fit, counted anew for each evaluation."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from torch import nn
from torch.nn.parameter import is_lazy

from torch_cmawm.measuring.parameters import doubt_about_packing
from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.goal import COSTS

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer


class Costs:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._timed_model: object = None
        self._times: dict[str, float] = {}
        self._in_validation: list[tuple[nn.Module, dict[str, object]]] = []

    def note_the_attributes(self, module: nn.Module) -> None:
        """Before a validation's first step. A hook may have set one for the validation alone, such
        as a number of sampling steps, and the model is measured with it."""
        is_wanted = any(name in COSTS for name in self._attempt.goal.metrics)
        if is_wanted and not any(map(is_lazy, module.parameters())):
            self._in_validation = [
                (layer, {name: v for name, v in vars(layer).items() if not callable(v)})
                for layer in module.modules()
            ]

    @contextmanager
    def _as_in_validation(self) -> Iterator[None]:
        now = [(layer, dict(vars(layer))) for layer, _ in self._in_validation]
        for layer, attributes in self._in_validation:
            vars(layer).update(attributes)
        try:
            yield
        finally:
            for layer, attributes in now:
                vars(layer).clear()
                vars(layer).update(attributes)

    def of(
        self, trainer: Trainer, module: LightningModule, batch: object, logged: Collection[str]
    ) -> dict[str, float]:
        """Those that the goal names, and that nobody has logged."""
        attempt = self._attempt
        known = {*logged, *attempt.metrics}
        names = [name for name in attempt.goal.metrics if name in COSTS and name not in known]
        if not names:
            return {}
        if "parameters" in names and (doubt := doubt_about_packing(module)):
            attempt.warn(doubt)
        timed = [name for name in names if name == "latency_ms"]
        counted = {*names, *(["flops"] if timed else [])} - {*timed}
        found = self._measure(trainer, module, batch, counted, warns="flops" in names)
        # Timing is slow and noisy, so it is done again only for a model that has changed.
        model = (found, [None if is_lazy(each) else each.shape for each in module.parameters()])
        if timed and model != self._timed_model:
            self._times = self._measure(trainer, module, batch, timed)
            self._timed_model = model
        return {name: (found | self._times)[name] for name in names}

    def _measure(
        self,
        trainer: Trainer,
        module: LightningModule,
        batch: object,
        names: Collection[str],
        warns: bool = True,
    ) -> dict[str, float]:
        from torch_cmawm.lightning.measuring import measure

        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            self._as_in_validation(),
        ):
            found = measure(trainer, module, batch, names)
        for warning in caught or ():
            if warns and "torch_cmawm" in warning.filename:  # the others are the model's own
                self._attempt.warn(str(warning.message))
        return trainer.strategy.broadcast(found)
