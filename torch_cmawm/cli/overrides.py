"""`--set dotted.name=value`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_cmawm.cli.document import ConfigError, Document
from torch_cmawm.space.ties import parts_of


def apply(content: dict[Any, Any], setting: str) -> None:
    """The value is YAML, so it may be a range. A name that the config lacks is added."""
    name, has_value, text = setting.partition("=")
    if not has_value or not all(parts := parts_of(name.strip())):
        raise ConfigError(f"--set takes dotted.name=value, got {setting!r}")
    try:
        value = Document(Path(f"--set {name}"), text).content
    except ConfigError:
        if text.lstrip().startswith(("[", "{")) and text.rstrip().endswith(("]", "}", ",")):
            raise
        value = text  # such as a command, with its braces and colons
    _put(content, parts, value, name)


def _put(node: Any, parts: Sequence[str], value: Any, name: str) -> None:
    if not isinstance(node, dict | list):
        raise ConfigError(f"--set {name}: {node!r} has no {parts[0]}")
    keys = list(node) if isinstance(node, dict) else range(len(node))
    for key in sorted(keys, key=lambda key: -len(str(key))):  # a key may hold dots itself
        own = str(key).split(".")
        if list(parts) == own:
            node[key] = value
            return
        if list(parts[: len(own)]) == own:
            node[key] = {} if node[key] is None else node[key]
            _put(node[key], parts[len(own) :], value, name)
            return
    if isinstance(node, list):
        raise ConfigError(f"--set {name}: the list has {len(node)} items, and no {parts[0]}")
    # As LightningCLI allows, model.lr is short for model.init_args.lr.
    is_a_class = "class_path" in node or "init_args" in node
    if is_a_class and parts[0] not in ("class_path", "init_args", "dict_kwargs"):
        parts = ["init_args", *parts]
    node.setdefault(parts[0], None)
    _put(node, parts, value, name)
