"""A candidate as command-line flags, in each of the styles that scripts read."""

import ast
import json
import math
import warnings
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any

from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.running.command.grammars import leaves


def _json(name: str, value: Any) -> list[str]:
    """Text as it is, for argparse and jsonargparse take it so. All else is JSON, and so YAML."""
    is_bare = isinstance(value, str | float)
    return [f"--{name}={value if is_bare else json.dumps(value, ensure_ascii=False)}"]


def _python(name: str, value: Any) -> list[str]:
    """Such scripts try `literal_eval` and fall back to text. So text is bare, unless it would
    then be read as something else."""
    is_bare = isinstance(value, str) and not _is_a_literal(value)
    if not is_bare and not _is_a_literal(repr(value)):
        raise Misconfigured(f"{name} is {value!r}, which is no Python literal; use {{config}}")
    return [f"--{name}={value if is_bare else repr(value)}"]


def _is_a_literal(text: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return False
    return True


def _argparse(name: str, value: Any, negates: bool = False) -> list[str]:
    if value is None or value is False:
        return [f"--no-{name}"] if negates and value is False else []
    if value is True:
        return [f"--{name}"]
    if isinstance(value, list):
        return [f"--{name}", *(_item(name, item) for item in value)]
    if isinstance(value, dict):
        raise Misconfigured(f"{name} is an empty mapping, which argparse's flags cannot say")
    return [f"--{name}={value}"]


def _item(name: str, item: Any) -> str:
    if type(item) is float and math.isfinite(item) and repr(item).startswith("-"):
        return f"{Decimal(repr(item)):f}"  # argparse takes -1e-05 for a flag
    if type(item) is int or (type(item) in (float, str) and not str(item).startswith("-")):
        return str(item)
    raise Misconfigured(
        f"{name} is a list that holds {item!r}, which cannot be a word of its own for argparse; "
        "pass it through {flags:json} or {config}"
    )


STYLES: dict[str, Callable[[str, Any], list[str]]] = {
    "python": _python,
    "argparse": _argparse,
    "negatable": partial(_argparse, negates=True),
    "json": _json,
}


def as_flags(tree: Any, style: str = "json") -> list[str]:
    return [word for name, value in leaves(tree) for word in STYLES[style](name, value)]
