"""Integer moves, each with its continuous correction, from a quadratic model of recent points.

Where an ill-conditioned function couples integers, a step in any one of them is far worse than
none, so a run settles on wrong values. The better neighbours lie along the model's flat axes:
they differ in several integers at once, and in the continuous values too. This runs on the host.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
MOST_DIMENSIONS = 40  # the fit costs N⁶
_BEAM = 100
_TRIED = np.array([0, -1, 1, -2, 2])  # round the nearest value of an integer
_LEAST_POINTS, _MOST_POINTS = 1.2, 9  # for each coefficient
_MOST_ENTRIES = 2_000_000  # of the design matrix


class Lattice:
    """The allowed points: a box, in which the `discrete` dimensions are whole numbers."""

    def __init__(self, low: Array, high: Array, discrete: NDArray[np.bool_]) -> None:
        self._low, self._high, self._discrete = low, high, discrete
        self._free = np.flatnonzero(low < high)

    def _patterns(self, points: Array) -> NDArray[np.intp]:
        """A number for each distinct combination of integers."""
        weights = np.random.default_rng(0).random(self._discrete.sum())
        return np.unique((points[:, self._discrete] * weights).sum(1), return_inverse=True)[1]

    def proposals(self, points: Array, values: Array, random: np.random.Generator) -> Array:
        """The best points of a model round the best of `points`; none if they are too few. How
        local the model is varies by chance, since no one reach suits all functions."""
        free, order = self._free, np.argsort(values, kind="stable")
        points, gaps = points[order], values[order] - values[order[0]]
        patterns, coefficients = self._patterns(points), (len(free) + 1) * (len(free) + 2) // 2
        firsts = np.sort(np.unique(patterns, return_index=True)[1])
        if len(firsts) <= max(len(free), 3) or not (unit := gaps[firsts[3]]) > 0:
            return points[:0]
        # A run that has converged leaves many points that say the same: one of each level stays.
        gaps = (gaps / unit).clip(max=1e30)
        levels = np.floor(3 * np.log2(gaps + 0.02))
        rows = np.sort(np.unique(patterns * 512 + levels, return_index=True)[1])
        rows = rows[: min(_MOST_POINTS * coefficients, _MOST_ENTRIES // coefficients)]
        if len(rows) < _LEAST_POINTS * coefficients:
            return points[:0]
        offsets = (points[rows] - points[0])[:, free]
        scales = np.maximum(
            np.sqrt(np.square(offsets).mean(0)), np.where(self._discrete[free], 0.3, 1e-150)
        )
        weights = (gaps[rows] + 0.3) ** -random.uniform(1.1, 2.3)  # errors count relative to gaps
        try:
            slope, curvature = _fit(offsets / scales, gaps[rows], weights)
            return self._least(
                points[0], slope / scales, curvature / np.outer(scales, scales), scales
            )
        except np.linalg.LinAlgError:
            return points[:0]

    def _least(self, centre: Array, slope: Array, curvature: Array, scales: Array) -> Array:
        """A beam search that fixes one integer after another, the best determined first. All that
        is still open follows to its optimum, given those."""
        free = self._free
        spread = np.linalg.inv(curvature * np.outer(scales, scales)) * np.outer(scales, scales)
        low, high = self._low[free], self._high[free]
        beam, costs = (centre[free] - spread @ slope)[None], np.zeros(1)
        waiting = np.flatnonzero(self._discrete[free]).tolist()
        while waiting:
            j = waiting.pop(int(spread.diagonal()[waiting].argmin()))
            variance = max(spread[j, j], 1e-200)
            options = np.round(beam[:, j]).clip(low[j], high[j])[:, None] + _TRIED
            moves = options - beam[:, j, None]
            totals = np.where(
                (low[j] <= options) & (options <= high[j]),
                costs[:, None] + moves**2 / variance,
                np.inf,
            )
            kept = np.argsort(totals, axis=None)[: min(_BEAM, int(np.isfinite(totals).sum()))]
            if not len(kept):
                return np.empty((0, len(centre)))
            pull = spread[j] / variance
            beam, costs = (
                beam[kept // len(_TRIED)] + moves.flat[kept][:, None] * pull,
                totals.flat[kept],
            )
            beam[:, j] = options.flat[kept]
            spread = spread - np.outer(pull, spread[j])
        inside = np.where(self._discrete[free], np.round(beam), beam).clip(low, high)
        if not self._discrete[free].all():  # what a bound has cut off costs extra
            open_ = ~self._discrete[free]
            cut = (inside - beam)[:, open_]
            costs = costs + (cut @ curvature[open_][:, open_] * cut).sum(1)
        points = np.tile(centre, (len(beam), 1))
        points[:, free] = inside
        return points[np.argsort(costs)]


def _fit(x: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The gradient at zero, and the Hessian with every axis turned upwards."""
    n = x.shape[1]
    rows, columns = np.triu_indices(n)
    design = np.hstack([np.ones((len(x), 1)), x, x[:, rows] * x[:, columns]]) * weights[:, None]
    lengths = np.sqrt(np.square(design).sum(0)) + 1e-300
    design /= lengths
    normal = design.T @ design + 1e-12 * np.eye(len(lengths))
    found = np.linalg.solve(normal, design.T @ (y * weights)) / lengths
    upper = np.zeros((n, n))
    upper[rows, columns] = found[n + 1 :]
    sizes, axes = np.linalg.eigh(upper + upper.T)
    sizes = np.maximum(np.abs(sizes), 1e-10 * np.abs(sizes).max() + 1e-100)
    return found[1 : n + 1], (axes * sizes) @ axes.T
