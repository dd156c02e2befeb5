"""Turns the ranges in a config into a search space."""

import difflib
from typing import Any

from torch_cmawm.cli import spelling
from torch_cmawm.cli.document import Document
from torch_cmawm.space.labels import Path as Place
from torch_cmawm.space.labels import path_name
from torch_cmawm.space.specs import Choice, Float, Int, Ordinal, Repeat, Spec, Switch

_OPTIONS = {
    "float": ("log", "step"),
    "int": ("log", "step"),
    "choice": (),
    "ordinal": (),
    "repeat": ("times",),
    "switch": (),
}
_DETAILS = ("log", "step", "times")
_ARGUMENTS = ("init_args", "dict_kwargs")  # whose keys are the user's own names


class RangeReader:
    """`is_foreign` is for a command's config, in which `repeat: 3` may well be the project's."""

    def __init__(self, document: Document, is_foreign: bool = False) -> None:
        self._document, self._is_foreign = document, is_foreign
        self._first: dict[int, tuple[Place, Place]] = {}  # where each written range first stood
        self._in_an_alias = False

    def read(self, value: Any, place: Place = (), path: Place | None = None) -> Any:
        """`place` is in the file, and `path` the same without the words of ranges."""
        path = place if path is None else path
        if isinstance(value, list):
            return [self.read(item, (*place, i), (*path, i)) for i, item in enumerate(value)]
        if not isinstance(value, dict):
            return value
        is_named = not place or place[-1] in _ARGUMENTS
        is_named |= place[-1:] == ("space",) and not self._is_foreign
        if not is_named and self._looks_like_a_range(value):
            value = spelling.keys(self._document, place, value, (*_OPTIONS, *_DETAILS))
        if (kind := self._kind(value, place, is_named)) is None:
            return {
                key: self.read(item, (*place, key), (*path, key)) for key, item in value.items()
            }
        self._document.check_keys(place, value, (kind, *_OPTIONS[kind]))
        outer = self._in_an_alias
        self._in_an_alias = outer or self._warn_of_an_alias(place, path, kind)
        inner = self._inside(kind, value[kind], (*place, kind), path)
        self._in_an_alias = outer
        try:
            return _spec(kind, inner, {key: item for key, item in value.items() if key != kind})
        except (TypeError, ValueError) as error:
            raise self._document.error(place, error) from None

    def _inside(self, kind: str, inner: Any, place: Place, path: Place) -> Any:
        if kind == "switch" and isinstance(inner, dict):
            return {name: self.read(item, (*place, name), path) for name, item in inner.items()}
        if kind == "choice" and isinstance(inner, list):
            return [self.read(item, (*place, i), path) for i, item in enumerate(inner)]
        return self.read(inner, place, (*path, 0))

    @staticmethod
    def _looks_like_a_range(value: dict[Any, Any]) -> bool:
        words = {spelling.word(key, (*_OPTIONS, *_DETAILS)): item for key, item in value.items()}
        has_kind = any(isinstance(words.get(kind), list | dict) for kind in _OPTIONS)
        return words.keys() <= {*_OPTIONS, *_DETAILS} and (has_kind or "times" in words)

    def _kind(self, value: dict[Any, Any], place: Place, is_named: bool) -> str | None:
        """Which range it is, if any. A near miss is an error, or it would pass for a constant."""
        if is_named:
            return None
        kinds = [key for key in value if key in _OPTIONS]
        if self._is_foreign and "times" not in value:
            kinds = [kind for kind in kinds if isinstance(value[kind], list | dict)]
        if kinds:
            return str(kinds[0])
        others = [key for key in value if key not in _DETAILS]
        if len(others) == 1 and isinstance(value[others[0]], list | dict):
            cutoff = 0.5 if len(value) > 1 else 0.8 if self._is_foreign else 0.75
            if close := difflib.get_close_matches(str(others[0]).lower(), _OPTIONS, 1, cutoff):
                cause = f"unknown range; did you mean {close[0]!r}?"
                raise self._document.error((*place, others[0]), cause)
        return None

    def _warn_of_an_alias(self, place: Place, path: Place, kind: str) -> bool:
        if (source := self._document.source((*place, kind))) is None:
            return False
        first, first_path = self._first.setdefault(source, (place, path))
        if first_path == path:  # itself, or in another option, so never active together
            return False
        self._document.warn(
            place,
            f"this alias of {path_name(first)} is a range of its own, and gets its own value; to "
            f"tie the two, write ${{{'.'.join(map(str, first_path))}}}",
        )
        return True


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
        return Repeat(inner, *spelling.number(ends))
    details = {
        k: spelling.truth(v) if k == "log" else spelling.number(v) for k, v in options.items()
    }
    return (Float if kind == "float" else Int)(*spelling.number(ends), **details)
