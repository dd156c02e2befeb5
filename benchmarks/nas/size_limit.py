"""HW-GPT-Bench's three spaces under a size limit, beside the evolution of one-shot NAS."""

import functools
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.results import run_jobs
from benchmarks.tables import print_table
from torch_cmawm import Int, Search

# The most layers, the embedding widths and the head counts of each space.
SPACES = {
    "s": (12, (192, 384, 768), (4, 8, 12)),
    "m": (24, (256, 512, 1024), (8, 12, 16)),
    "l": (36, (320, 640, 1280), (8, 16, 20)),
}
RATIOS, HEAD_WIDTH = np.array([2, 3, 4]), 64
LIMIT = 0.62  # of the largest model's size
BUDGETS = (50, 100, 250)
Genes = Any  # indices: the width, the depth, each layer's MLP ratio, each layer's heads, the bias


class Gpt:
    """A space, with the surrogate that predicts the perplexity of its models."""

    def __init__(self, folder: Path, name: str, limit: float) -> None:
        self.layers, self.widths, heads = SPACES[name]
        self.heads, self.counts = np.array(heads), np.array([3] * (2 + 2 * self.layers) + [2])
        self.space = [Int(0, int(count) - 1) for count in self.counts]
        self.most = limit * self.size(self.counts - 1)
        state = torch.load(folder / f"perplexity_{name}.pt", "cpu", weights_only=True)
        arrays = [tensor.double().numpy() for tensor in state.values()]
        self._linears = list(zip(arrays[::2], arrays[1::2], strict=True))

    def _parts(self, genes: Genes) -> tuple[Genes, Genes]:
        """The ratios and the heads of the layers in use."""
        depth = self.layers - 2 + genes[1]
        return np.array(genes[2:][:depth]), np.array(genes[2 + self.layers :][:depth])

    def size(self, genes: Genes) -> float:
        width, (ratios, heads) = self.widths[genes[0]], self._parts(genes)
        mlp, attention = 2 * RATIOS[ratios] * width**2, 4 * width * HEAD_WIDTH * self.heads[heads]
        return float((mlp + attention).sum())

    def fits(self, genes: Genes) -> bool:
        return self.size(genes) <= self.most

    def perplexity(self, genes: Genes) -> float:
        layers = np.zeros((2, self.layers, 3))
        for block, chosen in zip(layers, self._parts(genes), strict=True):
            block[np.arange(len(chosen)), chosen] = 1
        x = np.concatenate([*np.eye(3)[list(genes[:2])], layers.ravel(), np.eye(2)[genes[-1]]])
        for weight, bias in self._linears[:-1]:
            x = np.maximum(weight @ x + bias, 0)
        weight, bias = self._linears[-1]
        return float((weight @ x + bias)[0])

    def redrawn(self, draw: Any) -> Genes:
        return next(genes for genes in (draw() for _ in itertools.count()) if self.fits(genes))


def evolution(size: int, parents: int, gpt: Gpt, seed: int, trials: int) -> list[Genes]:
    """Single Path One-Shot's (Guo et al., 2020). Each generation comes from the best so far: half
    are mutants, and half are uniform crossovers."""
    random, n = np.random.default_rng(seed), len(gpt.counts)
    tried: dict[tuple[int, ...], float] = {}

    def draw(best: list[Genes]) -> Genes:
        if not best:
            return random.integers(gpt.counts)
        first, second = (best[index] for index in random.integers(len(best), size=2))
        child = np.where(random.random(n) < 0.5, first, second)
        if len(tried) % size < size // 2 or tuple(child) in tried:
            child = np.where(random.random(n) < 0.1, random.integers(gpt.counts), first)
        return child

    while len(tried) < trials:
        best, goal = sorted(tried, key=tried.get)[:parents], min(len(tried) + size, trials)
        while len(tried) < goal:
            genes = tuple(gpt.redrawn(functools.partial(draw, best)))
            tried[genes] = gpt.perplexity(genes)
    return list(tried)


def with_feasible(gpt: Gpt, seed: int, trials: int) -> list[Genes]:
    search = Search(gpt.space, seed=seed, feasible=gpt.fits)
    search.run(lambda trial: gpt.perplexity(trial.params), trials, progress=False)
    return [trial.params for trial in search.trials]


def with_a_measured_limit(gpt: Gpt, seed: int, trials: int) -> list[Genes]:
    """A candidate that is too large costs a trial."""
    goal = {"objectives": {"perplexity": "min"}, "limits": {"size": {"max": gpt.most}}}
    search = Search(gpt.space, seed=seed, **goal)
    for _ in range(trials):
        genes = (trial := search.ask()).params
        search.tell(trial, {"perplexity": gpt.perplexity(genes), "size": gpt.size(genes)})
    return [trial.params for trial in search.trials]


SEARCHERS = {
    "auto, `feasible`": with_feasible,
    "auto, measured limit": with_a_measured_limit,
    "evolution, 50 from the best 10": functools.partial(evolution, 50, 10),
    "evolution, 12 from the best 4": functools.partial(evolution, 12, 4),
}


def measure(folder: Path, searcher: str, name: str, limit: float, seed: int, trials: int) -> Any:
    gpt = Gpt(folder, name, limit)
    tried = SEARCHERS[searcher](gpt, seed, trials)
    values = [gpt.perplexity(genes) if gpt.fits(genes) else np.inf for genes in tried]
    widest = any(genes[0] == 2 and gpt.fits(genes) for genes in tried[: BUDGETS[0]])
    return {"best": np.minimum.accumulate(values).tolist(), "widest": bool(widest)}


def best_of_ten(gpt: Gpt) -> float:
    """The median, over 100 draws, of the best perplexity among ten random candidates that fit."""
    draw = functools.partial(np.random.default_rng(0).integers, gpt.counts)
    values = [gpt.perplexity(gpt.redrawn(draw)) for _ in range(1000)]
    return float(np.median(np.reshape(values, (100, 10)).min(1)))


def report(results: Path, folder: Path, quick: bool) -> None:
    def runs(searcher: str, name: str, limit: float, seeds: int, trials: int) -> list[Any]:
        jobs = [(searcher, name, limit, seed, trials) for seed in range(1 if quick else seeds)]
        file = results / "size-limit.jsonl"
        return list(run_jobs(file, jobs, functools.partial(measure, folder)).values())

    budgets = np.array((4, 8, 12) if quick else BUDGETS)
    rows = [[searcher] for searcher in SEARCHERS]
    for name in SPACES:
        best = [
            [run["best"] for run in runs(s, name, LIMIT, 3, int(budgets[-1]))] for s in SEARCHERS
        ]
        regrets = (best - np.min(best)) / (best_of_ten(Gpt(folder, name, LIMIT)) - np.min(best))
        for row, means in zip(rows, regrets.mean(1)[:, budgets - 1], strict=True):
            row.append(" / ".join(f"{mean:.2f}" for mean in means))
    print_table("HW-GPT-Bench", ["Searcher", *SPACES], rows)

    rows = []
    for name, limit, seeds in [("s", LIMIT, 20), ("s", 0.45, 6), ("m", 0.52, 6), ("l", 0.52, 6)]:
        found = [
            [run["widest"] for run in runs(searcher, name, limit, seeds, int(budgets[0]))]
            for searcher in list(SEARCHERS)[:3]
        ]
        rows.append([name, limit, *(f"{sum(each)} of {len(each)}" for each in found)])
    print_table("The widest embedding", ["Space", "Limit", *list(SEARCHERS)[:3]], rows)
