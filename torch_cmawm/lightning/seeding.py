"""The global state that a training run changes: random streams, and torch's switches."""

import os
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch

from torch_cmawm.randomness import random_state, random_state_restored, set_random_state

__all__ = ["note_switches", "random_state", "seeded", "set_random_state"]

_VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")  # left behind by `seed_everything`
_CUDNN_FLAGS = ("benchmark", "deterministic", "enabled")


def _determinism() -> tuple[bool, bool]:
    return (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
    )


def _matmul_precision() -> str | None:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # it was set for one backend alone
        return None


_SWITCHES: list[tuple[Callable[[], object], Callable[..., object]]] = [
    (_determinism, lambda was: torch.use_deterministic_algorithms(was[0], warn_only=was[1])),
    (_matmul_precision, lambda was: torch.set_float32_matmul_precision(was or "highest")),
    (torch.get_default_dtype, torch.set_default_dtype),
    (torch.get_num_threads, torch.set_num_threads),
    (torch.is_anomaly_enabled, torch.set_anomaly_enabled),
    *(
        (partial(getattr, torch.backends.cudnn, flag), partial(setattr, torch.backends.cudnn, flag))
        for flag in _CUDNN_FLAGS
    ),
]


def note_switches() -> Callable[[], None]:
    """Returns what sets them as they are now, with what `Trainer(deterministic=...)` changes."""
    saved = [(read, write, read()) for read, write in _SWITCHES]

    def restore() -> None:
        for read, write, value in saved:
            if read() != value:
                write(value)

    return restore


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Afterwards all is as it was."""
    variables, restore = {name: os.environ.get(name) for name in _VARIABLES}, note_switches()
    try:
        with random_state_restored():
            random.seed(seed)
            np.random.seed(seed)
            torch.manual_seed(seed)
            yield
    finally:
        restore()
        for name, value in variables.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
