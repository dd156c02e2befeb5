"""Turns the ranges in a config into a search space."""

import difflib
from typing import Any

from torch_cmawm.cli.document import Document
from torch_cmawm.space.labels import Path as Place
from torch_cmawm.space.specs import Choice, Float, Int, Ordinal, Repeat, Spec, Switch

_OPTIONS = {
    "float": ("log", "step"),
    "int": ("log", "step"),
    "choice": (),
    "ordinal": (),
    "repeat": ("times",),
    "switch": (),
}
_ARGUMENTS = ("init_args", "dict_kwargs", "space")  # whose keys are the user's own names


def to_space(document: Document, value: Any, place: Place = ()) -> Any:
    if isinstance(value, list):
        return [to_space(document, item, (*place, i)) for i, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    kind = _kind(document, value, place)
    if kind is None:
        return {key: to_space(document, item, (*place, key)) for key, item in value.items()}
    document.check_keys(place, value, (kind, *_OPTIONS[kind]))
    inner = to_space(document, value[kind], (*place, kind))
    try:
        return _spec(kind, inner, {key: item for key, item in value.items() if key != kind})
    except (TypeError, ValueError) as error:
        raise document.error(place, error) from None


def _kind(document: Document, value: dict[Any, Any], place: Place) -> str | None:
    """Which range `value` is, if any. A near miss is an error, or it would pass for a constant."""
    if not place or place[-1] in (*_ARGUMENTS, "switch"):
        return None
    if kinds := [key for key in value if key in _OPTIONS]:
        return str(kinds[0])
    others = [key for key in value if key not in ("log", "step", "times")]
    if len(others) == 1 and isinstance(value[others[0]], list | dict):
        cutoff = 0.75 if len(value) == 1 else 0.5
        if close := difflib.get_close_matches(str(others[0]).lower(), _OPTIONS, 1, cutoff):
            raise document.error((*place, others[0]), f"unknown range; did you mean {close[0]!r}?")
    return None


def _spec(kind: str, inner: Any, options: dict[str, Any]) -> Spec:
    if kind in ("choice", "ordinal"):
        return (Choice if kind == "choice" else Ordinal)(inner)
    if kind == "switch":
        if isinstance(inner, dict):
            inner = {name: {} if branch is None else branch for name, branch in inner.items()}
        return Switch(inner)
    name, ends = ("times", options.get("times")) if kind == "repeat" else (kind, inner)
    if not isinstance(ends, list) or len(ends) != 2:
        raise ValueError(f"{name} must be [low, high], got {ends!r}")
    if kind == "repeat":
        return Repeat(inner, *ends)
    return (Float if kind == "float" else Int)(*ends, **options)
