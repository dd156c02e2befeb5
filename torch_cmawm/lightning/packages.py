"""`lightning.pytorch` and `pytorch_lightning` are the same code with separate classes."""

import sys
from importlib import import_module
from typing import Any

_NAMES = ("lightning.pytorch", "pytorch_lightning")


def package_of(model: Any) -> Any:
    """The package whose `LightningModule` the model is, or `None`."""
    model = getattr(model, "_orig_mod", model)  # under torch.compile
    loaded = (sys.modules[name] for name in _NAMES if name in sys.modules)
    return next((package for package in loaded if isinstance(model, package.LightningModule)), None)


def callback_classes() -> tuple[type, ...]:
    """The `Callback` of ours, and that of the other package if the user has imported it."""
    names = [name for name in _NAMES if name == _NAMES[0] or name in sys.modules]
    return tuple(import_module(name).Callback for name in names)
