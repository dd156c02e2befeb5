"""One pass of the original over the user's batches, and all that candidates share from it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torch_cmawm.measuring.copying import tensors_in
from torch_cmawm.shrinking.batches import Piece
from torch_cmawm.shrinking.moments import Moments
from torch_cmawm.shrinking.observing import Call, Recorder, Rows, Sensitivity, Target
from torch_cmawm.shrinking.passes import Pass, distance, named_tensors
from torch_cmawm.shrinking.structure import Structure
from torch_cmawm.shrinking.tracing import Layer

_MEGABYTE = 2**20
_KEPT_BYTES = 128 * _MEGABYTE  # of inputs, for the refit and again for the distance
_CACHED_BYTES = 256 * _MEGABYTE  # of the original's results; any more are computed when needed
# These bound the time of a trial, by the original's FLOPs and by the number of batches.
_REFIT_FLOPS, _REFIT_BATCHES = 3e11, 64
_HELD_OUT_FLOPS, _HELD_OUT_BATCHES = 2.5e10, 16


@dataclass
class Kept:
    """A batch that stays in memory, with what is cached of the original's pass over it."""

    batch: Any
    is_synthetic: bool = False
    rows: Mapping[Call, Rows] = field(default_factory=dict)
    targets: dict[Call, Target] | None = None
    outputs: list[Tensor] | None = None


class _Allowance:
    """Admits batches until any of its amounts is spent; the first always."""

    def __init__(self, flops: float, batches: int) -> None:
        self._flops, self._batches, self._bytes = flops, batches, _KEPT_BYTES

    def admits(self, piece: Piece) -> bool:
        if min(self._flops, self._batches, self._bytes) <= 0:
            return False
        self._flops -= piece.flops
        self._batches -= 1
        self._bytes -= sum(each.numel() * each.element_size() for each in tensors_in(piece.batch))
        return True


class Calibration:
    """Every batch that is not held out goes into the moments, and only the first few are kept.

    Attributes:
        layers: Those that are refitted. A refit of the layers that keep all their inputs gained
            nothing in a text encoder or in small CNNs.
        moments: Of the inputs of each layer that reads a set.
        curvature: For such a layer, the distance that a squared error in each output causes.
        fitting, held_out: The batches for the refit, and for the distance.
        refit_flops: Those of the original on `fitting`.
    """

    def __init__(
        self, original: nn.Module, run: Pass, structure: Structure, pieces: Iterable[Piece]
    ) -> None:
        self._original, self._run = original, run
        readers = {layer.name: layer for each in structure.sets for layer in each.readers}
        self.layers = readers | _output_layer(original, structure) if readers else structure.layers
        self.moments = {name: Moments(layer.has_offset) for name, layer in readers.items()}
        self.fitting, self.held_out = list[Kept](), list[Kept]()
        self.refit_flops = 0.0
        self._squares: dict[str, Tensor] = {}
        self._counts, self._norm, self._room = Counter[str](), 0.0, _CACHED_BYTES
        for_refit = _Allowance(_REFIT_FLOPS, _REFIT_BATCHES)
        for_distance = _Allowance(_HELD_OUT_FLOPS, _HELD_OUT_BATCHES)
        for number, piece in enumerate(pieces):
            if piece.may_be_held_out and for_distance.admits(piece):
                self._hold_out(piece.batch)
            else:
                self._learn(piece, number, is_kept=for_refit.admits(piece))
        self.moments = {name: self.moments[name] for name in self._squares}
        self.curvature = {
            name: squares / (self._counts[name] * (self._norm or 1))
            for name, squares in self._squares.items()
        }

    def _hold_out(self, batch: Any) -> None:
        outputs = self._run(self._original, batch)
        if not all(each.isfinite().all() for each in outputs):
            raise ValueError("the model's outputs are not finite on these batches")
        size = sum(each.nbytes for each in outputs)
        self.held_out.append(Kept(batch, outputs=outputs if size <= self._room else None))
        self._room -= size if size <= self._room else 0

    def _learn(self, piece: Piece, seed: int, is_kept: bool) -> None:
        sensitivity = self._sensitivity(piece.batch, seed)
        self._norm += sensitivity.output_norm
        for call, squares in sensitivity.squares.items():
            if (name := call[0]) in self.moments:
                self._squares[name] = squares + self._squares.get(name, 0)
                self._counts[name] += len(sensitivity.rows[call].chosen)
        size = sum(
            len(sensitivity.rows[call].chosen) * squares.nbytes
            for call, squares in sensitivity.squares.items()
        )
        is_cached = is_kept and size <= self._room
        self._room -= size if is_cached else 0
        with Recorder(self._original, sensitivity.rows, self.moments, is_cached) as recorder:
            self._run(self._original, piece.batch)
        if is_kept:
            self.refit_flops += piece.flops
            targets = recorder.targets if is_cached else None
            self.fitting.append(Kept(piece.batch, piece.is_synthetic, sensitivity.rows, targets))

    def _sensitivity(self, batch: Any, seed: int) -> Sensitivity:
        sensitivity = Sensitivity(self._original, self.layers, seed)
        sensitivity.measure(self._run, batch)
        return sensitivity

    def with_held_out(self) -> list[Kept]:
        """All batches, for a last refit whose distance is not needed."""
        for seed, kept in enumerate(self.held_out):
            kept.rows = kept.rows or self._sensitivity(kept.batch, seed).rows
        return [*self.fitting, *self.held_out]

    def targets(self, kept: Kept) -> dict[Call, Target]:
        if kept.targets is not None:
            return kept.targets
        with Recorder(self._original, kept.rows, {}, keeps_targets=True) as recorder:
            self._run(self._original, kept.batch)
        return recorder.targets

    def distance(self, candidate: nn.Module) -> float:
        def pairs() -> Iterator[tuple[Tensor, Tensor]]:
            for kept in self.held_out:
                wanted = kept.outputs or self._run(self._original, kept.batch)
                yield from zip(wanted, self._run(candidate, kept.batch), strict=True)

        return distance(pairs())


def _output_layer(original: nn.Module, structure: Structure) -> dict[str, Layer]:
    """The last layer makes up for dropped blocks. One as wide as a vocabulary is left alone."""
    name, layer = list(structure.layers.items())[-1]
    outputs, inputs = layer.layout.matrices(named_tensors(original)[name]).shape[1:]
    return {name: layer} if outputs <= inputs else {}
