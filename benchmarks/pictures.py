"""What the benchmarks' pictures share."""

import argparse
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.tables import Manual


def folder_for(arguments: argparse.Namespace) -> Path:
    """Only a full run replaces the pictures of the docs."""
    return Manual.folder / "images" if Manual.is_rewritten else arguments.results


def panels(rows: int, columns: int, width: float = 3.6) -> tuple[Figure, Any]:
    figure = Figure((max(width * columns, 8), 2.9 * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).flatten()
    for axis in axes:
        axis.grid(alpha=0.3)
    return figure, axes


def save(figure: Figure, file: Path) -> None:
    """With one legend for all panels."""
    entries = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=6, frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=90)
    print(f"Wrote {file}")
