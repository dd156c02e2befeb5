"""Keeps Lightning's banners and hints from being printed again for every trial."""

import logging
import warnings
from collections.abc import Callable

_LOGGERS = ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
_HINTS = (
    r".*does not have many workers",
    r".*smaller than the logging interval",
    r".*isinstance\(treespec, LeafSpec\)",
    r".*but have no logger configured",
    r".*`tensorboardX` has been removed",
    r".*GPU available but not used",
)


def silence() -> Callable[[], None]:
    """Returns what undoes it. Warnings about the model itself still show."""
    # INFO is where importing Lightning leaves them; any other level is the user's choice.
    loggers = [log for log in map(logging.getLogger, _LOGGERS) if log.level == logging.INFO]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    before = list(warnings.filters)
    for hint in _HINTS:
        warnings.filterwarnings("ignore", hint)
    added = [entry for entry in warnings.filters if entry not in before]

    def restore() -> None:
        for logger in loggers:
            logger.setLevel(logging.INFO)
        warnings.filters[:] = [entry for entry in warnings.filters if entry not in added]  # type: ignore[index]

    return restore
