"""The calls that `minimize` makes of its function: their count, their best, and the recent ones."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_cmawm.core.encoding import encode
from torch_cmawm.optim.coordinates import Coordinates
from torch_cmawm.optim.engine import Engine
from torch_cmawm.optim.fused_engine import FusedEngine

_MOST_UNREAD = 2**24  # numbers in the candidates that wait on the device
_REMEMBERED = 6000  # candidates, where a model will be fitted to them
Array = NDArray[np.float64]


class Batch(NamedTuple):
    x: Tensor  # on the device
    values: Array  # on the host, with infinity for NaN
    leaders: Array  # the least value of each call


class Evaluations:
    """`x` and `value` are as of the last `read`, which is all that waits for the device."""

    def __init__(
        self, fn: Callable[[Tensor], Any], coordinates: Coordinates, budget: int, target: float
    ) -> None:
        self._fn, self.coordinates, self._budget, self._target = fn, coordinates, budget, target
        self.x = coordinates.candidates(encode(coordinates.domain, coordinates.start))[0, 0]
        self.value, self.count = math.inf, 0
        self.remembers = False
        self._recent: deque[Batch] = deque()
        self._n_recent = 0
        self._unread: list[tuple[Tensor, Any]] = []  # of each call

    @property
    def is_over(self) -> bool:
        return self.count >= self._budget or self.value <= self._target

    def evaluate(self, x: Tensor, engine: Engine) -> Any:
        """The values, in the form that the engine takes. The budget may cut `x` short."""
        if (count := x.shape[0]) > self._budget - self.count:
            count = self._budget - self.count
            x = x[:count]
        values = self._call(x.clone(), count, engine)
        # A copy, since the function may write its next result into the same memory.
        self._unread.append((x, values.copy() if type(values) is np.ndarray else values.clone()))
        return values

    def _call(self, x: Tensor, count: int, engine: Engine) -> Any:
        values = engine.read(self._fn(x), "fn's result")
        if values.shape != (count,):
            raise ValueError(f"fn must return shape ({count},), got {tuple(values.shape)}")
        self.count += count
        return values

    def advance(self, engine: Engine, generations: int) -> Array:
        """Returns each generation's least value."""
        size = engine.size * self.coordinates.domain.n
        generations = min(generations, _MOST_UNREAD // size + 1)
        whole = min(generations, (self._budget - self.count) // engine.size)
        if isinstance(engine, FusedEngine) and whole and not self.is_over:
            return self._advance_on_the_host(engine, whole)
        for _ in range(generations):
            if self.is_over:
                break
            values = self.evaluate(engine.ask(is_batched=False), engine)
            if self.count >= self._budget:
                break
            engine.tell(values)
        return self.read().leaders

    def _advance_on_the_host(self, engine: FusedEngine, generations: int) -> Array:
        """Without torch's overhead, and only as far as the target, which costs nothing to see."""
        size, n, target = engine.size, self.coordinates.domain.n, self._target
        xs, told, done = np.empty((generations, size, n)), np.empty((generations, size)), 0
        try:
            for x in xs:
                engine.draw(x)
                told[done] = values = self._call(torch.from_numpy(x.copy()), size, engine)
                done += 1
                if min(values.tolist()) <= target:
                    break
                engine.tell(values)
        finally:  # so that the best point is known, also if the function has raised
            points = torch.from_numpy(xs[:done].reshape(-1, n))
            batch = self._note(points, told[:done].ravel(), np.arange(0, done * size, size))
        return batch.leaders

    def read(self) -> Batch:
        unread, self._unread = self._unread, []
        if not unread:
            return Batch(self.x[:0], np.empty(0), np.empty(0))
        xs, told = zip(*unread, strict=True)
        joined = (
            torch.cat(told).cpu().double().numpy()
            if isinstance(told[0], Tensor)
            else np.concatenate(told)
        )
        return self._note(torch.cat(xs), joined, np.cumsum([0, *map(len, told[:-1])]))

    def _note(self, x: Tensor, values: Array, firsts: NDArray[np.int_]) -> Batch:
        """`firsts` are the rows at which the calls began."""
        values = np.fmin(values, math.inf)
        batch = Batch(x, values, np.minimum.reduceat(values, firsts))
        if len(values) and values[best := int(values.argmin())] < self.value:
            self.x, self.value = x[best].clone(), float(values[best])
        if self.remembers:
            self._recent.append(batch)
            self._n_recent += len(values)
            while self._n_recent - len(self._recent[0].values) > _REMEMBERED:
                self._n_recent -= len(self._recent.popleft().values)
        return batch

    def recent(self) -> tuple[Array, Array]:
        """The points, as `Coordinates.points` gives them, and their values."""
        x = torch.cat([batch.x for batch in self._recent])
        return self.coordinates.points(x), np.concatenate([batch.values for batch in self._recent])
