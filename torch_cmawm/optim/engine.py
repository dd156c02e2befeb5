"""A run of one of the core's algorithms: all that changes from one generation to the next."""

import math
from contextlib import AbstractContextManager, ExitStack
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from torch_cmawm.core import stopping
from torch_cmawm.optim.coordinates import Coordinates


class Engine:
    """The optimizers keep their state here and not on themselves, because Lightning's wrapper
    forwards the reading of an attribute, but not its setting. `minimize` drives engines directly.

    `algorithm` is `"population"` or `"one_plus_one"`. Values are always minimised.
    """

    def __init__(
        self, algorithm: str, constants: Any, coordinates: Coordinates, generator: torch.Generator
    ) -> None:
        self.algorithm, self.constants, self.coordinates = algorithm, constants, coordinates
        self.generator = generator
        self.is_elitist = algorithm == "one_plus_one"
        self.size: int = 1 if self.is_elitist else constants.size
        self.pending: Any = None
        self.given_reasons: list[str | None] = [None] * coordinates.runs

    @property
    def core(self) -> Any:
        return import_module(f"torch_cmawm.core.{self.algorithm}")

    def start(self, mean: Tensor, sigma: Tensor, factor: Tensor) -> "Engine":
        noise = [self.normal(1)] if self.is_elitist else []
        self.state: Any = self.core.start(self.constants, mean, sigma, factor, *noise)
        return self

    def normal(self, count: int) -> Tensor:
        c = self.coordinates
        # Single precision is drawn several times faster, and is ample for a random direction.
        shape = (c.runs, count, c.domain.n)
        z = torch.randn(shape, generator=self.generator, dtype=torch.float32, device=c.device)
        return z.to(c.dtype)

    def exactly(self) -> AbstractContextManager[Any]:
        """No autograd; and no autocast, which would turn float32 state into half precision."""
        kind = self.coordinates.device.type
        if kind == "meta" or not torch.is_autocast_enabled(kind):
            return torch.inference_mode()
        stack = ExitStack()
        stack.enter_context(torch.inference_mode())
        stack.enter_context(torch.autocast(kind, enabled=False))
        return stack

    def ask(self) -> Tensor:
        """(R, λ, N), in the users' units."""
        if self.pending is None:
            with self.exactly():
                self.pending = self.core.sample(self.constants, self.state, self.normal(self.size))
        return self.coordinates.candidates(self.pending.x)

    def tell(self, values: Tensor) -> None:
        """`values` has R × λ elements."""
        with self.exactly():
            values = values.reshape(self.coordinates.runs, 1, self.size)
            if self.is_elitist:
                values = values.to(self.coordinates.dtype).nan_to_num(math.inf, math.inf, -math.inf)
            self.state = self.core.update(self.constants, self.state, self.pending, values)
        self.pending = None

    def blank_sample(self) -> Any:
        """One of the right shapes and types."""
        with self.exactly():
            z = self.state.mean.expand(-1, self.size, -1)
            return self.core.sample(self.constants, self.state, z)

    def reasons(self) -> list[str | None]:
        """Why more generations are useless, for each run. A reason, once given, stays."""
        find: Any = (
            stopping.one_plus_one_reasons if self.is_elitist else stopping.population_reasons
        )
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
