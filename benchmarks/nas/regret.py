"""Regret against trials: the tables, and the picture."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.nas.tasks import HELD_OUT
from benchmarks.pictures import panels, save
from benchmarks.results import geometric_mean
from benchmarks.tables import print_table

FLOOR = 1e-3
Runs = Callable[[str, list[str]], list[list[dict[str, Any]]]]  # of a searcher, by task and seed


def _regrets(runs: Runs, searcher: str, tasks: list[str]) -> Any:
    return np.array([[run["regrets"] for run in seeds] for seeds in runs(searcher, tasks)])


def figure_of(regrets: Any) -> Any:
    """The geometric mean over tasks of the mean over seeds, from (task, seed, trial)."""
    return geometric_mean(np.maximum(regrets.mean(1), FLOOR), 0)


def _resampled(regrets: Any) -> Any:
    random, (tasks, seeds, _) = np.random.default_rng(regrets.size), regrets.shape
    picks = random.integers(seeds, size=(300, tasks, seeds, 1))
    return np.array([figure_of(np.take_along_axis(regrets, pick, 1)) for pick in picks])


def _budgets(regrets: Any) -> Any:
    trials = regrets.shape[-1]
    return regrets[..., [trials // 4 - 1, trials // 2 - 1, trials - 1]]


def _ratio(first: Any, second: Any) -> str:
    """With a 90% bootstrap interval over seeds."""
    ratios = geometric_mean(_resampled(first) / _resampled(second)[::-1], 1)
    low, high = np.quantile(ratios, [0.05, 0.95])
    return f"{geometric_mean(figure_of(first) / figure_of(second)):.2f} ({low:.2f}–{high:.2f})"


def compare(title: str, results: dict[str, Any], held: list[bool], budgets: Any = None) -> None:
    """`results` has each searcher's runs by task and seed. The first is set beside the others."""
    rows, first = [], None
    for name, runs in results.items():
        regrets = np.array([[run["regrets"] for run in seeds] for seeds in runs])
        chosen = _budgets(regrets) if budgets is None else regrets[..., np.array(budgets) - 1]
        ratios = [] if first is None else [_ratio(first, chosen), _ratio(first[held], chosen[held])]
        first = chosen if first is None else first
        ms = float(np.mean([[run["ms"] for run in seeds] for seeds in runs]))
        rows.append([name, chosen.shape[1], *figure_of(chosen), ms, *ratios])
    header = ["Searcher", "Seeds", *(budgets or ["25 trials", 50, 100]), "ms a trial"]
    print_table(title, [*header, f"{next(iter(results))} ÷ this", "Held-out tasks"], rows)


def summary(runs: Runs, tasks: list[str], others: list[str]) -> None:
    held = [task in HELD_OUT for task in tasks]
    auto, rows = _budgets(_regrets(runs, "auto", tasks)), []
    for name in ["auto", *others]:
        theirs = _budgets(_regrets(runs, name, tasks))
        ratios = [_ratio(auto, theirs), _ratio(auto[held], theirs[held])] * (name != "auto")
        repeats = np.mean([[run["repeats"] for run in seeds] for seeds in runs(name, tasks)])
        rows.append([name, theirs.shape[1], *figure_of(theirs), f"{repeats:.1%}", *ratios])
    header = [
        "Searcher",
        "Seeds",
        "25 trials",
        "50",
        "100",
        "Repeats",
        "auto ÷ this",
        "Held-out tasks",
    ]
    print_table("Regret", header, rows)


def by_task(title: str, runs: Runs, tasks: list[str]) -> None:
    names = ["auto", "GP", "TPE", "evolution", "random"]
    means = [np.maximum(_budgets(_regrets(runs, name, tasks)).mean(1), FLOOR) for name in names]
    rows = zip(tasks, *(geometric_mean(mean, 1) for mean in means), strict=True)
    print_table(title, ["Task", *names], rows)


def draw(file: Path, runs: Runs, groups: dict[str, list[str]], peers: list[str]) -> None:
    figure, axes = panels(1, len(groups))
    for axis, (title, tasks) in zip(axes, groups.items(), strict=True):
        for name in ["auto", *reversed(peers)]:
            regrets = _regrets(runs, name, tasks)
            trials = np.arange(1, regrets.shape[-1] + 1)
            label = "torch-cmawm" if name == "auto" else name
            (line,) = axis.semilogy(trials, figure_of(regrets), label=label)
            band = np.quantile(_resampled(regrets), [0.05, 0.95], axis=0)
            axis.fill_between(trials, *band, color=line.get_color(), alpha=0.2, lw=0)
        axis.set(title=title, xlabel="trials", ylabel="regret")
    save(figure, file)
