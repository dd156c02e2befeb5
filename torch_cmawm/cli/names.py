"""Finds the classes and functions that a config names."""

import importlib
import os
import pkgutil
import sys
from typing import Any

from torch_cmawm.cli.document import Document, nearest
from torch_cmawm.space.labels import Path as Place


def look_in_working_directory() -> None:
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())


def resolve(document: Document, place: Place, name: Any) -> Any:
    parts = name.split(".") if isinstance(name, str) else []
    if len(parts) < 2 or not all(part.isidentifier() for part in parts):
        raise document.error(place, f"must be a dotted name, like module.name, got {name!r}")
    found: Any = None
    for count, part in enumerate(parts, 1):
        dotted = ".".join(parts[:count])
        if found is not None and hasattr(found, part):
            found = getattr(found, part)
            continue
        try:
            found = importlib.import_module(dotted)
        except Exception as error:
            if not (isinstance(error, ModuleNotFoundError) and error.name == dotted):
                cause = f"importing {dotted} failed: {type(error).__name__}: {error}"
                raise document.error(place, cause) from None
            raise document.error(place, f"{dotted} is not found; {_hint(found, part)}") from None
    if not callable(found):
        raise document.error(place, f"{name} is not a class or a function")
    return found


def _hint(parent: Any, part: str) -> str:
    folders = [os.getcwd()] if parent is None else getattr(parent, "__path__", [])
    names = [module.name for module in pkgutil.iter_modules(folders)]
    if parent is not None:
        names += [name for name in dir(parent) if not name.startswith("_")]
    return nearest(part, names) if names else "modules are found from the working directory"
