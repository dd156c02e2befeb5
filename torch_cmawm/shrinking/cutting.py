"""A copy of a model without some of its units and blocks."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_cmawm.measuring.copying import copied
from torch_cmawm.shrinking.attributes import update_attributes
from torch_cmawm.shrinking.blocks import drop_blocks, is_inside
from torch_cmawm.shrinking.labels import Place
from torch_cmawm.shrinking.passes import named_tensors
from torch_cmawm.shrinking.structure import UnitSet
from torch_cmawm.shrinking.tracing import Layer


class Selection:
    """What a candidate keeps: the given units of each set that it cuts, and all other blocks."""

    def __init__(self, kept: Mapping[UnitSet, Tensor], dropped: Collection[str] = ()) -> None:
        self.dropped = dropped
        self.masks: dict[Place, Tensor] = {}
        for unit_set, units in kept.items():
            if len(units) < unit_set.size:
                for place, owners in unit_set.places.items():
                    stays = (owners < 0) | torch.isin(owners, units)
                    self.masks[place] = stays & self.masks.get(place, stays)

    def is_dropped(self, name: str) -> bool:
        return any(is_inside(name, block) for block in self.dropped)

    def sliced(self, name: str, tensor: Tensor) -> Tensor:
        for axis in range(tensor.dim()):
            mask = self.masks.get((name, axis))
            if mask is not None and len(mask) == tensor.shape[axis]:
                tensor = tensor.index_select(axis, mask.nonzero()[:, 0].to(tensor.device))
        return tensor

    def outputs(self, layer: Layer, rows: Tensor) -> Tensor:
        """Of values for each output of a group, along the last axis, those that stay."""
        axis = 1 - layer.layout.input_axis
        if (mask := self.masks.get((layer.name, axis))) is None:
            return rows
        return rows[..., layer.layout.within_group(mask, axis).to(rows.device)]


@dataclass(frozen=True)
class Cut:
    """A model, and its tensors under the names that they have in the original."""

    model: nn.Module
    tensors: dict[str, Tensor]


def with_tensors(original: nn.Module, values: Mapping[str, Tensor], selection: Selection) -> Cut:
    """A copy that holds `values`, and shares the original's other tensors."""
    tensors, replacing, old_shapes = named_tensors(original), {}, {}
    for name, value in values.items():
        old = tensors[name]
        new = nn.Parameter(value, old.requires_grad) if isinstance(old, nn.Parameter) else value
        vars(new).update(vars(old) | vars(new))
        tensors[name] = replacing[id(old)] = new
        if new.shape != old.shape:
            old_shapes[id(new)] = old.shape
    shared = {id(each) for each in tensors.values()}
    model = copied(original, lambda thing: id(thing) in shared, replacing)
    if selection.dropped:  # blocks are compared at their old sizes, as `load_shrunk` finds them
        resized = [(each, each.data) for each in replacing.values() if id(each) in old_shapes]
        for each, data in resized:
            each.data = data.new_empty(()).expand(old_shapes[id(each)])
        drop_blocks(model, selection.dropped)
        for each, data in resized:
            each.data = data
    update_attributes(model, old_shapes)
    return Cut(model, {name: t for name, t in tensors.items() if not selection.is_dropped(name)})


def cut(
    original: nn.Module,
    selection: Selection,
    refitted: Mapping[str, Tensor] | None = None,
    *,
    is_independent: bool = False,
) -> Cut:
    """Slices every tensor; those in `refitted` take the place of the original's. Tensors that do
    not change are shared with the original, unless the copy `is_independent`."""
    values = {}
    with torch.no_grad():
        for name, tensor in named_tensors(original).items():
            if not selection.is_dropped(name):
                value = selection.sliced(name, source := (refitted or {}).get(name, tensor))
                if value is not tensor or is_independent:
                    values[name] = value.detach().clone() if value is source else value
    return with_tensors(original, values, selection)
