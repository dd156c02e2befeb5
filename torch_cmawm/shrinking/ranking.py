"""The order in which a set's units go, by greedy backward selection as in Optimal Brain Surgeon.

A unit's cost is the error that is left in the layers that read it after they are refitted to the
other units, weighted by how much each of their outputs matters to the model's.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_cmawm.shrinking.calibration import Calibration
from torch_cmawm.shrinking.moments import cholesky
from torch_cmawm.shrinking.structure import UnitSet
from torch_cmawm.shrinking.tracing import Layer

_ROUNDS = 32  # each updates the whole matrices once
_POOL = 2  # a round chooses its units one by one, from this many times as many of the cheapest


@dataclass(frozen=True)
class Ranking:
    """`order` has the most useful unit first; `losses[k]` is the distance that is expected when
    only the first `k` stay."""

    order: Tensor
    losses: list[float]


@dataclass(frozen=True)
class _Reader:
    """One layer's inverse scatter and weights, with the `width` columns of a unit side by side."""

    inverse: Tensor
    weights: Tensor  # (groups, columns, outputs)
    width: int

    def costs(self) -> Tensor:
        if self.width == 1:
            return (self.weights.square().sum(2) / self.inverse.diagonal(dim1=1, dim2=2)).sum(0)
        weights = self.weights.unflatten(1, (-1, self.width))
        squares = self.inverse.unflatten(2, (-1, self.width)).unflatten(1, (-1, self.width))
        own = squares.diagonal(dim1=1, dim2=3).movedim(-1, 1)
        return torch.linalg.solve(own, weights @ weights.mT).diagonal(dim1=2, dim2=3).sum((0, 2))

    def _columns(self, units: Tensor) -> Tensor:
        columns = units[:, None] * self.width + torch.arange(self.width)
        return columns.flatten().to(self.inverse.device)

    def only(self, units: Tensor) -> "_Reader":
        columns = self._columns(units)
        inverse = self.inverse.index_select(1, columns).index_select(2, columns)
        return _Reader(inverse, self.weights.index_select(1, columns), self.width)

    def refitted(self, staying: Tensor, going: Tensor) -> "_Reader":
        rest, lost = self.only(staying), self.only(going)
        link = self.inverse[:, self._columns(going)][..., self._columns(staying)]
        gain = torch.linalg.solve(lost.inverse, link).mT
        rest.inverse.baddbmm_(gain, link, alpha=-1)
        rest.weights.baddbmm_(gain, lost.weights, alpha=-1)
        return rest


def rank(unit_set: UnitSet, tensors: Mapping[str, Tensor], calibration: Calibration) -> Ranking:
    readers, fixed = [], torch.zeros(unit_set.size, dtype=torch.float64)
    for layer in unit_set.readers:
        if (moments := calibration.moments.get(layer.name)) is None:
            continue
        weight = tensors[layer.name].detach()
        columns = _columns_by_unit(unit_set, layer, weight).to(weight.device)
        kind = torch.float32 if weight.device.type == "mps" else torch.float64
        importance = calibration.curvature[layer.name].to(kind).sqrt()[:, None]
        weights = layer.layout.matrices(weight).to(kind).mT * importance
        if moments.is_wide or not layer.is_fittable:
            costs = (weights.square().sum(2) * moments.squares).sum(0)
            fixed += costs[columns].sum(1).cpu()
        else:
            inverse = torch.cholesky_inverse(cholesky(moments.scatter.to(kind), moments.ridge()))
            own = _Reader(inverse, weights, 1).only(columns.flatten().cpu())
            readers.append(_Reader(own.inverse, own.weights, columns.shape[1]))
    gone, costs_paid = _eliminate(readers, fixed, unit_set.size, unit_set.size // _ROUNDS)
    losses = torch.tensor([0, *costs_paid], dtype=torch.float64).clamp(min=0).cumsum(0)
    return Ranking(torch.tensor(gone[::-1]), losses.flip(0).tolist())


def _columns_by_unit(unit_set: UnitSet, layer: Layer, weight: Tensor) -> Tensor:
    axis = layer.layout.input_axis
    owners = layer.layout.within_group(unit_set.places[layer.name, axis], axis)
    owners = owners.repeat_interleave(math.prod(weight.shape[2:]))
    return owners.argsort(stable=True)[int((owners < 0).sum()) :].view(unit_set.size, -1)


def _eliminate(
    readers: list[_Reader], fixed: Tensor, count: int, at_once: int
) -> tuple[list[int], list[float]]:
    """The first `count` units to go, and what each costs. `fixed` costs do not change."""
    left, gone, paid = torch.arange(len(fixed)), list[int](), list[float]()
    while True:
        costs = sum((reader.costs().cpu() for reader in readers), fixed[left])
        if at_once > 1:
            pool = costs.argsort(stable=True)[: _POOL * at_once]
            within = [reader.only(pool) for reader in readers]
            chosen, own = _eliminate(within, fixed[left[pool]], min(at_once, len(pool)), 1)
            going = pool[chosen]
        else:
            going = costs.argmin()[None]
            own = costs[going].tolist()
        gone += left[going].tolist()
        paid += own
        if len(gone) >= count:
            return gone, paid
        staying = torch.ones(len(left), dtype=torch.bool).index_fill_(0, going, False).nonzero()
        readers = [reader.refitted(staying[:, 0], going) for reader in readers]
        left = left[staying[:, 0]]
