"""Architecture and hyperparameter search on recorded training runs, beside Optuna and others."""

import functools
from pathlib import Path
from typing import Any

import torch

from benchmarks import pictures
from benchmarks.nas import cost, pruning, regret, searchers, synthetic, tasks
from benchmarks.results import command_line, run_jobs

PARTS = ["regret", "pruning", "cost"]


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--lcbench", type=Path, help="folder of model.onnx and encoding.json")
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    arguments = parser.parse_args(argv)
    torch.set_num_threads(1)
    quick, lcbench, folder = arguments.quick, arguments.lcbench, arguments.results
    standard = [name for name in tasks.STANDARD if lcbench or name not in tasks.LCBENCH]
    standard, own = (["kc1"], ["branches"]) if quick else (standard, list(synthetic.TASKS))
    if lcbench is None:
        print("Without --lcbench, its three tasks and the pruning benchmark are left out.")

    def runs(searcher: str, names: list[str]) -> list[list[dict[str, Any]]]:
        dear = searcher == "GP"  # it costs forty times as much as the others
        seeds = 1 if quick else (2 if dear else 15) if names == own else 15 if dear else 30
        jobs = [(searcher, name, s, 12 if quick else 100) for s in range(seeds) for name in names]
        measure = functools.partial(searchers.measure, lcbench)
        results = list(run_jobs(folder / f"nas-{searcher}.jsonl", jobs, measure).values())
        return [results[index :: len(names)] for index in range(len(names))]

    if "regret" in arguments.parts:
        regret.summary(runs, standard)
        regret.by_task(runs, standard)
        regret.by_task(runs, own)
        held_out = [name for name in standard if name in tasks.HELD_OUT]
        groups = {f"All {len(standard)} tasks": standard, "Those held out of tuning": held_out}
        groups["Conditional and wide tasks"] = own
        regret.draw(pictures.folder_for(arguments) / "regret.png", runs, groups)
    if "pruning" in arguments.parts and lcbench is not None:
        pruning.report(folder, lcbench, *((1, 8) if quick else (20, 100)))
    if "cost" in arguments.parts:
        cost.report(folder, lcbench, quick)


if __name__ == "__main__":
    main()
