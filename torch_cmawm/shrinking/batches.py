"""Reads the user's batches once, splits large ones, and marks a quarter to be held out."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_cmawm.measuring.copying import copied
from torch_cmawm.measuring.samples import count_samples, part_of

_HELD_OUT_EVERY = 4
_MOST_BATCHES = 1000  # so that a stream with no end can be given
_PIECE_BYTES = 2**26  # of the products' outputs in one pass; a backward pass takes a few times that


@dataclass(frozen=True)
class Piece:
    """A batch or a part of one, and the original's FLOPs on it."""

    batch: Any
    flops: float
    may_be_held_out: bool = False
    is_synthetic: bool = False


class Batches:
    """The user's batches, of which `first` may be looked at before the rest are read."""

    def __init__(self, batches: Any) -> None:
        if isinstance(batches, Tensor | Mapping):
            batches = [batches]
        if isinstance(batches, str) or not isinstance(batches, Iterable):
            raise TypeError(f"batches must be a list of inputs or a DataLoader, got {batches!r}")
        self._rest = map(copied, itertools.islice(batches, _MOST_BATCHES))
        self._head = list(itertools.islice(self._rest, _HELD_OUT_EVERY))
        if not self._head:
            raise ValueError("batches is empty; give a few inputs of the kind that the model sees")
        self.first = self._head[0]

    def pieces(self, axis: int | None, flops: float, activation_bytes: int) -> Iterator[Piece]:
        """The costs are those of one sample, or of a batch where `axis` is not known."""
        for batch, is_held_out in self._marked(axis):
            if axis is None:
                yield Piece(batch, flops, is_held_out)
                continue
            size, most = count_samples(batch, axis), max(_PIECE_BYTES // activation_bytes, 2)
            count = max(size // most, 1)
            for start, stop in itertools.pairwise(size * k // count for k in range(count + 1)):
                part = batch if count == 1 else part_of(batch, axis, start, stop)
                yield Piece(part, flops * (stop - start), is_held_out)

    def _marked(self, axis: int | None) -> Iterator[tuple[Any, bool]]:
        if len(self._head) == _HELD_OUT_EVERY:
            for number, batch in enumerate(itertools.chain(self._head, self._rest)):
                yield batch, number % _HELD_OUT_EVERY == 1  # not the last, which may be short
            return
        *others, largest = sorted(self._head, key=lambda each: count_samples(each, axis or 0))
        yield from ((batch, False) for batch in others)
        if axis is not None and (size := count_samples(largest, axis)) > 1:
            total = sum(count_samples(each, axis) for each in self._head)
            split = size - max(total // _HELD_OUT_EVERY, 1)
            yield part_of(largest, axis, 0, split), False
            yield part_of(largest, axis, split, size), True
        elif others:
            yield largest, True
        else:
            raise ValueError("give at least two batches: one to refit on, and one to hold out")
