"""`torch-cmawm status`: the leaders as a table, or all trials as JSON or CSV."""

import calendar
import csv
import json
import re
import shutil
import sys
from collections import Counter
from typing import Any

from wcwidth import wcswidth

from torch_cmawm.cli.columns import columns, flatten, last_words, seconds, short_names
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.stored import StoredSearch
from torch_cmawm.search.storing import plain

_FIELDS = ("number", "state", "value")
_LEADERS, _MOST_OF_A_FRONT, _WIDEST_CELL = 10, 40, 24
# What a spreadsheet would run as a formula, or turn into a number or a date.
_MONTH = "|".join([*calendar.month_name[1:], "sept", *calendar.month_abbr[1:]])
_NOT_TEXT = re.compile(
    r"\s*[=+\-@'＝＋－＠]|[\t\r\n]"
    rf"|(?=.*\d)(?:[\d\s.,/:%()$€£¥+-]|(?<=\d)[eT](?=[\d+-])|{_MONTH}|[ap]m)+$",
    re.IGNORECASE,
)


def print_table(search: StoredSearch) -> None:
    title, shown = _leaders(search)
    if shown:
        goal = search.goal
        table: dict[str, list[Any]] = {"trial": [trial.number for trial in shown]}
        table |= {goal.first or "value": [trial.value for trial in shown]}
        table |= {name: [t.metrics.get(name) for t in shown] for name in goal.metrics}
        times = [None if (took := seconds(t)) is None else float(f"{took:.3g}") for t in shown]
        varying = columns(search.trials)
        names = short_names(list(varying))
        params = [
            (names[name], [cells[t.number] for t in shown]) for name, cells in varying.items()
        ]
        print(title)
        _print_what_fits([*table.items(), ("seconds", times), *params])
        print()
    print_summary(search)
    if failed := [trial for trial in search.trials if trial.error]:
        cause = last_words(str(failed[-1].error))
        print(_cut(f"Trial {failed[-1].number} failed: {_show(cause)}", _width()))


def _leaders(search: StoredSearch) -> tuple[str, list[Trial]]:
    if search.goal.several and search.front:
        every = -(-len(search.front) // _MOST_OF_A_FRONT)
        shown = [*search.front[:-1:every], search.front[-1]]
        return "The front" + f" ({len(shown)} of {len(search.front)})" * (every > 1), shown
    complete = [trial for trial in search.trials if trial.state == "complete"]
    within = [trial for trial in complete if trial.within_limits]
    ranked = sorted(
        within or complete, key=lambda t: (t is not search.best, search.goal.loss(t.value or 0))
    )
    return "The leaders" if within else "The leaders, all beyond a limit", ranked[:_LEADERS]


def _width() -> int:
    return shutil.get_terminal_size().columns


def _cut(text: str, width: int) -> str:
    if _cells(text) <= width:
        return text
    text = text[:width]
    while text and _cells(text) >= width:
        text = text[:-1]
    return text + "…"


def _cells(text: str) -> int:
    """How wide it is in a terminal."""
    return len(text) if (width := wcswidth(text)) < 0 else int(width)


def _print_what_fits(table: list[tuple[str, list[Any]]]) -> None:
    lines = [""] * (len(table[0][1]) + 1)
    for count, (name, values) in enumerate(table):
        cells = [_cut(_show(cell, 5), _WIDEST_CELL) for cell in (name, *values)]
        width = max(map(_cells, cells)) + 2 * bool(count)
        if _cells(lines[0]) + width > _width():
            lines.append(_cut(f"{len(table) - count} more columns are in --csv", _width()))
            break
        pairs = zip(lines, cells, strict=True)
        lines = [line + " " * (width - _cells(cell)) + cell for line, cell in pairs]
    print("\n".join(line.rstrip() for line in lines))


def print_summary(search: StoredSearch) -> None:
    trials, best = search.trials, search.best
    counts = Counter(trial.state for trial in trials)
    total = f"{len(trials)} trial{'s' * (len(trials) != 1)}"
    print(total + "".join(f", {n} {state}" for state, n in counts.items()))
    lines = [f"Limit: {_show(str(limit))}" for limit in search.goal.limits]
    if best is not None:
        lines.append(
            f"Best: trial {best.number}, {_show(search.goal.first or 'value')} {_show(best.value)}"
        )
        if search.estimate is not None:
            mean, error = search.estimate
            runs = sum(t.state == "complete" and t.params == best.params for t in trials)
            lines.append(f"Estimate: {mean:.6g} ± {error:.2g} (standard error; {runs} of its runs)")
        varying = columns(trials)
        lines += [f"  {_show(n)}: {_show(v)}" for n, v in flatten(best.params) if n in varying]
    for line in lines:
        print(_cut(line, _width()))


def _show(value: Any, digits: int = 6) -> str:
    if isinstance(value, str):  # a stranger's text must not command the terminal
        return value if value.isprintable() else ascii(value)
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() and abs(value) < 1e10 else f"{value:.{digits}g}"
    return "" if value is None else str(value)


def print_json(search: StoredSearch) -> None:
    def record(trial: Trial) -> dict[str, Any]:
        fields = {name: getattr(trial, name) for name in _FIELDS}
        fields |= {"params": trial.params, "error": trial.error, "metrics": trial.metrics}
        fields |= {"seconds": seconds(trial), "within_limits": trial.within_limits}
        return dict(plain.strict(fields))

    whole = {
        "trials": [record(trial) for trial in search.trials],
        "best": None if search.best is None else record(search.best),
        "front": [record(trial) for trial in search.front],
        "estimate": search.estimate,
    }
    print(json.dumps(whole))


def print_csv(search: StoredSearch) -> None:
    trials = search.trials
    table = {name: [getattr(trial, name) for trial in trials] for name in _FIELDS}
    table |= {f"params.{name}": cells for name, cells in columns(trials, True).items()}
    for name in sorted({name for trial in trials for name in trial.metrics}):
        table[f"metrics.{name}"] = [trial.metrics.get(name) for trial in trials]
    table["seconds"] = [seconds(trial) for trial in trials]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
    writer = csv.writer(sys.stdout)
    for row in [table, *zip(*table.values(), strict=True)]:
        writer.writerow(f"'{c}" if isinstance(c, str) and _NOT_TEXT.match(c) else c for c in row)
