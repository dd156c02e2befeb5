"""Which parameters mattered: Sobol's total effects, on a Gaussian process fitted to the trials.

They are taken over the whole space, not over the trials, which crowd round the best one.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from torch_cmawm.cli.report.axes import Axis
from torch_cmawm.space.layout import Points

LEAST_TRIALS = 8
_MOST_TRIALS, _DRAWS = 250, 1500


def importances(axes: Sequence[Axis], scores: dict[int, float]) -> list[float] | None:
    """For each axis, its share of the effect on `scores`, which are by trial number."""
    if len(scores) < LEAST_TRIALS or len(set(scores.values())) < 2 or not axes:
        return None
    numbers, random = list(scores), np.random.default_rng(0)
    blocks = [_features(axis, [axis.cells[number] for number in numbers]) for axis in axes]
    owner = np.repeat(np.arange(len(axes)), [block.shape[1] for block in blocks])
    chosen = _spread_out(x := np.hstack(blocks))
    y = np.array(list(scores.values()))[chosen].clip(-1e150, 1e150)
    low, high = np.quantile(y, [0.1, 0.9])
    if high > low:  # a few diverged trials would be all that counts
        y = y.clip(low - (high - low), high + (high - low))
    predict = _fit(x[chosen], (y - y.mean()) / (y.std() or 1), owner)
    first, second = (_uniform(axes, random.choice(numbers, _DRAWS), random) for _ in range(2))
    base = predict(first)
    effects = [
        np.mean((predict(np.where(owner == i, second, first)) - base) ** 2)
        for i in range(len(axes))
    ]
    return [float(effect / (sum(effects) or 1)) for effect in effects]


def _features(axis: Axis, cells: list[object]) -> Points:
    """A position from 0 to 1, and the middle where inactive; or a column for each option."""
    if (span := axis.span) is None:
        return np.array([[0.7 * (cell == value) for value in axis.values[:50]] for cell in cells])
    return np.nan_to_num(span.position(np.array(cells, dtype=float)), nan=0.5)[:, None]


def _uniform(axes: Sequence[Axis], like: Points, random: np.random.Generator) -> Points:
    """Uniform draws, each with the inactive parameters of one of the trials `like`."""
    blocks = []
    for axis in axes:
        is_active = [axis.cells[number] is not None for number in like]
        if axis.span is not None and axis.span.is_continuous:
            blocks.append(np.where(is_active, random.random(len(like)), 0.5)[:, None])
        else:
            picks = zip(random.integers(len(axis.values), size=len(like)), is_active, strict=True)
            blocks.append(_features(axis, [axis.values[i] if on else None for i, on in picks]))
    return np.hstack(blocks)


def _spread_out(x: Points) -> list[int]:
    """Each next trial is the farthest from those chosen."""
    chosen, distances = [], np.full(len(x), np.inf)
    for _ in range(min(len(x), _MOST_TRIALS)):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.square(x - x[chosen[-1]]).sum(1))
        distances[chosen] = -1
    return chosen


def _fit(x: Points, y: Points, owner: NDArray[np.intp]) -> Callable[[Points], Points]:
    """A squared-exponential kernel with a length for each parameter, at the posterior's mode."""
    count = int(owner.max()) + 1
    prior = np.array([*[np.log(np.sqrt(count))] * count, 0.5, -3.0])  # lengths, variance, noise

    def kernel(logs: Points, points: Points) -> Points:
        lengths = np.exp(logs[owner])
        return np.asarray(
            np.exp(logs[-2] - cdist(points / lengths, x / lengths, "sqeuclidean") / 2)
        )

    def factor(logs: Points) -> tuple[Points, tuple[Points, bool]]:
        matrix = kernel(logs, x)
        return matrix, cho_factor(matrix + np.exp(logs[-1]) * np.eye(len(x)))

    def cost(logs: Points) -> tuple[float, Points]:
        matrix, root = factor(logs)
        weights, scaled = cho_solve(root, y), x / np.exp(logs[owner])
        outer = (cho_solve(root, np.eye(len(x))) - np.outer(weights, weights)) / 2
        pull = outer * matrix
        by_column = 2 * (scaled * (pull.sum(1)[:, None] * scaled - pull @ scaled)).sum(0)
        gradient = [*np.bincount(owner, by_column), pull.sum(), np.trace(outer) * np.exp(logs[-1])]
        value = y @ weights / 2 + np.log(np.diag(root[0])).sum() + np.square(logs - prior).sum() / 8
        return float(value), gradient + (logs - prior) / 4

    bounds = [*[(-2.5, 7)] * count, (-3, 6), (-9, 1)]
    logs = minimize(cost, prior, jac=True, bounds=bounds, options={"maxiter": 40}).x
    weights = cho_solve(factor(logs)[1], y)
    return lambda points: kernel(logs, points) @ weights
