"""The global state that a training run changes: random streams, and torch's switches."""

import os
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from torch_cmawm.randomness import random_state, set_random_state

_VARIABLES = ("PL_GLOBAL_SEED", "PL_SEED_WORKERS")  # left behind by `seed_everything`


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
