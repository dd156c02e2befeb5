"""Tables of results. The manual gets each from its benchmark, under a mark with its title, so
that no table is copied by hand or can land under the wrong text."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

MARK = re.compile(r"^<!-- benchmarks\.(\w+): (.+) -->\n((?:\|.*\n)*)", re.MULTILINE)


class Manual:
    folder = Path(__file__).parents[1] / "docs"
    is_rewritten = False  # only by a full run, with its results in their usual place


def print_table(title: str, header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    names = list(map(str, header))
    cells = [
        [text for text, _ in itertools.zip_longest(map(_cell, row), names, fillvalue="")]
        for row in rows
    ]
    lines = [f"| {' | '.join(row)} |\n" for row in (names, *cells)]
    table = "".join([lines[0], f"|---|{'--:|' * (len(names) - 1)}\n", *lines[1:]])
    print(f"\n{title}\n{table}")

    def replaced(mark: re.Match[str]) -> str:
        return mark[0].removesuffix(mark[3]) + table if mark[2] == title else mark[0]

    for page in Manual.folder.glob("*.md") if Manual.is_rewritten else ():
        if (new := MARK.sub(replaced, old := page.read_text("utf-8"))) != old:
            page.write_text(new, "utf-8")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)
