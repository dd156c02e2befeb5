"""Reads one parameter and its group's options into what the core needs, checking as it goes."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

OPTIONS = ("sigma", "bounds", "step", "values")
_EXACT_INTEGERS = 2.0**53


class Axes(NamedTuple):
    """Float64 CPU tensors in the parameter's shape. A value is `origin + unit * coordinate`."""

    start: Tensor  # this and the next three are in coordinates
    sigma: Tensor
    low: Tensor
    high: Tensor
    discrete: Tensor
    origin: Tensor
    unit: Tensor
    least: Tensor  # the bounds, as values
    most: Tensor


def read_axes(param: Tensor, group: dict[str, Any], largest: float) -> tuple[Axes, Tensor | None]:
    """Also returns the table of listed values, whose ranks are then the coordinates."""
    if param.is_complex() or param.layout != torch.strided:
        raise TypeError(f"params must be dense real tensors, got {param.dtype}, {param.layout}")
    sigma = _broadcast("sigma", group["sigma"], param)
    if not bool(((sigma > 0) & sigma.isfinite()).all()):
        raise ValueError(f"sigma must be above 0 and finite, got {group['sigma']!r}")
    zero = torch.zeros_like(sigma)
    low, high = _bounds(param, group.get("bounds"), largest)
    table = None if group.get("values") is None else _table(param, group)
    if table is not None:
        low, high = zero + table[0], zero + table[-1]
    start = zero.clamp(low, high) if param.is_meta else param.detach().to("cpu").double()
    # A bound typed as 0.1 admits the float32 nearest to it.
    held_low, held_high = (_as_held(bound, param) for bound in (low, high))
    outside = ~((start >= low.minimum(held_low)) & (start <= high.maximum(held_high)))
    if bool(outside.any()):
        value, least, most = (t[outside][0].item() for t in (start, low, high))
        if not math.isfinite(value):
            raise ValueError(f"params must be finite, got {value}")
        name = "bounds" if table is None else "values"
        raise ValueError(f"params start at {value}, outside their {name}, from {least} to {most}")
    start = start.clamp(low, high)

    if table is not None:
        gaps = len(table) - 1
        spacing = float(table[-1] - table[0]) / gaps if gaps else 1.0
        ranks = _ranks(table, start)
        every = torch.ones_like(zero, dtype=torch.bool)
        return Axes(
            ranks, sigma / spacing, zero, zero + gaps, every, zero, zero + 1, low, high
        ), table
    if group.get("step") is None and param.is_floating_point():
        return Axes(start, sigma, low, high, zero.bool(), zero, zero + 1, low, high), None
    return _grid(param, group, start, sigma, low, high), None


def _grid(
    param: Tensor, group: dict[str, Any], start: Tensor, sigma: Tensor, low: Tensor, high: Tensor
) -> Axes:
    given = group.get("step")
    step = _broadcast("step", 1 if given is None else given, param)
    if not bool(((step > 0) & step.isfinite()).all()):
        raise ValueError(f"step must be above 0 and finite, got {given!r}")
    if not param.is_floating_point() and bool((step % 1 != 0).any()):
        raise ValueError(f"step must be whole for a {param.dtype} parameter, got {given!r}")
    if given is not None:
        bounds = group.get("bounds")
        if bounds is None or not bool(_broadcast("bounds", bounds[0], param).isfinite().all()):
            raise ValueError(f"step={given!r} needs bounds with a finite low end to count from")
        if bool(_broadcast("bounds", bounds[1], param).isinf().any()):
            high = high.minimum(low + step * (_EXACT_INTEGERS / 2))
        if bool(((high - low) / step > _EXACT_INTEGERS).any()):
            raise ValueError(f"step={given!r} gives more than 2**53 values in {bounds!r}")
    # Whole numbers are their own coordinates, which keeps the most precision near zero.
    origin = torch.where((step == 1) & (low % 1 == 0), 0.0, low)
    # 0.8 to 1.0 holds two steps of 0.1, though the quotient is a hair below 2.
    typed = () if given is None else (given, group["bounds"][0], group["bounds"][1])
    single = any(getattr(number, "dtype", None) == torch.float32 for number in typed)
    steps = (high - origin) / step
    slack = (1e-6 if single else 1e-12) * (1 + steps.abs() + (origin / step).abs())
    first, last = ((low - origin) / step).round(), (steps + slack.clamp(max=0.01)).floor()
    every = torch.ones_like(start, dtype=torch.bool)
    return Axes((start - origin) / step, sigma / step, first, last, every, origin, step, low, high)


