"""More batches for a model of tokens, where the user gave few.

A few sentences cover a sliver of the vocabulary, and a refit on them alone forgets the rest. The
original gives the targets for any input, so copies of them with random tokens fill the gap.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode

from torch_cmawm.measuring.copying import copied, tensors_in
from torch_cmawm.shrinking.batches import Piece

_LEAST_VOCABULARY = 1000  # a smaller table is covered by the real batches, or holds positions
_TOKENS_PER_INPUT = 3  # of the widest layer: with so many, real and made up, no more are made
_REPLACED_SHARE = 0.25
_MOST_BATCHES = 32
_COMMON_SHARE = 0.04  # a token that makes up more of a batch, as padding and markers do, stays


class _Lookups(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.seen: list[tuple[Tensor, int]] = []

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is F.embedding and len(args[1]) >= _LEAST_VOCABULARY:
            self.seen.append((args[0].flatten().cpu(), len(args[1])))
        return func(*args, **(kwargs or {}))


@dataclass(frozen=True)
class Vocabulary:
    """`sizes` has that of the table for each of a batch's tensors that is looked up in one."""

    sizes: dict[int, int]

    @classmethod
    def find(cls, run: Callable[[Any], object], batch: Any) -> "Vocabulary":
        with _Lookups() as lookups:
            run(batch)
        sizes: dict[int, int] = {}
        for index, tensor in enumerate(tensors_in(batch)):
            if not tensor.is_floating_point() and tensor.dim() > 1:
                flat = tensor.flatten().cpu()
                if found := [size for ids, size in lookups.seen if ids.equal(flat)]:
                    sizes[index] = min(found)
        return cls(sizes)

    def _ids(self, batch: Any) -> list[tuple[Tensor, int]]:
        found = enumerate(tensors_in(batch))
        return [(tensor, self.sizes[index]) for index, tensor in found if index in self.sizes]

    def extended(self, pieces: Iterable[Piece], widest: int) -> Iterator[Piece]:
        """`pieces`, and after them made-up ones until there are enough tokens."""
        missing, sources = _TOKENS_PER_INPUT * widest, []
        for piece in pieces:
            yield piece
            if missing > 0 and not piece.may_be_held_out and self._ids(piece.batch):
                missing -= self._count(piece)
                sources.append(piece)
        random = torch.Generator().manual_seed(0)
        for number in range(_MOST_BATCHES if sources else 0):
            if missing <= 0:
                return
            source = sources[number % len(sources)]
            missing -= self._count(source)
            changed = {id(ids): _varied(ids, size, random) for ids, size in self._ids(source.batch)}
            yield Piece(copied(source.batch, replacing=changed), source.flops, is_synthetic=True)

    def _count(self, piece: Piece) -> int:
        return max(int(_is_content(ids).sum()) for ids, _ in self._ids(piece.batch))


def _is_content(ids: Tensor) -> Tensor:
    _, inverse, counts = ids.unique(return_inverse=True, return_counts=True)
    return counts[inverse] < max(min(_COMMON_SHARE * ids.numel(), min(ids.shape)), 2)


def _varied(ids: Tensor, size: int, random: torch.Generator) -> Tensor:
    is_drawn = (torch.rand(ids.shape, generator=random) < _REPLACED_SHARE).to(ids.device)
    others = torch.randint(size, ids.shape, generator=random).to(ids)
    return torch.where(is_drawn & _is_content(ids), others, ids)
