"""The paper's five figures, with our default drawn beside the published algorithms."""

from pathlib import Path

import numpy as np
import torch

from benchmarks.paper import problems, trials
from benchmarks.paper.binary import BASELINES
from benchmarks.paper.trials import Bench
from benchmarks.pictures import panels, save
from torch_cmawm.core import covariance

PAPER = {
    "(1+1)-CMA-ES with margin": ("(1+1)", {"variant": "paper"}),
    "CMA-ES with margin": ("population", {"variant": "paper"}),
}
METHODS = {**PAPER, "our default (1+1)": ("(1+1)", {})}


def discretised_mean(file: Path, n: int) -> None:
    """One run of each kind on SphereInt: that with the median final value, of eleven."""
    titles = ["best value", "step size σ", "|mean − optimum|", "standard deviations"]
    figure, axes = panels(2, 4)
    for row, discretize in zip(axes.reshape(2, 4), (False, True), strict=True):
        problem = problems.Problem("SphereInt", n, 11)
        optimizer = trials.build(problem, "(1+1)", variant="paper", discretize_mean=discretize)
        traces, ends = [], torch.zeros(problem.runs, dtype=torch.int64)
        while not ends.all() and len(traces) < 300 * n:
            trials.step(problem, optimizer)
            s = optimizer._engine.state
            spread = s.sigma * s.a * covariance.deviations(s.factor)
            traces.append((s.best_value, s.sigma, s.mean.abs(), spread))
            over = (optimizer.best_value < problems.TARGET) | trials.collapsed(optimizer)
            ends[over & (ends == 0)] = len(traces)
        run = int(optimizer.best_value.argsort()[problem.runs // 2])
        for axis, title, trace in zip(row, titles, zip(*traces, strict=True), strict=True):
            lines = torch.stack(trace)[: int(ends[run]) or None, run, 0].numpy()
            for j, line in enumerate(np.where(lines > 0, lines, np.nan).T):
                label = {0: "continuous", n - 1: "integer"}.get(j) if lines.shape[1] > 1 else None
                axis.semilogy(line, color="C0" if j < n // 2 else "C1", lw=0.8, label=label)
            axis.set(title=title, xlabel="evaluations")
        row[0].set_ylabel("discretised mean" if discretize else "mean not discretised")
    save(figure, file)


def evaluations(file: Path, bench: Bench, names: list[str], sizes: list[int]) -> None:
    """Medians and quartiles of successful runs, divided by the success rate, as in the paper."""
    methods = METHODS | {name: (name, {}) for name in BASELINES if names == problems.BINARY}
    figure, axes = panels(2 if len(names) > 3 else 1, min(len(names), 3))
    for colour, (label, (method, options)) in enumerate(methods.items()):
        results = bench(method, names, sizes, **options)
        for axis, name in zip(axes, names, strict=True):
            rates = np.array([trials.success_rate(results[name, n]) for n in sizes])
            spans = np.array([trials.quartiles(results[name, n]) for n in sizes]).T
            low, middle, high = spans / np.maximum(rates, 1e-9)
            axis.semilogy(sizes, middle, marker="o", ms=3, color=f"C{colour}", label=label)
            axis.fill_between(sizes, low, high, color=f"C{colour}", alpha=0.2, lw=0)
            for n, height, rate in zip(sizes, middle, rates, strict=True):
                if rate < 1:
                    axis.annotate(
                        f"{rate:.0%}",
                        (n, height),
                        color=f"C{colour}",
                        size=8,
                        ha="right",
                        va="bottom",
                    )
            axis.set(title=name, xlabel="N", ylabel="evaluations")
    save(figure, file)


def without_post_process(file: Path, bench: Bench, integer: list[int], binary: list[int]) -> None:
    cases = dict.fromkeys(problems.INTEGER, integer) | dict.fromkeys(problems.BINARY, binary)
    figure, axes = panels(1, len(cases), width=2.6)
    for axis, (name, sizes) in zip(axes, cases.items(), strict=True):
        for marker, (label, (method, options)) in zip("ox", PAPER.items(), strict=True):
            results = bench(method, [name], sizes, post_process=False, **options)
            rates = [trials.success_rate(counts) for counts in results.values()]
            axis.plot(sizes, rates, marker=marker, ms=5, label=label)
        axis.set(title=name, xlabel="N", ylim=(-0.05, 1.05))
    axes[0].set_ylabel("success rate")
    save(figure, file)


def draw_all(folder: Path, bench: Bench, quick: bool) -> None:
    sizes, bits = ([4], [4]) if quick else ([*range(10, 61, 10)], [*range(10, 101, 10)])
    discretised_mean(folder / "paper-mean.png", 4 if quick else 20)
    evaluations(folder / "paper-mixed.png", bench, problems.MIXED, sizes)
    evaluations(folder / "paper-integer.png", bench, problems.INTEGER, sizes)
    evaluations(folder / "paper-binary.png", bench, problems.BINARY, bits)
    without_post_process(folder / "paper-post-process.png", bench, sizes, bits)
