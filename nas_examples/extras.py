"""The packages that only the examples need."""

import importlib
from typing import Any


def require(module: str, extra: str = "examples") -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"the examples need {error.name}, from the extra {extra!r}: "
            f'run pip install ".[{extra}]" in a clone of torch-cmawm',
            name=error.name,
        ) from None
