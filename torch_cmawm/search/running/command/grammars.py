"""A candidate as a YAML file and as Hydra's overrides. Each reads back exactly."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

from torch_cmawm.search.records.errors import Misconfigured

_WORD = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_NOT_TEXT_TO_HYDRA = re.compile(r"true|false|null|inf|nan|_[0-9_]*", re.IGNORECASE)


def plain_tree(value: Any, place: str = "") -> Any:
    """Only what a file or a command line can hold. A class or function becomes its dotted name."""
    if hasattr(value, "tolist"):  # NumPy's and torch's numbers
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {plain_tree(k): plain_tree(v, f"{place}.{k}".lstrip(".")) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [plain_tree(item, f"{place}[{index}]") for index, item in enumerate(value)]
    if value is None or type(value) in (bool, int, float, str):
        return value
    if hasattr(value, "__qualname__") and "<" not in value.__qualname__:
        return f"{value.__module__}.{value.__qualname__}"
    raise Misconfigured(
        f"{place} is a {type(value).__name__}, which cannot be passed to a command; search a name "
        "for it instead"
    )


class _Dumper(yaml.SafeDumper):
    """Quotes all text that any reader of YAML might take for a number: they differ on 1e3."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_text(self, text: str) -> yaml.ScalarNode:
        style = "'" if re.match(r"[-+.]*[0-9]|[-+]?\.", text) else None
        style = style if text.isprintable() else '"'
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.represent_text)


def as_yaml(tree: Any, ascii_only: bool = False) -> bytes:
    options: dict[str, Any] = {"sort_keys": False, "allow_unicode": not ascii_only, "width": 10**9}
    return str(yaml.dump(tree, Dumper=_Dumper, **options)).encode()


def leaves(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(tree, dict):
        raise Misconfigured("{flags} and {overrides} need a space that is a dict, for the names")
    # A class must be named before its arguments are.
    for key, value in sorted(tree.items(), key=lambda item: item[0] != "class_path"):
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def as_overrides(tree: Any) -> list[str]:
    return [f"{name}={_for_hydra(value)}" for name, value in leaves(tree)]


def _for_hydra(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_for_hydra, value))}]"
    if isinstance(value, dict):  # whose keys cannot be quoted, only escaped
        keys = (re.sub(r"([\\()\[\]{}:=, \t])", r"\\\1", str(key)) for key in value)
        pairs = (f"{key}:{_for_hydra(v)}" for key, v in zip(keys, value.values(), strict=True))
        return f"{{{','.join(pairs)}}}"
    if not isinstance(value, str):
        return repr(value) if isinstance(value, float) else json.dumps(value)
    if _WORD.fullmatch(value) and not _NOT_TEXT_TO_HYDRA.fullmatch(value):
        return value
    return quoted_for_hydra(value)


def quoted_for_hydra(text: str) -> str:
    # In quotes, a backslash is special only before a quote, the closing one included.
    escaped = re.sub(r"(\\*)('|\Z)", lambda m: 2 * m[1] + (m[2] and "\\'"), text)
    return f"'{escaped}'"
