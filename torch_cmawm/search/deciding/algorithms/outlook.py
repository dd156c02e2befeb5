"""What the surrogates expect of untried candidates: a gain, and the chance to keep the limits."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torch_cmawm.search.deciding.algorithms.surrogate import (
    OVERCONFIDENCE,
    Fit,
    Surrogate,
    expected_improvement,
)
from torch_cmawm.search.deciding.algorithms.warps import Warp, is_multiplicative
from torch_cmawm.search.deciding.history import History
from torch_cmawm.space.layout import Points

Rows = NDArray[np.intp]
_LEADERS = 6
_NEAR_MISS = 0.3  # a trial that ends this close behind the best, as a target, is seldom pruned
# Sixteen normal quantiles, of which the first stands for the far tail, where gains lie.
_QUANTILES = np.array([-2.6, *(NormalDist().inv_cdf((i + 0.5) / 16) for i in range(1, 16))])


class Belief(NamedTuple):
    """About one metric."""

    model: Surrogate
    warp: Warp
    fit: Fit
    rows: Rows  # the trials that it was fitted to

    def quantiles(self, points: Points) -> Points:
        mean, deviation = (each.numpy()[:, None] for each in self.model.predict(self.fit, points))
        return self.warp.back(mean + deviation * _QUANTILES)


def believe(model: Surrogate, history: History, column: Points, rows: Rows) -> Belief | None:
    """Of a cost, or a limited metric; `None` while too little is known of it."""
    rows = rows[np.isfinite(column[rows])]
    if len(rows) < 2:
        return None
    warp = Warp.for_costs(column[rows])
    fit = model.learn(history.points[rows], warp(column[rows]), np.zeros(len(rows)), steps=2)
    return Belief(model, warp, fit, rows)


class Outlook:
    """`models` are for the loss, then each cost, then each limit. `rows` are the trials to use.
    `least_share` of a whole trial is what a hopeless candidate costs."""

    def __init__(
        self,
        models: list[Surrogate],
        history: History,
        rows: Rows,
        random: np.random.Generator,
        least_share: float,
    ) -> None:
        self._least_share = least_share
        self._history, several = history, history.costs.shape[1]
        losses, eligible = history.losses, history.eligible
        pending = rows[np.isnan(losses[rows])]
        # One that was over a limit before training has no loss, but is no failure.
        untrained = np.isinf(losses) & (history.loads > history.ceilings).any(1)
        done = rows[~(np.isnan(losses) | untrained)[rows]]
        columns = zip(models[1:], [*history.costs.T, *history.loads.T], strict=True)
        others = [believe(model, history, column, rows) for model, column in columns]
        self._costs = [each for each in others[:several] if each is not None]
        self._limits = list(zip(others[several:], history.ceilings, strict=True))
        self._loss: Belief | None = None
        self._fitted = np.full(len(history), np.inf)  # of the eligible trials
        self._incumbent = 0.0
        self._volume: Any = None
        self.leaders = self._least_excess(rows)
        if np.isfinite(losses[done]).sum() < 2 or not eligible[done].any():
            return
        share = 0.55 if several else 0.15  # a front needs the middling losses modelled well too
        warp = Warp.for_losses(
            losses[done], share, -np.inf if several else losses[done][eligible[done]].min()
        )
        targets = warp(losses[done])
        # A forecast is in doubt where it matters: one far behind is poor whatever its error.
        doubts = history.doubts[done] * (0.5 - targets / 2).clip(0.05, 1)
        fit = models[0].learn(history.points[done], targets, doubts, steps=4)
        self._fitted[done] = np.where(eligible[done], fit.fitted.numpy(), np.inf)
        self._incumbent = self._fitted.min()
        self.leaders = np.argsort(self._fitted, kind="stable")[
            : min(_LEADERS, eligible[done].sum())
        ]
        self._loss = Belief(models[0], warp, fit, done)
        if several and len(self._costs) == several:
            self._survey_the_front(pending, random)
            return
        if len(pending):  # Open trials are taken to bring no gain, so the next goes elsewhere.
            believed = models[0].predict(fit, history.points[pending])[0].numpy()
            done, doubts = np.append(done, pending), np.append(doubts, np.zeros(len(pending)))
            targets = np.append(targets, np.maximum(believed, self._incumbent))
            fit = models[0].fit(history.points[done], targets, doubts)
        if doubts.any():  # A pruned trial's loss is in doubt, but its place is not unexplored.
            fit = fit._replace(root=models[0].fit(history.points[done], targets, doubts / 20).root)
        self._loss = Belief(models[0], warp, fit, done)

    def _least_excess(self, rows: Rows) -> Rows:
        """The leaders, while no trial keeps the limits."""
        history = self._history
        excess = (history.loads[rows] - history.ceilings).clip(0)
        # A limit of zero has no scale of its own, so the largest excess gives it one.
        largest = np.fmax.reduce(excess, initial=np.finfo(float).tiny)
        excess /= np.where(history.ceilings == 0, largest, np.abs(history.ceilings))
        return rows[np.lexsort([~np.isfinite(history.losses[rows]), excess.sum(1)])[:_LEADERS]]

    def _survey_the_front(self, pending: Rows, random: np.random.Generator) -> None:
        from torch_cmawm.search.deciding.algorithms import volumes

        history, loss = self._history, self._loss
        assert loss is not None
        values = np.column_stack([history.losses, history.costs])
        rows = np.flatnonzero(history.eligible & np.isfinite(values).all(1))
        if not len(rows):
            return
        self._logarithmic = [False, *(is_multiplicative(each) for each in values[rows, 1:].T)]
        first = self._scaled(values[rows[:12]])  # which are spread over the whole space
        values[loss.rows, 0] = loss.warp.back(loss.fit.fitted.numpy())  # without their luck
        points = self._scaled(values[rows])
        front = volumes.leading(points)
        self.leaders = rows[front]
        least, nadir = points.min(0), points[front].max(0)
        reference = np.maximum(nadir, first.max(0))
        # The front may reach on to what a limit ruled out, and some way past its own dear end.
        dearest = self._scaled(values[np.isfinite(history.costs).all(1)][:12]).max(0)
        reference[1:] = np.maximum(dearest, nadir + 0.2 * (nadir - least))[1:]
        # Few want a model that is worse than a random one, however cheap; but look now and then.
        if random.random() > 0.2:
            typical = np.median(first[:, 0])
            reference[0] = min(reference[0], least[0] + 0.95 * (typical - least[0]))
        reference += 0.05 * (reference - least)
        # An objective that has had only one value has no range, and takes one from its size.
        reference += np.where(reference > least, 0, 1e-12 * np.abs(least) + 1e-300)
        if len(pending):  # taken to turn out somewhat better than expected
            hoped = [each.quantiles(history.points[pending])[:, 3] for each in (loss, *self._costs)]
            points = np.vstack([points, self._scaled(np.column_stack(hoped))])
        self._origin, self._unit = least, reference - least
        self._volume = volumes.OpenVolume((points - least) / self._unit, np.ones(len(least)))

    def _scaled(self, values: Points) -> Points:
        values = values.clip(-1e150, 1e150)
        return np.where(self._logarithmic, np.log(values.clip(1e-300)), values)

    def best_among(self, chosen: NDArray[np.bool_]) -> float:
        """As a target; or, if none of them is eligible, what is expected of the unknown."""
        return float(np.nan_to_num(self._fitted[chosen].min(initial=np.inf), posinf=0.0))

    def scores(self, points: Points, incumbent: float | None = None) -> Points:
        """The logarithm of the gain that is expected over `incumbent`; or over the best, for
        each unit of training. Under a pruner a long shot is cheap, and a safe small gain dear."""
        scores = np.zeros(len(points))
        if self._loss is not None and self._volume is not None:
            samples = np.stack([each.quantiles(points) for each in (self._loss, *self._costs)], -1)
            samples = ((self._scaled(samples) - self._origin) / self._unit).clip(-1, 2)
            gain = self._volume.expected_gain(list(np.moveaxis(samples, -1, 0)))
            # Where no gain is in sight, the least certain goes first.
            scores = np.log((gain + 1e-12 * np.ptp(samples, axis=1).sum(1)).clip(1e-300))
        elif self._loss is not None:
            mean, deviation = self._loss.model.predict(self._loss.fit, points)
            scores = expected_improvement(
                mean, deviation, self._incumbent if incumbent is None else incumbent
            )
            if incumbent is None and self._least_share < 1:
                z = (self._incumbent + _NEAR_MISS - mean) / (OVERCONFIDENCE * deviation)
                survives = torch.special.ndtr(z).numpy()
                scores -= np.log(self._least_share + (1 - self._least_share) * survives)
        for belief, ceiling in self._limits:
            if belief is not None:
                mean, deviation = belief.model.predict(belief.fit, points)
                scores += torch.special.log_ndtr(
                    (belief.warp.bound(ceiling) - mean) / deviation
                ).numpy()
        return scores
