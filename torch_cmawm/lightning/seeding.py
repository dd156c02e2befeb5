"""The global state that a training run changes: random streams, and torch's switches."""

import os
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

_VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")  # left behind by `seed_everything`


def random_state() -> dict[str, Any]:
    """As plain data and tensors."""
    name, keys, *rest = np.random.get_state()
    cuda = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    states = {"python": random.getstate(), "numpy": (name, np.asarray(keys).tolist(), *rest)}
    return {**states, "torch": torch.get_rng_state(), "cuda": cuda}


def set_random_state(state: dict[str, Any]) -> None:
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    torch.set_rng_state(state["torch"])
    if len(state["cuda"]) == torch.cuda.device_count():
        torch.cuda.set_rng_state_all(state["cuda"])


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Afterwards all is as it was, with what `Trainer(deterministic=..., benchmark=...)` sets."""
    state, variables = random_state(), {name: os.environ.get(name) for name in _VARIABLES}
    is_strict = torch.are_deterministic_algorithms_enabled()
    only_warns = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)
    try:
        yield
    finally:
        set_random_state(state)
        if is_strict != torch.are_deterministic_algorithms_enabled():
            torch.use_deterministic_algorithms(is_strict, warn_only=only_warns)
        torch.backends.cudnn.benchmark = benchmark
        for name, value in variables.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})
