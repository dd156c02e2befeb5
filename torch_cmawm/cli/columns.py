"""Candidates as flat columns, for tables and plots."""

import re
from collections.abc import Iterator
from typing import Any

from torch_cmawm.search.records.trial import Trial
from torch_cmawm.space.labels import Path, label, path_name


def flatten(value: Any, path: Path = ()) -> Iterator[tuple[str, Any]]:
    """Each plain value under its name, and the length of each list."""
    if isinstance(value, dict) and value:
        for key, item in value.items():
            implied = key == "init_args" and "class_path" in value and isinstance(item, dict)
            yield from flatten(item, path if implied else (*path, key))
    elif isinstance(value, list):
        yield f"len({path_name(path)})", len(value)
        for index, item in enumerate(value):
            yield from flatten(item, (*path, index))
    else:
        yield path_name(path), value if type(value) in (int, float, str) else label(value)


def columns(trials: list[Trial], constants: bool = False) -> dict[str, list[Any]]:
    """A value for each trial; `None` where the parameter was inactive."""
    rows = [dict(flatten(trial.params)) for trial in trials]
    names = sorted({name: None for row in rows for name in row}, key=_natural)
    table = {name: [row.get(name) for row in rows] for name in names}
    return {
        name: cells
        for name, cells in table.items()
        if constants or len(trials) == 1 or len(set(cells)) > 1
    }


def _natural(name: str) -> list[str]:
    """A list's length comes before its items, and item 2 before item 10."""
    inner = name[4:-1] if name.startswith("len(") else name
    return [part.rjust(9) if part.isdigit() else part for part in re.split(r"[.\[\]]+", inner)]


def short_names(names: list[str]) -> dict[str, str]:
    """Each name without as many of its leading parts as leave it unlike the others."""

    def ending(name: str, count: int) -> str:
        return name if name.startswith("len(") else ".".join(name.split(".")[-count:])

    short = {}
    for name in names:
        counts = range(1 + name.endswith((".name", ".class_path")), name.count(".") + 2)
        unique = (n for n in counts if sum(ending(o, n) == ending(name, n) for o in names) == 1)
        short[name] = ending(name, next(unique, 0))
    return short


def seconds(trial: Trial) -> float | None:
    if trial.started is None or trial.finished is None:
        return None
    return round(trial.finished - trial.started, 4)


def last_words(error: str) -> str:
    """The line that names the cause: a traceback ends with it, and our own errors begin with it."""
    lines = error.strip().splitlines() or [""]
    if "Traceback" not in lines[0]:
        return lines[0]
    frames = [index for index, line in enumerate(lines) if line.startswith('  File "')]
    after = lines[frames[-1] :] if frames else []  # a message may have several lines
    return next((line for line in after if line[:1].strip()), lines[-1])
