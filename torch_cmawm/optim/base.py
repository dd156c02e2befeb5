"""What the two optimizers share: `ask`, `tell`, `step`, and saving and loading."""

import math
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_cmawm import arguments
from torch_cmawm.core import covariance as factors
from torch_cmawm.optim import snapshot
from torch_cmawm.optim.coordinates import Coordinates

_MATRICES_AT_PEAK = 7  # N×N tensors alive at once during an update


class MarginOptimizer(Optimizer):
    """A stateful shell round one module of the core, which a subclass names and starts."""

    _core: Any
    _reasons: Any  # the function of `stopping` that goes with it
    _constants: Any
    _state: Any
    _size: int
    _start: Callable[[Tensor, Tensor, Tensor], None]  # from m, σ and the factor of C

    def __init__(
        self,
        params: ParamsT,
        sigma: float,
        margin: float | None,
        covariance: str,
        maximize: bool,
        batched: bool,
        seed: int | None,
        dtype: torch.dtype,
        variant: str,
    ) -> None:
        sigma = arguments.positive("sigma", sigma)
        self._margin = None if margin is None else arguments.positive("margin", margin, below=0.5)
        arguments.one_of("covariance", covariance, ("full", "diagonal"))
        arguments.one_of("maximize", maximize, (False, True))
        arguments.one_of("batched", batched, (False, True))
        arguments.one_of("dtype", dtype, (torch.float64, torch.float32))
        arguments.one_of("variant", variant, ("default", "paper"))
        seed = None if seed is None else arguments.seed(seed)
        if not isinstance(params, Tensor):
            params = [dict(item) if isinstance(item, dict) else item for item in params]  # type: ignore[assignment]
        super().__init__(params, {"sigma": sigma})
        self._coordinates = coordinates = Coordinates(self.param_groups, batched, dtype)
        self._diagonal, self._maximize = covariance == "diagonal", maximize
        if not self._diagonal:
            _check_memory(coordinates)
        self._variant = self._core.PAPER if variant == "paper" else self._core.DEFAULT
        self._settings: dict[str, Any] = {
            "optimizer": self._core.__name__.rpartition(".")[2],
            "runs": coordinates.runs,
            "dimensions": coordinates.domain.n,
            "covariance": covariance,
            "maximize": maximize,
            "dtype": str(dtype),
            "variant": variant,
            "margin": self._margin,
            "domain": coordinates.fingerprint,
        }
        self._pending: Any = None
        device = coordinates.device
        self._generator = torch.Generator("cpu" if device.type == "meta" else device)
        if seed is None:  # so that torch.manual_seed makes a script repeatable
            seed = int(torch.randint(2**62, (), device="cpu"))
        self._generator.manual_seed(seed)

    def _initial_distribution(self) -> tuple[Tensor, Tensor, Tensor]:
        """m, σ and the factor of C, which carries the ratios of the groups' sigmas."""
        spread = self._coordinates.spread
        sigma = spread.amax(-1, keepdim=True)
        return self._coordinates.start, sigma, factors.make_factor(spread / sigma, self._diagonal)

    def _normal(self, count: int) -> Tensor:
        c = self._coordinates
        # Single precision is drawn several times faster, and is ample for a random direction.
        shape = (c.runs, count, c.domain.n)
        z = torch.randn(shape, generator=self._generator, dtype=torch.float32, device=c.device)
        return z.to(c.dtype)

    def _public(self, tensor: Tensor) -> Tensor:
        return tensor if self._coordinates.batched else tensor[0]

    def ask(self) -> Tensor:
        """Valid candidates, (λ, N) or (R, λ, N). They stay the same until `tell`."""
        if self._pending is None:
            with torch.inference_mode():
                z = self._normal(self._size)
                self._pending = self._core.sample(self._constants, self._state, z)
        return self._public(self._coordinates.candidates(self._pending.x))

    def tell(self, values: Any) -> None:
        """Updates the distribution from the candidates' values, (λ,) or (R, λ). NaN ranks last."""
        if self._pending is None:
            raise RuntimeError("tell() was called before ask(): no candidates are waiting")
        with torch.inference_mode():
            values = self._read_values(values)
            self._state = self._core.update(self._constants, self._state, self._pending, values)
        self._pending = None

    def _read_values(self, given: Any) -> Tensor:
        c = self._coordinates
        values = as_values(given, c.device)
        shape = (c.runs, self._size) if c.batched else (self._size,)
        if values.shape != shape and not (self._size == 1 and values.shape == shape[:-1]):
            raise ValueError(f"values must have shape {shape}, got {tuple(values.shape)}")
        values = values.reshape(c.runs, 1, self._size)
        return -values if self._maximize else values

    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """One generation: writes each candidate into the parameters, and calls `closure()`.

        Leaves the best point so far in the parameters, also if `closure` raises, and returns
        its value. Gradients are not used: call it under `torch.no_grad()` to spare their cost.
        """
        if not callable(closure):
            raise TypeError(f"closure must be a function that returns the value, got {closure!r}")
        c = self._coordinates
        try:
            values = []
            for candidate in self.ask().unbind(-2):
                self._write(candidate)
                value = as_values(closure(), c.device, "the closure's result")
                if value.numel() != c.runs:
                    raise ValueError(
                        f"closure must return {c.runs} value(s), got {tuple(value.shape)}"
                    )
                values.append(value.reshape(c.runs).clone())  # it may be a view of a parameter
            self.tell(self._public(torch.stack(values, -1)))
        finally:
            self._write(self.best_x)
        return self.best_value

    @torch.no_grad()
    def _write(self, x: Tensor) -> None:
        for param, value in zip(self._coordinates.params, self.unflatten(x), strict=True):
            param.copy_(value)

    def unflatten(self, x: Tensor) -> list[Tensor]:
        """(..., N) as tensors of the parameters' types and shapes (without R), after `...`."""
        n = self._coordinates.domain.n
        if not isinstance(x, Tensor) or x.shape[-1:] != (n,):
            found = tuple(x.shape) if isinstance(x, Tensor) else x
            raise ValueError(f"x must be a tensor of shape (..., {n}), got {found!r}")
        return self._coordinates.unflatten(x)

    @property
    def best_x(self) -> Tensor:
        """The best candidate so far, (N,) or (R, N); the encoded start before any `tell`."""
        return self._public(self._coordinates.candidates(self._state.best)[:, 0])

    @property
    def best_value(self) -> Tensor:
        """The value of `best_x`; infinitely bad before any `tell`."""
        return self._public(self._state.best_value[:, 0, 0] * (-1 if self._maximize else 1))

    @property
    def mean(self) -> Tensor:
        """The mean of the distribution, (N,) or (R, N). It need not be a valid candidate."""
        return self._public(self._coordinates.position(self._state.mean)[:, 0])

    def stop_reason(self) -> Any:
        """`None`, or why more generations are useless; a list when batched. It synchronises."""
        reasons = type(self)._reasons(self._constants, self._state, self._coordinates.spread)
        return reasons if self._coordinates.batched else reasons[0]

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a resumed run needs; `torch.load(weights_only=True)` reads it."""
        return snapshot.save(self._settings, self._state, self._pending, self._generator)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resumes from `state_dict()`, of an optimizer built with the same arguments."""
        blank = self._core.sample(
            self._constants, self._state, self._state.mean.expand(-1, self._size, -1)
        )
        self._state, self._pending, self._generator = snapshot.restore(
            state_dict, self._settings, self._state, blank, self._generator.device
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if hasattr(self, "_coordinates"):
            raise RuntimeError("parameters cannot be added: the distribution's size is fixed")
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        # Optimizer's own keeps only its three attributes, so a copy would lose the search.
        return dict(vars(self))


def as_values(given: Any, device: torch.device, name: str = "values") -> Tensor:
    """A floating-point tensor on `device`, in the precision given, so that no order is lost."""
    values = given
    if not isinstance(values, Tensor):
        try:
            if isinstance(given, list | tuple) and given and isinstance(given[0], Tensor):
                values = torch.stack([torch.as_tensor(v, device=given[0].device) for v in given])
            else:
                plain = given.tolist() if hasattr(given, "tolist") else given
                values = torch.tensor(plain, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be made of numbers, got {given!r}") from error
    if values.is_complex():
        raise TypeError(f"{name} must be real, got {values.dtype}")
    if device.type == "mps":  # which has no float64
        values = values.float()
    elif not values.is_floating_point():
        values = values.double()
    return (values.detach() if values.requires_grad else values).to(device)


def _check_memory(coordinates: Coordinates) -> None:
    n, device = coordinates.domain.n, coordinates.device
    needed = _MATRICES_AT_PEAK * coordinates.runs * n * n * coordinates.dtype.itemsize
    available = math.inf
    if device.type == "cuda":
        available = torch.cuda.get_device_properties(device).total_memory
    elif device.type != "meta" and hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if needed > available:
        raise ValueError(
            f'covariance="full" needs {needed / 2**30:,.0f} GiB for {coordinates.runs} run(s) of '
            f"{n:,} dimensions, but {device} has {available / 2**30:,.0f} GiB; "
            'use covariance="diagonal"'
        )
