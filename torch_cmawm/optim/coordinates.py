"""The map between the users' parameters and the core's flat vectors."""

import difflib
import hashlib
import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_cmawm import arguments
from torch_cmawm.core.covariance import make_factor
from torch_cmawm.core.encoding import make_domain
from torch_cmawm.optim.fold import Fold
from torch_cmawm.optim.groups import OPTIONS, Axes, read_axes
from torch_cmawm.precision import widest_dtype

LARGEST = {torch.float64: 1e150, torch.float32: 1e30}  # bounds where the user gives none


class Coordinates:
    """Lays all parameters end to end as (R, 1, N), with discrete values counted in steps."""

    def __init__(
        self, groups: list[dict[str, Any]], batched: bool, dtype: torch.dtype | None
    ) -> None:
        self.params: list[Tensor] = [param for group in groups for param in group["params"]]
        self.batched, self._groups = batched, groups
        self._check_params(groups)
        self.device = self.params[0].device
        self.dtype = dtype = _checked_dtype(dtype, self.device)
        self.runs = len(self.params[0]) if batched else 1
        self.shapes = [param.shape[batched:] for param in self.params]
        self.sizes = [math.prod(shape) for shape in self.shapes]

        read = [read_axes(p, group, LARGEST[dtype]) for group in groups for p in group["params"]]
        axes = self._join_axes(read)
        low, high = _round_inward(axes.low, axes.high, dtype)
        fold = Fold(axes.low, axes.high, ~axes.discrete & (low < high), self._place)
        self.fold = fold if fold.needed else None
        free = fold.below | fold.above
        ends = low.masked_fill(free, -LARGEST[dtype]), high.masked_fill(free, LARGEST[dtype])
        self.domain = make_domain(*ends, axes.discrete, self.device)
        self.box = self._place(axes.low), self._place(axes.high)  # the domain, before folding
        start = axes.start.clamp(axes.low, axes.high)
        self.start = self._place(fold.invert(start) if fold.needed else start)
        # Wider than this, a sample would be folded many times, and lie nowhere near the mean.
        widest = torch.where(free, (axes.high - axes.low) / 3, math.inf)
        self.spread = self._place(axes.sigma.minimum(widest))
        self.origin, self.unit = self._place(axes.origin), self._place(axes.unit)
        self._scaled = bool((axes.origin != 0).any() or (axes.unit != 1).any())
        self.bounds = [self._place(b) for b in _round_inward(axes.least, axes.most, dtype)]
        held = [_held_bounds(p, own) for p, (own, _) in zip(self.params, read, strict=True)]
        limits = [self._join(side) for side in zip(*held, strict=True)]
        needed = any(bool(limit.isfinite().any()) for limit in limits)
        self._held_bounds = [self._place(limit) for limit in limits] if needed else None

        self.tables: list[tuple[slice, Tensor]] = []
        offset = 0
        for size, (_, table) in zip(self.sizes, read, strict=True):
            if table is not None:
                self.tables.append((slice(offset, offset + size), self._place(table)))
            offset += size
        self.fingerprint = _fingerprint(axes, read)

    def fingerprint_in(self, dtype: torch.dtype) -> str:
        """The `fingerprint` that these groups have in another type, whose own limits differ."""
        read = [
            read_axes(torch.empty_like(param, device="meta"), group, LARGEST[dtype])
            for group in self._groups
            for param in group["params"]
        ]
        return _fingerprint(self._join_axes(read), read)

    def _check_params(self, groups: list[dict[str, Any]]) -> None:
        for key in {key for group in groups for key in group} - {"params", "param_names", *OPTIONS}:
            near = difflib.get_close_matches(str(key), OPTIONS, 1)
            if key != "name":
                hint = f"did you mean {near[0]!r}?" if near else f"it takes {', '.join(OPTIONS)}"
                raise ValueError(f"a parameter group has the unknown key {key!r}; {hint}")
        if len({id(param) for param in self.params}) < len(self.params):
            raise ValueError("params holds the same tensor twice")
        if not sum(param.numel() for param in self.params):
            raise ValueError("params has no elements")
        devices = sorted({str(param.device) for param in self.params})
        if len(devices) > 1:
            raise ValueError(f"params must share one device, got {devices}")
        runs = {param.shape[:1] for param in self.params}
        if self.batched and (len(runs) > 1 or runs == {torch.Size()}):
            shapes = [tuple(param.shape) for param in self.params]
            raise ValueError(f"with batched=True, params must share a first axis, got {shapes}")

    def _join_axes(self, read: list[tuple[Axes, Tensor | None]]) -> Axes:
        return Axes(*map(self._join, zip(*(axes for axes, _ in read), strict=True)))

    def _join(self, parts: tuple[Tensor, ...]) -> Tensor:
        pairs = zip(parts, self.sizes, strict=True)
        return torch.cat([part.reshape(self.runs, 1, size) for part, size in pairs], -1)

    def _place(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.dtype).to(self.device)

    def initial_distribution(self, diagonal: bool) -> tuple[Tensor, Tensor, Tensor]:
        """m, σ and the factor of C, which carries the ratios of the groups' sigmas."""
        sigma = self.spread.amax(-1, keepdim=True)
        return self.start, sigma, make_factor(self.spread / sigma, diagonal)

    @torch.no_grad()
    def write(self, x: Tensor) -> None:
        for param, value in zip(self.params, self.unflatten(x), strict=True):
            param.copy_(value)

    def candidates(self, encoded: Tensor) -> Tensor:
        """A new tensor of the values that encoded points stand for."""
        return self._in_units(encoded if self.fold is None else self.fold.apply(encoded))

    def _in_units(self, encoded: Tensor) -> Tensor:
        if self._scaled:
            values = torch.addcmul(self.origin, encoded, self.unit).clamp_(*self.bounds)
        elif self.fold is not None:
            values = encoded.clamp(*self.bounds)
        else:
            values = encoded + self.origin  # a copy, in which -0.0 has become 0.0
        for part, table in self.tables:
            values[..., part] = table[encoded[..., part].long()]
        return values

    def points(self, x: Tensor) -> NDArray[np.float64]:
        """A single run's candidates on the host, with discrete values counted in steps."""
        parts = (x, self.origin[0, 0], self.unit[0, 0], self.domain.discrete[0, 0])
        values, origin, unit, discrete = (part.cpu().double().numpy() for part in parts)
        points = (values - origin) / unit
        for part, table in self.tables:
            points[..., part] = np.searchsorted(table.cpu().numpy(), values[..., part])
        return np.where(discrete, points.round(), points)

    def values_at(self, points: NDArray[np.float64]) -> Tensor:
        """The inverse of `points`, for (λ, N)."""
        return self._in_units(self._place(torch.from_numpy(points))[None]).clamp_(*self.bounds)[0]

    def unfolded(self, point: NDArray[np.float64]) -> Tensor:
        """One of `points`, as a mean for the core."""
        mean = torch.from_numpy(point)[None, None]
        return self._place(mean if self.fold is None else self.fold.invert(mean))

    def position(self, point: Tensor) -> Tensor:
        """Where a point lies in the users' units, which may be between allowed values."""
        point = point if self.fold is None else self.fold.apply(point)
        values = torch.addcmul(self.origin, point, self.unit)
        for part, table in self.tables:
            below = point[..., part].floor().clamp(0, max(len(table) - 2, 0))
            above = (below + 1).clamp(max=len(table) - 1)
            ends = table[below.long()], table[above.long()]
            values[..., part] = torch.lerp(*ends, point[..., part] - below)
        return values

    def unflatten(self, x: Tensor) -> list[Tensor]:
        if self._held_bounds is not None:
            by_run = self.batched and x.dim() > 1 and len(x) == self.runs
            shape = (self.runs, *[1] * (x.dim() - 2), -1)
            x = x.clamp(*(b.view(shape) if by_run else b[0, 0] for b in self._held_bounds))
        tensors = []
        for param, size, part in zip(
            self.params, self.shapes, x.split(self.sizes, -1), strict=True
        ):
            if not param.is_floating_point() and part.is_floating_point():
                part = (part - 0.5).ceil() if param.dtype != torch.bool else part > 0.5
            tensors.append(part.to(param.dtype).reshape((*x.shape[:-1], *size)))
        return tensors