def _limits(param: Tensor, largest: float) -> tuple[float, float]:
    """What the parameter's type can hold, within what the state can."""
    if param.dtype == torch.bool:
        return 0.0, 1.0
    if param.is_floating_point():
        most = min(torch.finfo(param.dtype).max, largest)
        return -most, most
    info = torch.iinfo(param.dtype)
    return max(info.min, -_EXACT_INTEGERS), min(info.max, _EXACT_INTEGERS)


def _bounds(param: Tensor, bounds: Any, largest: float) -> tuple[Tensor, Tensor]:
    least, most = _limits(param, largest)
    if bounds is None:
        bounds = (least, most)
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}")
    low, high = (_broadcast("bounds", bound, param) for bound in bounds)
    if not bool((low <= high).all()) or bool((low.isposinf() | high.isneginf()).any()):
        raise ValueError(f"bounds must have low <= high, and hold a finite value, got {bounds!r}")
    if not param.is_floating_point():
        low, high = low.ceil(), high.floor()
        if bool((low > high).any()):
            raise ValueError(f"bounds hold no value of a {param.dtype} parameter, got {bounds!r}")
        if any(bool((b.isfinite() & ((b < least) | (b > most))).any()) for b in (low, high)):
            raise ValueError(
                f"bounds of a {param.dtype} parameter must lie from {least:.0f} to {most:.0f}, "
                f"got {bounds!r}"
            )
    return low.clamp(least, most), high.clamp(least, most)


def _table(param: Tensor, group: dict[str, Any]) -> Tensor:
    given = group["values"]
    for name in ("bounds", "step"):
        if group.get(name) is not None:
            raise ValueError(f"a group with values={given!r} cannot have {name}={group[name]!r}")
    table = _numbers("values", given)
    if table.dim() != 1 or not len(table) or not bool(table.isfinite().all()):
        raise ValueError(f"values must be a flat list of one or more finite numbers, got {given!r}")
    if len(table.unique()) != len(table):
        raise ValueError(f"values must all differ, got {given!r}")
    if not param.is_floating_point() and not torch.equal(table.to(param.dtype).double(), table):
        raise ValueError(f"values must fit a {param.dtype} parameter, got {given!r}")
    return table.sort().values


def _ranks(table: Tensor, values: Tensor) -> Tensor:
    if len(table) == 1:
        return torch.zeros_like(values)
    below = (torch.bucketize(values.contiguous(), table) - 1).clamp(0, len(table) - 2)
    return below + (values - table[below]) / (table[below + 1] - table[below])


def _as_held(values: Tensor, param: Tensor) -> Tensor:
    return values.to(param.dtype).double() if param.is_floating_point() else values


def _numbers(name: str, value: Any) -> Tensor:
    try:
        if isinstance(value, Tensor):
            return value.detach().to("cpu").double()
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise TypeError(f"{name} must be made of numbers, got {value!r}") from error


def _broadcast(name: str, value: Any, param: Tensor) -> Tensor:
    numbers = _numbers(name, value)
    try:
        return numbers.expand(param.shape)
    except RuntimeError as error:
        raise ValueError(
            f"{name} of shape {tuple(numbers.shape)} cannot broadcast to a parameter of shape "
            f"{tuple(param.shape)}"
        ) from error
