"""Checks of a budget, which is a share of the original's cost."""

import math
from typing import SupportsFloat

from torch_cmawm import arguments

_DIGITS = 3
_ROUNDING = 1e-12


def read_share(name: str, value: object) -> float:
    if isinstance(value, bool) or not 0 < (share := arguments.number(name, value)) <= 1:
        raise ValueError(f"{name} must be a share of the original, above 0 and up to 1: {value!r}")
    return share


def refuse_if_unreachable(name: str, share: float, least: SupportsFloat) -> None:
    if (reached := float(least)) > share * (1 + _ROUNDING):
        unit = 10 ** (math.floor(math.log10(reached)) - _DIGITS + 1)
        raise ValueError(
            f"{name}={share:g} cannot be met: the least that can be reached is "
            f"{math.ceil(reached / unit) * unit:.{_DIGITS}g} of the original. "
            "Shrinker(model, batches).left_whole says what cannot be cut, and why."
        )
