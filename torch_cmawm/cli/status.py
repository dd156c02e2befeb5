"""`torch-cmawm status`: the trials as a table, JSON or CSV."""

import csv
import json
import re
import sys
from collections import Counter
from typing import Any

from rich.console import Console
from rich.table import Table

from torch_cmawm.cli.columns import columns, flatten
from torch_cmawm.search import plain
from torch_cmawm.search.store import StoredSearch
from torch_cmawm.search.trial import Trial

_FIELDS = ("number", "state", "value")
_MOST_ROWS = 200
# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_TEXT = re.compile(r"\s*[=+\-@'＝＋－＠]|[\t\r\n]|\s*\.?\d[\d\s.,/:%eE+-]*$")


def print_table(search: StoredSearch) -> None:
    shown = search.trials[-_MOST_ROWS:]
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 10_000
    varying = columns(shown)
    table = Table(*_FIELDS, "params", box=None, pad_edge=False)
    for index, trial in enumerate(shown):
        cells = ((name, cells[index]) for name, cells in varying.items())
        params = "  ".join(f"{_show(n)}={_show(cell)}" for n, cell in cells if cell is not None)
        table.add_row(str(trial.number), trial.state, _show(trial.value), params)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
    if len(shown) < len(search.trials):
        print(f"These are the last {len(shown)}; --csv and --json give all.")
    print()
    print_best(search.trials, search.best)


def print_best(trials: list[Trial], best: Trial | None) -> None:
    counts = Counter(trial.state for trial in trials)
    print(f"{len(trials)} trials" + "".join(f", {n} {state}" for state, n in counts.items()))
    if best is not None:
        print(f"Best: trial {best.number}, value {_show(best.value)}")
        varying = columns(trials)
        for name, value in flatten(best.params):
            if name in varying:
                print(f"  {_show(name)}: {_show(value)}")


def _show(value: Any) -> str:
    if isinstance(value, str):  # a stranger's text must not command the terminal
        return value if value.isprintable() else ascii(value)
    return "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def print_json(search: StoredSearch) -> None:
    def record(trial: Trial) -> dict[str, Any]:
        fields = {name: getattr(trial, name) for name in _FIELDS}
        return {**fields, "params": plain.strict(trial.params), "error": trial.error}

    best = None if search.best is None else record(search.best)
    print(json.dumps({"trials": [record(trial) for trial in search.trials], "best": best}))


def print_csv(search: StoredSearch) -> None:
    table = {name: [getattr(trial, name) for trial in search.trials] for name in _FIELDS}
    table |= {f"params.{name}": cells for name, cells in columns(search.trials, True).items()}
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
    writer = csv.writer(sys.stdout)
    for row in [table, *zip(*table.values(), strict=True)]:
        writer.writerow(f"'{c}" if isinstance(c, str) and _NOT_TEXT.match(c) else c for c in row)
