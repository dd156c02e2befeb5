"""What to train next. An algorithm sees points and losses, never names or files."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from numpy.random import Generator

from torch_cmawm.search.deciding.algorithms.elitist import Elitist
from torch_cmawm.search.deciding.algorithms.generational import Generational
from torch_cmawm.search.deciding.algorithms.screened import Screened
from torch_cmawm.search.deciding.history import Feasible, History
from torch_cmawm.space.layout import Layout, Points


class Algorithm(Protocol):
    def proposals(self, history: History, random: Generator, check: Feasible) -> Iterator[Points]:
        """Finitely many points, best first. Going on means that the last one was turned down."""

    def tell(self, number: int, point: Points, loss: float, share: float) -> None:
        """Learns from any trial, proposed here or not. A failure has an infinite loss. `share` is
        the part of a full training that it took."""

    def state(self) -> dict[str, Any]:
        """Tensors, arrays and plain values, which later calls leave as they are. Its size does
        not grow with the trials."""

    def load(self, state: dict[str, Any]) -> None: ...


ALGORITHMS: dict[str, Callable[[Layout, int], Algorithm]] = {
    "auto": Screened,
    "one-plus-one": Elitist,
    "population": Generational,
}


@contextmanager
def small_tensors(threads: int = 1, inference: bool = True) -> Iterator[None]:
    """One thread and no autograd. At this size more threads only wait for each other, and for
    cores that the trials are using; and results do not depend on the machine's core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with torch.inference_mode(inference):
            yield
    finally:
        torch.set_num_threads(before)


def proposals_of(
    algorithm: Algorithm, history: History, random: Generator, feasible: Feasible
) -> Iterator[Points]:
    """Works out each proposal under `small_tensors`, which the user's `feasible` must not see."""
    as_now = small_tensors(torch.get_num_threads(), torch.is_inference_mode_enabled())
    proposals = algorithm.proposals(history, random, feasible and as_now(feasible))
    while (point := small_tensors()(next)(proposals, None)) is not None:
        yield point
