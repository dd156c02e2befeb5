"""The packages that only the examples need."""

import importlib
from typing import Any


def require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"the examples need {error.name}, from the extra 'examples': "
            'run pip install ".[examples]" in a clone of torch-cmawm',
            name=error.name,
        ) from None
