"""Redraws the paper's five figures, and prints the tables of docs/paper.md."""

import torch

from benchmarks import pictures
from benchmarks.paper import figures, tables
from benchmarks.paper.trials import Bench
from benchmarks.results import command_line

PARTS = ["authors", "figures", "ablation", "reliability"]


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    quick, parts = arguments.quick, arguments.parts
    bench = Bench(arguments.results, 3 if quick else 50)
    if "authors" in parts:
        tables.beside_the_authors(bench, [4] if quick else [10, 20])
    if "figures" in parts:
        figures.draw_all(pictures.folder_for(arguments), bench, quick)
    if "ablation" in parts:
        tables.ablation(bench, 4 if quick else 10, quick)
    if "reliability" in parts:
        tables.reliability(bench, [4] if quick else [20])


if __name__ == "__main__":
    main()
