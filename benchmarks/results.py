"""Resumable results: one JSON line for each finished job, under benchmarks/results/."""

import argparse
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from tqdm import tqdm

Job = tuple[Any, ...]


def command_line(description: str | None) -> argparse.ArgumentParser:
    """The flags that every benchmark takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few seconds' worth, as a check")
    parser.add_argument(
        "--results",
        type=Path,
        default=Path(__file__).parent / "results",
        help="finished jobs are kept here and not run again; delete it to measure afresh",
    )
    return parser


def run_jobs(file: Path, jobs: Iterable[Job], measure: Callable[..., Any]) -> dict[Job, Any]:
    """`measure(*job)` for each job that `file` does not hold yet; returns all the results."""
    file.parent.mkdir(parents=True, exist_ok=True)
    done = {}
    for line in file.read_text().splitlines() if file.exists() else []:
        try:
            job, result = json.loads(line)
        except ValueError:  # blank, or cut short by a kill
            continue
        done[tuple(job)] = result
    jobs = list(jobs)
    missing = [job for job in jobs if job not in done]
    for job in tqdm(missing, desc=file.stem, disable=None if missing else True):
        done[job] = measure(*job)
        with file.open("a") as stream:
            stream.write("\n" + json.dumps([job, done[job]]))
    return {job: done[job] for job in jobs}


def geometric_mean(values: Any, axis: int | None = None) -> Any:
    return np.exp(np.mean(np.log(np.asarray(values, dtype=float)), axis=axis))


def print_table(title: str, header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> None:
    """Prints Markdown, ready for docs/."""
    table = Table(*map(str, header), box=box.MARKDOWN)
    for row in rows:
        table.add_row(*map(_cell, row))
    Console(width=220, markup=False, highlight=False).print(f"\n{title}", table)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)
