"""Our own words and numbers as people type them, where that has only one meaning."""

import re
from collections.abc import Collection
from typing import Any

from torch_cmawm.cli.document import Document
from torch_cmawm.space.labels import Path as Place

_WHOLE = re.compile(r"[-+]?(0|[1-9][0-9]*)")
_NUMBER = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def word(value: Any, known: Collection[str]) -> Any:
    """One of `known`, in whatever letter case it was written. Anything else is left as it is."""
    spelt = value.strip().lower() if isinstance(value, str) else None
    return spelt if spelt in known else value


def number(value: Any) -> Any:
    """A number that was quoted; each, in a list."""
    if isinstance(value, list):
        return [number(item) for item in value]
    if not isinstance(value, str) or not _NUMBER.fullmatch(text := value.strip()):
        return value
    return int(text) if _WHOLE.fullmatch(text) else float(text)


def truth(value: Any) -> Any:
    return (
        _TRUTHS[spelt]
        if isinstance(spelt := word(value, _TRUTHS), str) and spelt in _TRUTHS
        else value
    )


def keys(document: Document, place: Place, given: dict[Any, Any], known: Collection[str]) -> Any:
    spelt: dict[Any, Any] = {}
    for key, item in given.items():
        if (name := word(key, known)) in spelt:
            raise document.error((*place, key), f"repeats {name}")
        document.rename((*place, key), (*place, name))
        spelt[name] = item
    return spelt
