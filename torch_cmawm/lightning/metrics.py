"""Which metrics were logged when. Lightning keeps each one until it is logged again."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from numbers import Real
from typing import TYPE_CHECKING

from torch import Tensor

from torch_cmawm.lightning import internals

if TYPE_CHECKING:
    from lightning.pytorch import Trainer

Logged = dict[str, Tensor]


class NewMetrics:
    """For one fit. A metric is new if Lightning holds another object under its name."""

    def __init__(self) -> None:
        self._seen: Logged = {}
        self.counts = Counter[str]()

    def take(self, trainer: Trainer) -> Logged:
        """Those that were logged since the last call."""
        logged = internals.logged_metrics(trainer)
        new = {name: value for name, value in logged.items() if self._seen.get(name) is not value}
        self._seen = dict(logged)
        self.counts.update(new.keys())
        return new


def as_numbers(
    trainer: Trainer, logged: Mapping[str, Tensor], shared: Collection[str | None]
) -> dict[str, float]:
    """Those that are `shared` become their mean over the ranks."""
    numbers = {}
    for name, value in sorted(logged.items()):
        if isinstance(value, Tensor) and value.numel() == 1:
            if name in shared and trainer.world_size > 1:
                own = value.to(trainer.strategy.root_device, copy=True)
                value = trainer.strategy.reduce(own, reduce_op="mean")
            numbers[name] = float(value.detach())
        elif isinstance(value, Real):
            numbers[name] = float(value)
    return numbers
