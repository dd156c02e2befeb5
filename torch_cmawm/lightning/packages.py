"""`lightning.pytorch` and `pytorch_lightning` are the same code with separate classes."""

import functools
import pkgutil
import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from torch_cmawm.lightning.internals import uncompiled

_NAMES = ("lightning.pytorch", "pytorch_lightning")


def package_of(model: object) -> ModuleType | None:
    """The package whose `LightningModule` the model is, or `None`."""
    model = uncompiled(model)
    loaded = (sys.modules[name] for name in _NAMES if name in sys.modules)
    return next((package for package in loaded if isinstance(model, package.LightningModule)), None)


def callback_classes() -> tuple[type, ...]:
    """The `Callback` of ours, and that of the other package if the user has imported it."""
    names = [name for name in _NAMES if name == _NAMES[0] or name in sys.modules]
    return tuple(import_module(name).Callback for name in names)


class EitherPackage:
    """A base for our hooks. `joined_to` makes a callback of them, which still pickles."""

    def __reduce__(self) -> tuple[object, ...]:
        hooks, base = type(self).__bases__
        return _blank, (hooks, base), {**vars(self), "_fit": None}

    @classmethod
    def joined_to(cls, base: type) -> Any:
        return _joined(cls, base)  # type: ignore[arg-type]


@functools.cache
def _joined(hooks: type, base: type) -> type:
    return type(hooks.__name__, (hooks, base), {})


def _blank(hooks: type, base: type) -> object:
    return object.__new__(_joined(hooks, base))


def package_named_by(class_path: str) -> ModuleType:
    """The package, with its `cli` loaded, from which a class derives; ours if from neither."""
    kind = pkgutil.resolve_name(class_path)
    other = sys.modules.get(_NAMES[1])
    name = _NAMES[
        bool(other and isinstance(kind, type) and issubclass(kind, other.LightningModule))
    ]
    import_module(f"{name}.cli")
    return import_module(name)
