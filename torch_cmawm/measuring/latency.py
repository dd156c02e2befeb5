"""The time that a forward pass takes."""

import statistics
import time
from collections.abc import Callable

import torch

_LEAST_RUNS, _MOST_RUNS, _SECONDS = 5, 50, 0.5


def seconds_of(run: Callable[[], object], device: torch.device) -> float:
    """One pass, with the wait for the device."""
    began = time.perf_counter()
    run()
    if device.type != "cpu":
        getattr(torch, device.type).synchronize()
    return time.perf_counter() - began


def latency_ms(prepare: Callable[[], Callable[[], object]], device: torch.device) -> float:
    """The median, which a first slow run or a busy moment does not move. `prepare` gives each
    run, and is not timed."""
    times: list[float] = []
    while len(times) < _LEAST_RUNS or (len(times) < _MOST_RUNS and sum(times) < _SECONDS):
        times.append(seconds_of(prepare(), device))
    return 1e3 * statistics.median(times)
