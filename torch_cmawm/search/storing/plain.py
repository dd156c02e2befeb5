"""JSON for the store. Reading it builds numbers, text, containers and arrays, and nothing else."""

import base64
import json
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from torch_cmawm.space.labels import label, plain_form

_TAG = "$"


def dump_params(params: Any) -> str:
    """Tuples and keys that are not text keep their types. Other objects become their labels."""

    def tagged(value: Any) -> Any:
        if isinstance(value, list):
            return [tagged(item) for item in value]
        if isinstance(value, tuple):
            return {_TAG: "tuple", "items": [tagged(item) for item in value]}
        if not isinstance(value, dict):
            return value
        if _TAG not in value and all(type(key) is str for key in value):
            return {key: tagged(item) for key, item in value.items()}
        return {_TAG: "dict", "items": [[tagged(k), tagged(v)] for k, v in value.items()]}

    return json.dumps(tagged(plain_form(params)))


def dump_state(state: Mapping[str, Any] | None) -> str:
    """An algorithm's state, with float64 arrays and tensors kept bit for bit."""

    def array(value: Any) -> dict[str, Any]:
        kind = "array" if isinstance(value, np.ndarray) else "tensor"
        numbers = value if kind == "array" else value.numpy()
        data = base64.b64encode(numbers.astype("<f8", copy=False).tobytes()).decode()
        return {_TAG: kind, "shape": numbers.shape, "data": data}

    return json.dumps(state, default=array)


def parse(text: str) -> Any:
    return json.loads(text, object_hook=_restore)


def _restore(item: dict[str, Any]) -> Any:
    kind = item.get(_TAG)
    if kind is None:
        return item
    if kind in ("tuple", "dict"):
        return tuple(item["items"]) if kind == "tuple" else dict(item["items"])
    array = np.frombuffer(base64.b64decode(item["data"]), "<f8").reshape(item["shape"])
    array = array.astype(np.float64)
    return array if kind == "array" else sys.modules["torch"].from_numpy(array)


def strict(value: Any) -> Any:
    """Loaded params as strict JSON can hold them, for programs other than ours."""
    if isinstance(value, dict):
        return {k if isinstance(k, str) else label(k): strict(v) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return repr(value) if isinstance(value, float) and not math.isfinite(value) else value
