"""The searchers that we compare with. Each is `searcher(space, objective, trials, seed)`."""

import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_cmawm import Choice, Float, Int, Ordinal, Repeat, Switch
from torch_cmawm.space.tree import Tree

Objective = Callable[[dict[str, Any]], float]


def random_candidate(space: Any, random: np.random.Generator) -> Any:
    tree = Tree(space)
    return decode(tree, random.random(len(tree.layout)))


def decode(tree: Tree, unit: Any) -> Any:
    return tree.candidate(tree.layout.key(tree.layout.from_unit_cube(unit)))


def random_search(space: Any, objective: Objective, trials: int, seed: int) -> None:
    tree = Tree(space)
    for unit in np.random.default_rng(seed).random((trials, len(tree.layout))):
        objective(decode(tree, unit))


def regularised_evolution(space: Any, objective: Objective, trials: int, seed: int) -> None:
    """Real et al. (2019): 20 alive, tournaments of 5, one parameter drawn anew."""
    tree, random = Tree(space), np.random.default_rng(seed)
    alive: deque[tuple[float, Any]] = deque(maxlen=20)
    for _ in range(trials):
        unit = random.random(len(tree.layout))
        if len(alive) == 20:
            entrants = [alive[i] for i in random.choice(20, 5, replace=False)]
            parent = min(entrants, key=lambda entrant: entrant[0])[1]
            unit = parent.copy()
            while decode(tree, unit) == decode(tree, parent):
                unit[random.integers(len(unit))] = random.random()
        alive.append((objective(decode(tree, unit)), unit))


def cat_cma(space: Any, objective: Objective, trials: int, seed: int) -> None:
    from cmaes import CatCMAwM

    tree = Tree(space)
    layout = tree.layout
    continuous, ordered = ~layout.on_grid, layout.on_grid & ~layout.unordered
    optimizer = CatCMAwM(
        x_space=[[0.0, 1.0]] * continuous.sum() or None,
        z_space=[list(range(int(count))) for count in layout.width[ordered]] or None,
        c_space=[int(count) for count in layout.width[layout.unordered]] or None,
        seed=seed,
    )
    told = []
    for _ in range(trials):
        solution, point = optimizer.ask(), np.zeros(len(layout))
        if continuous.any():
            point[continuous] = solution.x
        if ordered.any():
            point[ordered] = solution.z
        if layout.unordered.any():
            point[layout.unordered] = solution.c.argmax(axis=1)
        told.append((solution, objective(tree.candidate(layout.key(point)))))
        if len(told) == optimizer.population_size:
            optimizer.tell(told)
            told = []


def suggest(trial: Any, node: Any, name: str = "") -> Any:
    """A candidate of our space from an Optuna trial. An `Ordinal` is searched by its index."""
    if isinstance(node, Float):
        return trial.suggest_float(name, node.low, node.high, log=node.log, step=node.step)
    if isinstance(node, Int):
        return trial.suggest_int(name, node.low, node.high, log=node.log, step=node.step)
    if isinstance(node, Ordinal):
        return node.options[trial.suggest_int(name, 0, len(node.options) - 1)]
    if isinstance(node, Choice):
        return trial.suggest_categorical(name, node.options)
    if isinstance(node, Repeat):
        count = trial.suggest_int(name, node.low, node.high)
        return [suggest(trial, node.item, f"{name}.{i}") for i in range(count)]
    if isinstance(node, Switch):
        branch = trial.suggest_categorical(name, list(node.branches))
        return {"name": branch, **suggest(trial, node.branches[branch], f"{name}.{branch}")}
    return {key: suggest(trial, item, f"{name}.{key}") for key, item in node.items()}


def quiet_study(sampler: str, seed: int, **options: Any) -> Any:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
    if sampler == "MarginSampler":
        from torch_cmawm.optuna import MarginSampler

        return optuna.create_study(sampler=MarginSampler(seed=seed), **options)
    return optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed), **options)


def with_optuna(sampler: str, space: Any, objective: Objective, trials: int, seed: int) -> None:
    quiet_study(sampler, seed).optimize(lambda trial: objective(suggest(trial, space)), trials)
