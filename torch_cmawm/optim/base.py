"""What the two optimizers share: `ask`, `tell`, `step`, and saving and loading."""

import copy
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_cmawm import arguments
from torch_cmawm.optim import snapshot
from torch_cmawm.optim.coordinates import Coordinates
from torch_cmawm.optim.engine import generator_for
from torch_cmawm.optim.paths import engine_class
from torch_cmawm.optim.values import as_values

_MATRICES_AT_PEAK = 7  # N×N tensors alive at once during an update


class MarginOptimizer(Optimizer):
    """A shell round an `Engine`, which a subclass starts."""

    _core: Any

    def __init__(
        self,
        params: ParamsT,
        sigma: float,
        margin: float | None,
        covariance: str,
        maximize: bool,
        batched: bool,
        seed: int | None,
        dtype: torch.dtype | None,
        variant: str,
        fused: bool,
        capturable: bool,
    ) -> None:
        sigma = arguments.positive("sigma", sigma)
        self._margin = None if margin is None else arguments.positive("margin", margin, below=0.5)
        arguments.one_of("covariance", covariance, ("full", "diagonal"))
        arguments.one_of("maximize", maximize, (False, True))
        arguments.one_of("batched", batched, (False, True))
        arguments.one_of("variant", variant, ("default", "paper"))
        self._seed = None if seed is None else arguments.seed(seed)
        super().__init__(_own_groups(params), {"sigma": sigma})
        self._coordinates = coordinates = Coordinates(self.param_groups, batched, dtype)
        self._kind = engine_class(coordinates, fused, capturable)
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
            "dtype": str(coordinates.dtype),
            "variant": variant,
            "margin": self._margin,
            "domain": coordinates.fingerprint,
        }

    def _start(self, constants: Any) -> None:
        c = self._coordinates
        engine = self._kind(self._settings["optimizer"], constants, c, generator_for(c, self._seed))
        self._engine = engine.start(*c.initial_distribution(self._diagonal))
        shape = (c.runs, engine.size) if c.batched else (engine.size,)
        self._shapes = [shape, shape[:-1]] if engine.size == 1 else [shape]  # of what is told

    def _public(self, tensor: Tensor) -> Tensor:
        return tensor if self._coordinates.batched else tensor[0]

    def ask(self) -> Tensor:
        """Valid candidates, (λ, N) or (R, λ, N). They stay the same until `tell`."""
        return self._engine.ask(self._coordinates.batched)

    def tell(self, values: Any) -> None:
        """Updates the distribution from the candidates' values, (λ,) or (R, λ). NaN ranks last."""
        engine = self._engine
        if not engine.is_asked:
            raise RuntimeError("tell() was called before ask(): no candidates are waiting")
        values = engine.read(values)
        if values.shape not in self._shapes:
            raise ValueError(f"values must have shape {self._shapes[0]}, got {tuple(values.shape)}")
        engine.tell(-values if self._maximize else values)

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
                c.write(candidate)
                value = as_values(closure(), c.device, "the closure's result")
                if value.numel() != c.runs:
                    raise ValueError(
                        f"closure must return {c.runs} value(s), got {tuple(value.shape)}"
                    )
                values.append(value.reshape(c.runs).clone())  # it may be a view of a parameter
            self.tell(self._public(torch.stack(values, -1)))
        finally:
            c.write(self.best_x)
        return self.best_value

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
        return self._public(self._coordinates.candidates(self._engine.best())[:, 0])

    @property
    def best_value(self) -> Tensor:
        """The value of `best_x`; infinitely bad before any `tell`."""
        values = self._engine.best_values()
        return self._public(-values if self._maximize else values)

    @property
    def mean(self) -> Tensor:
        """The mean of the distribution, (N,) or (R, N). It need not be a valid candidate."""
        return self._public(self._coordinates.position(self._engine.tensors.mean)[:, 0])

    def stop_reason(self) -> Any:
        """`None`, or why more generations are useless; a list when batched. A reason, once given,
        stays. It synchronises."""
        reasons = self._engine.reasons()
        return reasons if self._coordinates.batched else reasons[0]

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a resumed run needs; `torch.load(weights_only=True)` reads it."""
        # Optimizer runs its hooks only inside methods that we must replace, so we read its lists.
        for hook in self._optimizer_state_dict_pre_hooks.values():
            hook(self)
        saved = snapshot.save(self._settings, self._engine)
        return self._edited(saved, self._optimizer_state_dict_post_hooks)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resumes from `state_dict()`, of an optimizer built with the same arguments."""
        saved = self._edited(copy.copy(state_dict), self._optimizer_load_state_dict_pre_hooks)
        snapshot.restore(saved, self._settings, self._engine)
        for hook in self._optimizer_load_state_dict_post_hooks.values():
            hook(self)

    def _edited(self, saved: dict[str, Any], hooks: Mapping[int, Any]) -> dict[str, Any]:
        for hook in hooks.values():
            saved = saved if (result := hook(self, saved)) is None else result
        return saved

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if hasattr(self, "_coordinates"):
            raise RuntimeError("parameters cannot be added: the distribution's size is fixed")
        super().add_param_group(param_group)

    def __getstate__(self) -> dict[str, Any]:
        # Optimizer's own keeps only its three attributes, so a copy would lose the search.
        return dict(vars(self))


def _own_groups(params: ParamsT) -> Any:
    """`Optimizer` writes into the dicts that it is given."""
    if isinstance(params, Tensor):
        return params
    return [dict(item) if isinstance(item, dict) else item for item in params]


def read_groups(params: ParamsT, sigma: float) -> list[dict[str, Any]]:
    """As an optimizer would hold them."""
    defaults = {"sigma": arguments.positive("sigma", sigma)}
    return Optimizer(_own_groups(params), defaults).param_groups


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
