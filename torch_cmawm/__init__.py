"""Search over mixed discrete and continuous choices with CMA-ES with margin."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_cmawm.optim import CMAESwM, OnePlusOneCMAESwM, minimize
    from torch_cmawm.search.records.errors import SearchExhausted
    from torch_cmawm.search.records.trial import Trial
    from torch_cmawm.search.running.command.inside import current_trial
    from torch_cmawm.search.running.command.objective import Command
    from torch_cmawm.search.search import Search
    from torch_cmawm.search.stored import load
    from torch_cmawm.space.compiled import Space
    from torch_cmawm.space.specs import Choice, Float, Int, Ordinal, Repeat, Switch

__version__ = "0.2.0"
__all__ = [
    "CMAESwM",
    "Choice",
    "Command",
    "Float",
    "Int",
    "OnePlusOneCMAESwM",
    "Ordinal",
    "Repeat",
    "Search",
    "SearchExhausted",
    "Space",
    "Switch",
    "Trial",
    "current_trial",
    "load",
    "minimize",
]

_COMMAND_VARIABLE = "TORCH_CMAWM_COMMAND"  # in a trial's command, the file that holds the trial

# Names load on first use, so that `torch-cmawm --help` and `status` need not wait for torch.
_HOMES = {
    **dict.fromkeys(["CMAESwM", "OnePlusOneCMAESwM", "minimize"], "optim"),
    **dict.fromkeys(["Choice", "Float", "Int", "Ordinal", "Repeat", "Switch"], "space.specs"),
    "Space": "space.compiled",
    "Search": "search.search",
    "SearchExhausted": "search.records.errors",
    "Trial": "search.records.trial",
    "load": "search.stored",
    "Command": "search.running.command.objective",
    "current_trial": "search.running.command.inside",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in ("lightning", "optuna"):
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
