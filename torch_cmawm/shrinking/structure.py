"""What a model is made of, as far as it can be cut: sets of units, blocks and layers."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

from torch_cmawm.shrinking.blocks import is_inside
from torch_cmawm.shrinking.labels import Place
from torch_cmawm.shrinking.tracing import Layer, Trace

_LEAST_LEVELS = 16  # sizes go in the largest power of two that leaves so many
_HIDDEN_SIZE = "it is the hidden size of a transformer, which every layer normalises and reads"
_TORCH_ATTENTION = "nn.MultiheadAttention requires its heads to add up to its input's width"


@dataclass(frozen=True, eq=False)
class UnitSet:
    """Channels, units or heads that several tensors must keep or lose together.

    Attributes:
        name: That of the first layer that writes them.
        sizes: How many may be kept, in ascending order. The last is all.
        places: For an axis of a tensor, the unit of each index, or -1 for that of another set.
        readers: The layers that take them as inputs.
    """

    name: str
    sizes: range
    places: Mapping[Place, Tensor] = field(repr=False)
    readers: tuple[Layer, ...] = field(repr=False)

    @property
    def size(self) -> int:
        return self.sizes[-1]


@dataclass(frozen=True)
class Term:
    """A cost that shrinks with each of its factors, and vanishes with any of its blocks. A factor
    gives the share of the cost that depends on each set."""

    amount: float
    factors: tuple[Mapping[str, float], ...]
    blocks: tuple[str, ...]


@dataclass
class Structure:
    """`left_whole` has the reason for each set or block that is not among `sets` or `blocks`."""

    sets: list[UnitSet]
    blocks: list[str]
    layers: dict[str, Layer]
    flops: list[Term]
    left_whole: dict[str, str]


def structure_of(model: nn.Module, trace: Trace) -> Structure:
    """What the trace suggests, before any proof."""
    units = trace.labels.units()
    places = {
        place: units[labels.abs().long()]
        for place, labels in (trace.labels.followers | trace.labels.places).items()
    }

    def units_of(found: list[Tensor]) -> set[int]:
        return {unit for labels in found for unit in units[labels.long()].tolist()}

    reasons = {unit: why for labels, why in trace.fixed[::-1] for unit in units_of([labels])}
    normalised, attending = units_of(trace.normalised), units_of(trace.attending)
    sets, left_whole = list[UnitSet](), dict[str, str]()
    owners = torch.full_like(units, -1)  # for each unit, the index of its set
    for members, own in _alike(places):
        layers = trace.layers.values()
        writers = [each for each in layers if (each.name, 1 - each.layout.input_axis) in own]
        readers = [each for each in layers if (each.name, each.layout.input_axis) in own]
        if not writers:
            continue
        name = _free_name(writers[0], {*left_whole, *(each.name for each in sets)})
        feeds_attention = any(
            attending.intersection(places[each.name, 1 - each.layout.input_axis].tolist())
            for each in readers
        )
        if why := next((reasons[unit] for unit in members if unit in reasons), None):
            left_whole[name] = why
        elif feeds_attention and normalised.intersection(members):
            left_whole[name] = _HIDDEN_SIZE
        elif not readers:
            left_whole[name] = "no linear layer or convolution reads it"
        elif len(members) == 1:
            left_whole[name] = "its units can only be kept or cut all together"
        else:
            numbers = torch.full_like(units, -1)
            numbers[members], owners[members] = torch.arange(len(members)), len(sets)
            own_places = {place: numbers[places[place]] for place in own}
            sets.append(UnitSet(name, _sizes(len(members)), own_places, tuple(readers)))
    for name, module in model.named_modules():
        if isinstance(module, nn.MultiheadAttention):
            left_whole[name] = _TORCH_ATTENTION

    def shares(labels: Tensor) -> dict[str, float]:
        counts = torch.bincount(owners[units[labels.clamp(min=0).long()]] + 1)[1:].tolist()
        return {sets[index].name: count / len(labels) for index, count in enumerate(counts)}

    flops = [Term(each.flops, tuple(map(shares, each.factors)), each.blocks) for each in trace.work]
    blocks = []
    for name, calls in trace.passages.items():
        if all(each is not None for each in calls):
            ends = units[torch.cat([each for each in calls if each is not None], 1).abs().long()]
            if ((ends[0] == ends[1]) | (owners[ends] < 0).all(0)).all():
                blocks.append(name)
            else:
                left_whole[name] = "its output has other channels than its input"
    return Structure(sets, _without_nesting(model, blocks), trace.layers, flops, left_whole)


def _alike(places: Mapping[Place, Tensor]) -> list[tuple[list[int], list[Place]]]:
    """Units that have equally many indices in all the same places form a set."""
    signatures: dict[int, list[tuple[Place, int]]] = defaultdict(list)
    for place, units in places.items():
        for unit, count in Counter(units.tolist()).items():
            signatures[unit].append((place, count))
    groups = defaultdict(list)
    for unit, signature in sorted(signatures.items()):
        groups[tuple(signature)].append(unit)
    return [(units, [place for place, _ in signature]) for signature, units in groups.items()]


def _free_name(writer: Layer, taken: set[str]) -> str:
    name = base = writer.name.removesuffix(".weight")
    number = 1
    while name in taken:
        number += 1
        name = f"{base}#{number}"
    return name


def _sizes(size: int) -> range:
    step = 1
    while size % (2 * step) == 0 and size // (2 * step) >= _LEAST_LEVELS:
        step *= 2
    return range(step, size + 1, step)


def _without_nesting(model: nn.Module, blocks: list[str]) -> list[str]:
    """A `Sequential` of blocks is a stage, not a block, and the parts of a block are none."""
    stages = [
        name
        for name in blocks
        if isinstance(model.get_submodule(name), nn.Sequential)
        and any(other.rpartition(".")[0] == name for other in blocks)
    ]
    blocks = [name for name in blocks if name not in stages]
    return [name for name in blocks if not any(is_inside(name, other) for other in blocks)]
