"""Scores candidates by training them under Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_cmawm.lightning.callback import CandidateCallback
    from torch_cmawm.lightning.objective import LightningObjective

__all__ = ["CandidateCallback", "LightningObjective"]

# Names load on first use, so that a `pytorch_lightning` script need not wait for `lightning`.
_HOMES = {"CandidateCallback": "callback", "LightningObjective": "objective"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
