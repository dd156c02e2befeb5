"""Resumable results: one JSON line for each finished job, under benchmarks/results/."""

import argparse
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from benchmarks import tables

RESULTS = Path(__file__).parent / "results"
Job = tuple[Any, ...]


class _Parser(argparse.ArgumentParser):
    def parse_args(self, *given: Any, **options: Any) -> Any:
        arguments = super().parse_args(*given, **options)
        tables.Manual.is_rewritten = not arguments.quick and arguments.results == RESULTS
        return arguments


def command_line(description: str | None) -> argparse.ArgumentParser:
    """The flags that every benchmark takes."""
    parser = _Parser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few seconds' worth, as a check")
    parser.add_argument(
        "--results",
        type=Path,
        default=RESULTS,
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
