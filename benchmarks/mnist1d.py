"""MNIST-1D: the test accuracy of our winner, of random search's, and of a fixed CNN."""

import numpy as np
import torch

from benchmarks.nas.peers import random_candidate
from benchmarks.results import command_line, run_jobs
from benchmarks.tables import print_table
from nas_examples import mnist1d
from nas_examples.classifier import accuracy
from torch_cmawm import Search
from torch_cmawm.lightning import LightningObjective


def measure(searcher: str, seed: int, trials: int, epochs: int) -> float:
    space, start, random = mnist1d.SPACE, [], np.random.default_rng(seed)
    while searcher == "random search" and len(start) < trials:
        if mnist1d.within_budget(candidate := random_candidate(space, random)):
            start.append(candidate)
    if searcher == "fixed CNN":
        space = mnist1d.FIXED
    data = mnist1d.Data()
    objective = LightningObjective(
        mnist1d.build, data, monitor="val_acc", trainer={"max_epochs": epochs}
    )
    search = Search(space, mode="max", seed=seed, start=start, feasible=mnist1d.within_budget)
    search.run(objective, trials, progress=False)
    return accuracy(objective.load_best(search), data.test)


def main(argv: list[str] | None = None) -> None:
    arguments = command_line(__doc__).parse_args(argv)
    torch.set_num_threads(1)
    seeds, trials, epochs = (1, 1, 1) if arguments.quick else (3, 40, mnist1d.EPOCHS)
    rows = []
    for name in ("fixed CNN", "random search", "auto"):
        jobs = [(name, seed, trials, epochs) for seed in range(seeds)]
        scores = list(run_jobs(arguments.results / "mnist1d.jsonl", jobs, measure).values())
        rows.append([name, f"{np.mean(scores):.1%}", ", ".join(f"{s:.1%}" for s in scores)])
    print_table("Test accuracy", ["Test accuracy", "Mean", "By seed"], rows)


if __name__ == "__main__":
    main()
