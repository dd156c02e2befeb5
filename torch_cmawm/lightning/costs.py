"""The measured costs of the model in one fit, kept current if training changes its shape."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING

from torch.nn.parameter import is_lazy

from torch_cmawm.search.records.attempt import Attempt
from torch_cmawm.search.records.goal import COSTS

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer


class Costs:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._shapes: list[object] | None = None
        self._found: dict[str, float] = {}

    def of(
        self, trainer: Trainer, module: LightningModule, batch: object, logged: Collection[str]
    ) -> dict[str, float]:
        """Those that the goal names, and that nobody has logged."""
        attempt = self._attempt
        known = {*logged, *attempt.metrics}
        names = [name for name in attempt.goal.metrics if name in COSTS and name not in known]
        if not names:
            return {}
        shapes: list[object] = [
            None if is_lazy(each) else each.shape for each in module.parameters()
        ]
        if shapes != self._shapes or not self._found.keys() >= set(names):
            from torch_cmawm.lightning.measuring import measure

            with warnings.catch_warnings(record=True, action="always") as caught:
                found = measure(trainer, module, batch, names)
            for warning in caught or ():
                if "torch_cmawm" in warning.filename:  # the others are the model's own
                    attempt.warn(str(warning.message))
            self._found, self._shapes = trainer.strategy.broadcast(found), shapes
        return {name: self._found[name] for name in names}
