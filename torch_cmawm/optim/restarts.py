"""Which runs `minimize` makes, and when it ends each."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cmawm.core import one_plus_one, population
from torch_cmawm.optim import quadratic
from torch_cmawm.optim.engine import Engine
from torch_cmawm.optim.evaluations import Evaluations

_LARGEST_FULL = 2000  # dimensions; beyond it a full covariance learns too slowly to pay
_MOST_GROWTH = 64  # of the population
_SETTLED = 0.1  # of a step: below this deviation, only the margin moves a discrete value
_SMALL_RUNS = 2.5  # their evaluations, as a multiple of those of the run before them
_PACE = 0.25  # of its gap to the best run, that a run must gain in a window
_PATIENCE = 6  # batches of the model without a gain
_BETWEEN_READS, _STEPS_BETWEEN_READS = 10, 20  # generations; and those of (1+1)
# A look at the reasons to stop costs as much as 20 fused steps, and few runs last until one holds.
_READS_BETWEEN_CHECKS, _WINDOWS_BETWEEN_CHECKS = 4, 2  # whichever is longer


class Restarts:
    """Restarts alternate between a large population, doubled each time, and a small one, as in
    BIPOP-CMA-ES. "auto" begins with a (1+1) run, which is all that an easy function needs, and
    lets the (1+1) finish each run whose discrete values have settled."""

    def __init__(
        self, evaluations: Evaluations, kind: type[Engine], generator: torch.Generator
    ) -> None:
        self._calls, self._kind, self._generator = evaluations, kind, generator
        self._coordinates = c = evaluations.coordinates
        self._diagonal = c.domain.n > _LARGEST_FULL
        self._start, self._sigma, self._factor = c.initial_distribution(self._diagonal)
        self._random = np.random.default_rng(generator.initial_seed())
        self._constants: dict[int, Any] = {}
        # Bits are left out: they settle by their mean's moving away, not by narrowing.
        self._integers = c.domain.discrete & ~c.domain.two_valued
        self._mixes = self._settles = False

    def run(self, method: str) -> None:
        calls, domain, start = self._calls, self._coordinates.domain, self._start
        usual = size = 1 if method == "one-plus-one" else population.default_size(domain.n)
        if method == "auto":
            self._mixes, self._settles = True, bool(self._integers.any())
            calls.remembers = domain.n_discrete > 1 and domain.n <= quadratic.MOST_DIMENSIONS
            self._improve(self._new(1, start, self._sigma, self._factor))
        while not calls.is_over:
            before = calls.count
            self._improve(self._new(size, start, self._sigma, self._factor))
            until = calls.count + _SMALL_RUNS * (calls.count - before)
            while not calls.is_over and calls.count < until:
                self._improve(self._small_run(usual))
            size = 1 if usual == 1 else min(2 * size, _MOST_GROWTH * usual)
            start = self._elsewhere()

    def _small_run(self, usual: int) -> Engine:
        """A quick one from anywhere, or one from the best point."""
        c = self._coordinates
        if self._mixes and self._random.random() < 0.5:
            return self._new(1, self._elsewhere(), self._sigma * 0.7, self._factor)
        return self._new(usual, c.unfolded(c.points(self._calls.x)), self._sigma / 2, self._factor)

    def _elsewhere(self) -> Tensor:
        c = self._coordinates
        low, high = ((c.start + side * 2 * c.spread).clamp(*c.box) for side in (-1, 1))
        return torch.lerp(
            low, high, torch.from_numpy(self._random.random(low.shape)).to(c.dtype).to(c.device)
        )

    def _new(self, size: int, mean: Tensor, sigma: Tensor, factor: Tensor) -> Engine:
        c, diagonal = self._coordinates, self._diagonal
        if size not in self._constants:
            self._constants[size] = (
                one_plus_one.make_constants(c.domain, one_plus_one.DEFAULT, diagonal=diagonal)
                if size == 1
                else population.make_constants(
                    c.domain, population.DEFAULT, size, diagonal=diagonal
                )
            )
        algorithm = "one_plus_one" if size == 1 else "population"
        return self._kind(algorithm, self._constants[size], c, self._generator).start(
            mean, sigma, factor
        )

    def _improve(self, engine: Engine) -> None:
        """A run; then, for as long as that helps, moves of the model and a (1+1) run after them."""
        calls, began = self._calls, self._calls.count
        self._descend(engine)
        while calls.remembers and not calls.is_over:
            if (
                found := self._follow_the_model(calls.count - began)
            ) is None or not self._coordinates.domain.n_continuous:
                return
            self._descend(
                self._new(1, self._coordinates.unfolded(found), self._sigma * 0.02, self._factor)
            )

    def _descend(self, engine: Engine) -> None:
        """One run, until it stops, or gains too little to catch up with the best run."""
        calls, n, size = self._calls, self._coordinates.domain.n, engine.size
        window = 5 * n + 20 if size == 1 else 5 + 5 * n // size
        generations = _STEPS_BETWEEN_READS if size == 1 else _BETWEEN_READS
        between_checks = max(_READS_BETWEEN_CHECKS, _WINDOWS_BETWEEN_CHECKS * window // generations)
        leaders, reads = np.empty(0), 0
        while True:
            latest = calls.advance(engine, generations)
            if calls.is_over:
                return
            leaders, reads = np.concatenate((leaders, latest)), reads + 1
            leaders = (np.minimum.accumulate(leaders) if size == 1 else leaders)[-window:]
            if self._settles and size > 1:
                state = engine.state
                if not (self._integers & (state.sigma * state.deviations >= _SETTLED)).any():
                    return self._descend(self._new(1, state.best, state.sigma, state.factor))
            if len(leaders) == window:
                recent = np.sort(leaders)
                least, usual = recent.item(0), recent.item(-1 if size == 1 else window * 3 // 4)
                if not usual - least > max(_PACE * (least - calls.value), 1e-12 * abs(least)):
                    return
                if reads % between_checks == 0 and engine.reasons()[0]:
                    return

    def _follow_the_model(self, count: int) -> quadratic.Array | None:
        """Starts from the best of the last `count` points. Returns a better one, if any."""
        calls, c = self._calls, self._coordinates
        low, high, discrete = (t[0, 0].cpu().numpy() for t in (*c.box, c.domain.discrete))
        lattice, reader = (
            quadratic.Lattice(low.astype(float), high.astype(float), discrete),
            self._new(1, self._start, self._sigma, self._factor),
        )
        points, values = calls.recent()
        first = values[-count:].min()
        # Better points of other runs would draw the model away to where it has already been.
        known = np.isfinite(values) & (values >= first)
        points, values, tries, idle = points[known], values[known], Counter[bytes](), 0
        while len(values) and idle < _PATIENCE and not calls.is_over:
            with np.errstate(all="ignore"):
                new = lattice.proposals(points, values, self._random)
            chosen: list[quadratic.Array] = []
            for point in new[np.isfinite(new).all(1)]:
                pattern = (point[discrete] + 0.0).tobytes()
                if tries[pattern] < 1 + bool(c.domain.n_continuous) and len(chosen) < len(point):
                    tries[pattern] += 1
                    chosen.append(point)
            if not chosen:
                break
            calls.evaluate(c.values_at(np.array(chosen)), reader)
            batch = calls.read()
            finite = np.isfinite(batch.values)
            idle = 0 if batch.values.min() < values.min() - 1e-9 * abs(first) else idle + 1
            points, values = (
                np.vstack([points, c.points(batch.x)[finite]]),
                np.append(values, batch.values[finite]),
            )
        return (
            points[values.argmin()]
            if len(values) and values.min() < first - 1e-9 * abs(first)
            else None
        )