def _fingerprint(axes: Axes, read: list[tuple[Axes, Tensor | None]]) -> str:
    """Of the kinds, bounds, steps and values."""
    tables, digest = [table for _, table in read if table is not None], hashlib.sha256()
    for tensor in (*tables, axes.discrete, axes.least.float(), axes.most.float(), axes.unit):
        digest.update(tensor.numpy().tobytes())
    return digest.hexdigest()


def _checked_dtype(dtype: Any, device: torch.device) -> torch.dtype:
    if dtype is None:
        return widest_dtype(device)
    arguments.one_of("dtype", dtype, (torch.float64, torch.float32))
    if dtype == torch.float64 != widest_dtype(device):
        raise ValueError("dtype=torch.float64 does not exist on Apple's GPUs; use torch.float32")
    return torch.float64 if dtype == torch.float64 else torch.float32


def _round_inward(low: Tensor, high: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Bounds in a narrower type that admit nothing which the given ones do not."""
    near_low, near_high = low.to(dtype), high.to(dtype)
    infinity = torch.full_like(near_low, math.inf)
    inner_low = torch.where(near_low < low, near_low.nextafter(infinity), near_low)
    inner_high = torch.where(near_high > high, near_high.nextafter(-infinity), near_high)
    empty = inner_low > inner_high
    return torch.where(empty, near_low, inner_low), torch.where(empty, near_low, inner_high)


def _held_bounds(param: Tensor, axes: Axes) -> tuple[Tensor, Tensor]:
    """Limits for values that are cast to the parameter's type: infinite, unless the cast would
    take a value past a bound, as it takes 0.1 to 0.10000000149 in float32."""
    unlimited = torch.full_like(axes.least, math.inf)
    if not param.is_floating_point():
        return -unlimited, unlimited
    low, high = _round_inward(axes.least, axes.most, param.dtype)
    return (
        torch.where(~axes.discrete & (axes.least.to(param.dtype) < axes.least), low, -unlimited),
        torch.where(~axes.discrete & (axes.most.to(param.dtype) > axes.most), high, unlimited),
    )
