"""A run of one of the core's algorithms: all that changes from one generation to the next."""

import math
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import torch
from torch import Tensor

from torch_cmawm.core import one_plus_one, population, stopping
from torch_cmawm.optim.coordinates import Coordinates
from torch_cmawm.optim.values import as_values

_DRAWN = torch.float32  # is drawn several times faster, and is ample for a random direction


class Engine:
    """The optimizers keep their state here and not on themselves, because Lightning's wrapper
    forwards the reading of an attribute, but not its setting. `minimize` drives engines directly.

    `algorithm` is `"population"` or `"one_plus_one"`. Values are always minimised.
    """

    streams: Any = None  # the state of a path's own random numbers: (R, 4) int64

    def __init__(
        self, algorithm: str, constants: Any, coordinates: Coordinates, generator: torch.Generator
    ) -> None:
        self.algorithm, self.constants, self.coordinates = algorithm, constants, coordinates
        self.generator = generator
        self.is_elitist = algorithm == "one_plus_one"
        self.size: int = 1 if self.is_elitist else constants.size
        self.pending: Any = None
        self.given_reasons: list[str | None] = [None] * coordinates.runs
        self._memory: tuple[Tensor, Tensor, population.Buffers] | None = None

    @property
    def core(self) -> Any:
        return one_plus_one if self.is_elitist else population

    def start(self, mean: Tensor, sigma: Tensor, factor: Tensor) -> "Engine":
        self.state: Any = self._first_state(mean, sigma, factor)
        return self

    def _first_state(self, mean: Tensor, sigma: Tensor, factor: Tensor) -> Any:
        noise = [self.normal(1)] if self.is_elitist else []
        return self.core.start(self.constants, mean, sigma, factor, *noise)

    def _new_streams(self) -> Tensor:
        generator, shape = self.generator, (self.coordinates.runs, 4)
        return torch.randint(
            -(2**63), 2**63 - 1, shape, generator=generator, device=generator.device
        )

    def normal(self, count: int) -> Tensor:
        c = self.coordinates
        shape = (c.runs, count, c.domain.n)
        z = torch.randn(shape, generator=self.generator, dtype=_DRAWN, device=c.device)
        return z if c.dtype == z.dtype else z.to(c.dtype)

    def exactly(self) -> AbstractContextManager[Any]:
        """No autograd; and no autocast, which would turn float32 state into half precision."""
        kind = self.coordinates.device.type
        if kind == "meta" or not torch.is_autocast_enabled(kind):
            return torch.inference_mode()
        stack = ExitStack()
        stack.enter_context(torch.inference_mode())
        stack.enter_context(torch.autocast(kind, enabled=False))
        return stack

    @property
    def is_asked(self) -> bool:
        return self.pending is not None

    @property
    def tensors(self) -> Any:
        """The state, for reading its tensors without waiting for the device."""
        return self.state

    def best(self) -> Tensor:
        """(R, 1, N), in the core's coordinates."""
        return self.tensors.best

    def best_values(self) -> Tensor:
        return self.tensors.best_value.flatten().clone()

    def ask(self, is_batched: bool = True) -> Tensor:
        """(R, λ, N) or (λ, N), in the users' units."""
        if not self.is_asked:
            with self.exactly():
                self.pending = self._new_sample()
        candidates = self.coordinates.candidates(self.pending.x)
        return candidates if is_batched else candidates[0]

    def _new_sample(self) -> Any:
        """A population is drawn into the memory of the one before."""
        if self.is_elitist:
            return one_plus_one.sample(self.constants, self.state, self.normal(1))
        if self._memory is None:
            like = self.state.mean.expand(-1, self.size, -1)
            z, *others = (like.new_empty(like.shape) for _ in range(4))
            single = z if z.dtype == _DRAWN else torch.empty_like(z, dtype=_DRAWN)
            self._memory = single, z, population.Buffers(*others)
        single, z, buffers = self._memory
        single.normal_(generator=self.generator)
        z = z if z is single else z.copy_(single)
        return population.sample(self.constants, self.state, z, buffers)

    def read(self, values: Any, name: str = "values") -> Any:
        """What a user tells, in the form that `tell` takes."""
        return as_values(values, self.coordinates.device, name)

    def tell(self, values: Any) -> None:
        """`values` has R × λ elements."""
        self.state, self.pending = self._updated(self.state, self.pending, values), None

    def _updated(self, state: Any, sample: Any, values: Tensor) -> Any:
        with self.exactly():
            runs, dtype = self.coordinates.runs, self.coordinates.dtype
            if runs * self.size > 1:  # one value broadcasts as it is
                values = values.reshape(runs, 1, self.size)
            if self.is_elitist:
                values = values if values.dtype == dtype else values.to(dtype)
                values = values.nan_to_num(math.inf, math.inf, -math.inf)
            return self.core.update(self.constants, state, sample, values)

    def saved(self) -> tuple[Any, Any]:
        """The state and the pending sample, as format 1 has them."""
        pending = self.pending
        if pending is not None and not self.is_elitist:
            pending = pending._replace(step=None, scratch=None)
        return self.state, pending

    def blank_sample(self) -> Any:
        """One of the shapes and types that are saved."""
        with self.exactly():
            z = self.state.mean.expand(-1, self.size, -1)
            blank = self.core.sample(self.constants, self.state, z)
        return blank if self.is_elitist else blank._replace(step=None)

    def restore(self, state: Any, pending: Any, streams: Tensor | None) -> None:
        if self.streams is not None:  # which the generator seeds, if the saving path had none
            self.streams = streams
        if pending is not None and not self.is_elitist:
            with self.exactly():
                pending = population.retrace(state, pending.z, pending.x)
        self.state, self.pending = state, pending

    def reasons(self) -> list[str | None]:
        """Why more generations are useless, for each run. A reason, once given, stays."""
        find: Any = (
            stopping.one_plus_one_reasons if self.is_elitist else stopping.population_reasons
        )
        with torch.inference_mode():
            found = find(self.constants, self.state, self.coordinates.spread)
        self.given_reasons = [
            old or new for old, new in zip(self.given_reasons, found, strict=True)
        ]
        return list(self.given_reasons)


def generator_for(coordinates: Coordinates, seed: int | None) -> torch.Generator:
    if seed is None:  # so that torch.manual_seed makes a script repeatable
        seed = int(torch.randint(2**62, (), device="cpu"))
    device = coordinates.device
    return torch.Generator("cpu" if device.type == "meta" else device).manual_seed(seed)
