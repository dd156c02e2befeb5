"""Architecture and hyperparameter search on recorded training runs, beside Optuna and others."""

import functools
from pathlib import Path
from typing import Any

import torch

from benchmarks import pictures
from benchmarks.nas import (
    ablation,
    cost,
    noise,
    pruning,
    regret,
    searchers,
    size_limit,
    synthetic,
    tasks,
    tradeoffs,
    warm_start,
)
from benchmarks.results import command_line, run_jobs

PARTS = ["regret", "branches", "noise", "pruning", "tradeoffs", "cost"]
PARTS += ["size-limit", "warm-start", "ablation"]


def main(argv: list[str] | None = None) -> None:
    parser = command_line(__doc__)
    parser.add_argument("--lcbench", type=Path, help="folder of model.onnx and encoding.json")
    parser.add_argument("--hw-gpt-bench", type=Path, help="folder of perplexity_s.pt and others")
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    arguments = parser.parse_args(argv)
    needed = [(arguments.lcbench, "model.onnx"), (arguments.hw_gpt_bench, "perplexity_s.pt")]
    for given, file in needed:
        if given is not None and not (given / file).is_file():
            parser.error(f"{given} holds no {file}")
    torch.set_num_threads(1)
    quick, lcbench, folder = arguments.quick, arguments.lcbench, arguments.results
    standard = [name for name in tasks.STANDARD if lcbench or name not in tasks.LCBENCH]
    standard, own = (["kc1"], ["branches"]) if quick else (standard, synthetic.OWN)
    if lcbench is None:
        print("Without --lcbench, its three tasks and the pruning benchmark are left out.")
    if arguments.hw_gpt_bench is None:
        print("Without --hw-gpt-bench, the benchmark under a size limit is left out.")

    def runs(searcher: str, names: list[str]) -> list[list[dict[str, Any]]]:
        is_slow = searcher == "GP"  # it costs forty times as much as the others
        seeds = (1 if is_slow else 10) if names[0] in synthetic.TASKS else 10 if is_slow else 20
        seeds = 1 if quick else 8 if searcher in searchers.VARIANTS else seeds
        jobs = [(searcher, name, s, 12 if quick else 100) for s in range(seeds) for name in names]
        measure = functools.partial(searchers.measure, lcbench)
        results = list(run_jobs(folder / f"nas-{searcher}.jsonl", jobs, measure).values())
        return [results[index :: len(names)] for index in range(len(names))]

    if "regret" in arguments.parts:
        regret.summary(runs, standard, [*searchers.PEERS, *searchers.VARIANTS])
        regret.by_task("Regret by task", runs, standard)
        regret.by_task("Regret by synthetic task", runs, own)
        held_out = [name for name in standard if name in tasks.HELD_OUT]
        groups = {f"All {len(standard)} tasks": standard, "Those held out of tuning": held_out}
        groups["Conditional and wide tasks"] = own
        regret.draw(
            pictures.folder_for(arguments) / "regret.png", runs, groups, list(searchers.PEERS)
        )
    if "branches" in arguments.parts:
        names = synthetic.FAMILIES[: 1 if quick else None]
        results = {searcher: runs(searcher, names) for searcher in ("auto", "TPE", "random")}
        regret.compare("Switches of model families", results, [True] * len(names))
    if "noise" in arguments.parts:
        noise.report(folder, functools.partial(runs, "auto"), quick)
    if "tradeoffs" in arguments.parts:
        tradeoffs.report(folder, lcbench, quick)
    if "pruning" in arguments.parts and lcbench is not None:
        pruning.report(folder, lcbench, quick)
    if "cost" in arguments.parts:
        cost.report(folder, lcbench, quick)
    if "size-limit" in arguments.parts and arguments.hw_gpt_bench is not None:
        size_limit.report(folder, arguments.hw_gpt_bench, quick)
    if "warm-start" in arguments.parts:
        warm_start.report(folder, lcbench, standard, runs("auto", standard), quick)
    if "ablation" in arguments.parts:
        ablation.report(folder, ablation.Folders(lcbench, arguments.hw_gpt_bench), quick)


if __name__ == "__main__":
    main()
