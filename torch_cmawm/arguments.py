"""Checks of plain arguments. Each error names the argument and the value."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def one_of(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not any(type(value) is type(option) and value == option for option in allowed):
        listed = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}")


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not least <= int(value) <= most:
        limit = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {limit}, got {value!r}")
    return int(value)


def number(name: str, value: Any) -> float:
    """Takes a tensor or array of one element too. NaN and infinities pass."""
    if hasattr(value, "shape") and math.prod(value.shape) == 1:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(value)


def positive(name: str, value: Any, below: float = math.inf) -> float:
    if not 0 < (result := number(name, value)) < below:
        limit = "finite" if below == math.inf else f"below {below}"
        raise ValueError(f"{name} must be above 0 and {limit}, got {value!r}")
    return result


def seed(value: Any) -> int:
    return whole_number("seed", value, 0, 2**64 - 1)


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}")


def finite(name: str, value: Any) -> float:
    if not math.isfinite(result := number(name, value)):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return result


def seconds_or_none(name: str, value: Any) -> float | None:
    if value is not None and (isinstance(value, bool) or not number(name, value) >= 0):
        raise ValueError(f"{name} must be at least 0 seconds, got {value!r}")
    return None if value is None else float(value)
