"""Checks, inside a script, that jsonargparse has read each flag as the value that was meant.

Under an argument that is typed as a dict, it keeps a flag's value as text, and takes the rest of
a dotted name for one key.
"""

import gc
import sys
from typing import Any

from torch_cmawm.search.running.command.grammars import leaves


def misread_flag(tree: Any) -> str | None:
    """A message about the first, if there is one."""
    kind = getattr(sys.modules.get("jsonargparse"), "Namespace", None)
    if kind is None:
        return None
    nested = [(name, value) for name, value in leaves(tree) if "." in name]
    for parsed in [each for each in gc.get_objects() if type(each) is kind] if nested else ():
        for name, value in nested:
            if (got := _misreading(parsed, name.split("."), value, kind)) is not None:
                return (
                    f"the script reads the flag --{name} as {got}, where {value!r} was meant, "
                    "because its argument is typed as a dict; pass the values through {config} in "
                    "place of {flags}"
                )
    return None


def _misreading(node: Any, parts: list[str], value: Any, kind: type) -> str | None:
    while parts and isinstance(node, kind):
        node, parts = vars(node).get(parts[0]), parts[1:]
    if not isinstance(node, dict) or not parts or ".".join(parts) not in node:
        return None
    key = ".".join(parts)
    is_wrong = len(parts) > 1 or (isinstance(node[key], str) and not isinstance(value, str))
    return repr({key: node[key]}) if is_wrong else None
