"""An `Engine` that holds its runs in arrays, and hands each generation to the compiled kernels."""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cmawm.core import margin
from torch_cmawm.fused import layout as at
from torch_cmawm.optim.coordinates import Coordinates
from torch_cmawm.optim.engine import Engine
from torch_cmawm.optim.fold import Shape

_NO_FOLD = Shape(0, 0, 0, -math.inf, math.inf, -math.inf, math.inf, 1)  # type: ignore[arg-type]
_FLOAT64 = np.dtype(np.float64)
_CACHE_LINE = 64  # bytes
_WORK_FOR_A_THREAD = 200_000  # multiplications, beside which waking one is cheap


def check_fusable(coordinates: Coordinates) -> None:
    if coordinates.device.type != "cpu":
        raise ValueError(f"fused=True runs on the CPU, but params are on {coordinates.device}")
    if coordinates.dtype != torch.float64:
        raise ValueError(f"fused=True needs dtype=torch.float64, got {coordinates.dtype}")
    try:
        import_module("numba")
    except ImportError as error:
        raise ImportError(
            f"fused=True needs numba ({error}), from the extra 'fused': "
            'run pip install ".[fused]" in a clone of torch-cmawm'
        ) from None


class FusedEngine(Engine):
    """`state` and `pending` are made from the arrays when read, and copied into them when set."""

    def __init__(
        self, algorithm: str, constants: Any, coordinates: Coordinates, generator: torch.Generator
    ) -> None:
        super().__init__(algorithm, constants, coordinates, generator)
        runs, n = coordinates.runs, coordinates.domain.n
        self._numbers, self._domains = _numbers(constants), _domains(coordinates)
        self._scalars = np.zeros((runs, len(at.SCALARS) + 1))
        self._vectors = np.zeros((runs, at.VECTOR_ROWS, n))
        self._drawn = np.zeros((runs, 3, self.size, n))
        self._weights = np.zeros(1)
        if not self.is_elitist:
            self._weights = constants.weights[:, 0, 0].sum(0).numpy()
        self._tables = [(part, table.numpy()) for part, table in coordinates.tables]
        for part, _ in self._tables:  # the kernels give ranks there, which `ask` looks up
            self._domains[:, at.LEAST, part], self._domains[:, at.MOST, part] = -math.inf, math.inf
        self._streams = np.zeros((runs, 4), np.uint64)
        self._shape = (runs * self.size, n)
        self._is_asked = False
        self._values = np.zeros((runs, self.size))

    def _bind_kernels(self) -> None:
        """A call from Python costs as much as a small generation, so all is prepared here."""
        from torch_cmawm.fused.compiling import specialised  # which needs Numba

        kernels, runs = import_module(f"torch_cmawm.fused.{self.algorithm}"), self.coordinates.runs
        run = (self._numbers, self._domains, self._scalars, self._vectors, self._matrices)
        sampling = (self._streams, *run, self._drawn)
        updating = (self._weights, self._histories, *run, self._drawn, self._values)
        work = runs * (self.size + 3) * (self._matrices[0, 0].size + 40 * self._vectors.shape[-1])
        self._most_threads = min(runs, work // _WORK_FOR_A_THREAD)

        def bound(kernel: Any, arguments: tuple[Any, ...], *later: Any) -> Callable[..., None]:
            kernel = specialised(kernel, 0, runs, *arguments, *later)
            if self._most_threads < 2:
                return functools.partial(kernel, 0, runs, *arguments)
            return functools.partial(_in_threads, kernel, runs, self._most_threads, *arguments)

        self._sample = bound(kernels.sample, sampling, np.empty(self._shape))
        self._update = bound(kernels.update, updating)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sample": None, "_update": None}  # a copy would compile them again

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind_kernels()

    def start(self, mean: Tensor, sigma: Tensor, factor: Tensor) -> "FusedEngine":
        super().start(mean, sigma, factor)
        self.streams = None
        return self

    @property
    def streams(self) -> Tensor:
        return torch.from_numpy(self._streams.view(np.int64).copy())

    @streams.setter
    def streams(self, saved: Tensor | None) -> None:
        words = self._new_streams() if saved is None else saved
        self._streams[:] = words.cpu().numpy().view(np.uint64)

    @property
    def state(self) -> Any:
        fields = {name: self._vectors[:, row, None] for row, name in enumerate(at.VECTORS)}
        fields |= {name: self._scalars[:, row, None, None] for row, name in enumerate(at.SCALARS)}
        fields |= {"factor": self._matrices[:, 0], "k": self._matrices[:, -1]}
        generation = int(self._scalars[0, at.GENERATION])
        turn = self._turn(generation)
        fields["history"] = (np.roll(self._histories, turn, -1) if turn else self._histories)[
            :, None
        ]
        kind = self.core.State
        return kind(generation, *(torch.from_numpy(fields[n].copy()) for n in kind._fields[1:]))

    @state.setter
    def state(self, state: Any) -> None:
        fields = {name: each.numpy() for name, each in list(state._asdict().items())[1:]}
        self._vectors[:, [at.MIRROR, at.DEVIATIONS]] = math.nan
        for name in fields.keys() & at.VECTORS:
            self._vectors[:, at.VECTORS.index(name)] = fields[name][:, 0]
        for name in fields.keys() & at.SCALARS:
            self._scalars[:, at.SCALARS.index(name)] = fields[name][:, 0, 0]
        self._scalars[:, at.GENERATION] = state.generation
        matrices = np.stack([fields[name] for name in ("factor", "k") if name in fields], 1)
        self._matrices = _aligned(matrices)
        history = np.roll(fields["history"][:, 0], -self._turn(state.generation), -1)
        self._histories = np.ascontiguousarray(history)
        self._bind_kernels()

    def _turn(self, generation: int) -> int:
        """The population's history is a ring, which turns by a place in each generation."""
        return 0 if self.is_elitist else generation

    @property
    def pending(self) -> Any:
        if not self._is_asked:
            return None
        z, x, third = (torch.from_numpy(self._drawn[:, row].copy()) for row in (at.Z, at.X, at.V))
        if not self.is_elitist:
            return self.core.Sample(z, x, third)
        return self.core.Sample(
            z, third, x, torch.from_numpy(self._scalars[:, at.PROBING, None, None] != 0)
        )

    @pending.setter
    def pending(self, sample: Any) -> None:
        self._is_asked = sample is not None
        if sample is not None:
            third = sample.v if self.is_elitist else sample.step
            self._drawn[:] = torch.stack([sample.z, sample.x, third], 1).numpy()
            self._scalars[:, at.PROBING] = sample.probing.flatten() if self.is_elitist else 0

    @property
    def is_asked(self) -> bool:
        return self._is_asked

    def best(self) -> Tensor:
        return torch.from_numpy(self._vectors[:, at.BEST, None].copy())

    def best_values(self) -> Tensor:
        return torch.from_numpy(self._scalars[:, at.BEST_VALUE].copy())

    def ask(self, is_batched: bool = True) -> Tensor:
        if self._is_asked:
            return super().ask(is_batched)
        x = np.empty(self._shape)
        self.draw(x)
        return torch.from_numpy(x.reshape(-1, self.size, x.shape[1]) if is_batched else x)

    def draw(self, out: at.Array) -> None:
        """A new `ask`, into a contiguous array of shape (Rλ, N)."""
        self._sample(out)
        for part, table in self._tables:
            out[:, part] = table[out[:, part].astype(np.intp)]
        self._is_asked = True

    def read(self, values: Any, name: str = "values") -> Any:
        if type(values) is np.ndarray and values.dtype is _FLOAT64:
            return values
        if type(values) is Tensor and values.dtype is torch.float64 and values.is_cpu:
            return values.numpy(force=True)
        return super().read(values, name).double().numpy()

    def tell(self, values: Any) -> None:
        # A copy: Numba would compile again for an array that is strided or read-only.
        self._values.flat[:] = values
        self._update()
        self._is_asked = False


def _aligned(array: at.Array) -> at.Array:
    """A copy that starts at a cache line, so that fewer vector loads span two."""
    room = np.empty(array.size + _CACHE_LINE // array.itemsize)
    start = -room.ctypes.data % _CACHE_LINE // array.itemsize
    copy = room[start : start + array.size].reshape(array.shape)
    copy[...] = array
    return copy


def _in_threads(kernel: Any, runs: int, most: int, *arguments: Any) -> None:
    count = min(most, torch.get_num_threads())
    ends, pool = [runs * i // count for i in range(count + 1)], _threads(os.getpid())
    others = [pool.submit(kernel, ends[i], ends[i + 1], *arguments) for i in range(1, count)]
    try:
        kernel(0, ends[1], *arguments)
    finally:
        for future in others:
            future.result()


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """For each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), "torch-cmawm")


def _domains(c: Coordinates) -> at.Array:
    rows = [
        *(getattr(c.domain, name) for name in at.DOMAIN),
        *(c.fold.shape if c.fold else _NO_FOLD),
    ]
    table = np.empty((c.runs, at.MOST + 1, c.domain.n))
    for index, row in enumerate([*rows, c.origin, c.unit, *c.bounds]):
        table[:, index, None] = row.numpy() if isinstance(row, Tensor) else row
    return table


def _numbers(c: Any) -> at.Array:
    """Each from the field of that name, of the constants or their domain; 0 if there is none."""
    stalled = getattr(c, "stalled_alpha", c.alpha)
    known = {**vars(c.domain), **vars(c), "ours": c.steps != type(c.steps)()}
    known |= {"half_reach": margin.quantile(c.alpha / 2)}
    known |= {
        "stalled_reach": margin.quantile(stalled),
        "stalled_half_reach": margin.quantile(stalled / 2),
    }
    known["integer_reach"] = margin.quantile(getattr(c, "integer_alpha", c.alpha) / 2)
    return np.array([known.get(name, 0) for name in at.CONSTANTS], dtype=np.float64)
