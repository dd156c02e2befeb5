"""An `Engine` whose every generation is the same operations on the same tensors."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_cmawm.core import noise
from torch_cmawm.optim.engine import Engine
from torch_cmawm.optim.internals import copy_all, mark_static


class CapturableEngine(Engine):
    """All that changes is in tensors that are made once, since a replayed graph runs no Python.

    `tell` ends by drawing the next z, so that `ask` is a pure function of those tensors. `state`
    and `pending` are for the host: reading them waits for the device, and setting them copies.
    """

    def start(self, mean: Tensor, sigma: Tensor, factor: Tensor) -> "CapturableEngine":
        c, first = self.coordinates, self._first_state(mean, sigma, factor)
        with torch.inference_mode(False):  # or they could be written to only in that mode
            count = torch.zeros(1, dtype=torch.int64, device=c.device)
            self._state: Any = type(first)(count, *(tensor.clone() for tensor in first[1:]))
            self._streams = count.new_zeros(c.runs, 1, 4)
            self._z = mean.new_zeros(c.runs, self.size, c.domain.n)
            self._offsets = noise.make_offsets(self.size, c.domain.n, c.device)
        for tensor in (*self._state, self._streams, self._z, self._offsets):
            mark_static(tensor)
        self.streams = None
        return self

    def exactly(self) -> AbstractContextManager[Any]:
        """No autocast. Nothing here requires a gradient, and inference mode cannot be compiled."""
        kind = self.coordinates.device.type
        if kind == "meta" or not torch.is_autocast_enabled(kind):
            return nullcontext()
        return torch.autocast(kind, enabled=False)

    def ask(self, is_batched: bool = True) -> Tensor:
        self._sample, self._is_asked = self._sampled(), True
        candidates = self.coordinates.candidates(self._sample.x)
        return candidates if is_batched else candidates[0]

    def _sampled(self) -> Any:
        with self.exactly():
            return self.core.sample(self.constants, self._state, self._z)

    def tell(self, values: Any) -> None:
        sample = self._sampled() if self._sample is None else self._sample  # None after loading
        self._store(self._updated(self._state, sample, values))
        position = self._streams[..., :1]
        position.copy_(noise.advanced(position, self._offsets))
        self._draw()
        self._sample, self._is_asked = None, False

    def _store(self, state: Any) -> None:
        self._state.generation.copy_(state.generation)
        copy_all(list(self._state[1:]), list(state[1:]))

    def _draw(self) -> None:
        self._z.copy_(noise.normal(self._streams[..., :1], self._offsets))

    @property
    def is_asked(self) -> bool:
        return self._is_asked

    @property
    def tensors(self) -> Any:
        return self._state

    @property
    def state(self) -> Any:
        count = self._state.generation
        return self._state._replace(generation=0 if count.is_meta else int(count))

    @state.setter
    def state(self, state: Any) -> None:
        count = torch.full_like(self._state.generation, state.generation)
        self._store(state._replace(generation=count))

    @property
    def pending(self) -> Any:
        return self._sampled() if self._is_asked else None

    @pending.setter
    def pending(self, sample: Any) -> None:
        self._sample, self._is_asked = None, sample is not None
        if sample is not None:
            self._z.copy_(sample.z)

    @property
    def streams(self) -> Tensor:
        """Four words for each run, as the fused path has. Ours is the first."""
        return self._streams[:, 0].clone()

    @streams.setter
    def streams(self, saved: Tensor | None) -> None:
        self._streams[:, 0].copy_(self._new_streams() if saved is None else saved)
        self._draw()
