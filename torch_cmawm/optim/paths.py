"""Which engine serves the arguments `fused` and `capturable`."""

from typing import Any

from torch_cmawm import arguments
from torch_cmawm.optim.capturable_engine import CapturableEngine
from torch_cmawm.optim.coordinates import Coordinates
from torch_cmawm.optim.engine import Engine
from torch_cmawm.optim.fused_engine import FusedEngine, check_fusable


def engine_class(coordinates: Coordinates, fused: Any, capturable: Any = False) -> type[Engine]:
    arguments.one_of("fused", fused, (False, True))
    arguments.one_of("capturable", capturable, (False, True))
    if fused and capturable:
        raise ValueError("fused=True runs outside torch, so it cannot be capturable=True as well")
    if fused:
        check_fusable(coordinates)
        return FusedEngine
    return CapturableEngine if capturable else Engine
