"""A space as a flat list of dimensions, which is all that a search algorithm sees of it.

A *key* identifies a candidate: its genes, with `None` in inactive dimensions. A *point* is a
float64 vector: a position in [0, 1] for a continuous or logarithmic range, else the gene itself.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_cmawm.space.specs import Choice, Gene, Options, Range

Key = tuple[Gene | None, ...]
Points = NDArray[np.float64]


@dataclass(frozen=True)
class Condition:
    """Holds while dimension `parent` is active, with a gene from `first` to `last`."""

    parent: int
    first: float
    last: float


@dataclass(frozen=True)
class Dimension:
    spec: Range | Options
    condition: Condition | None = None

    @property
    def on_grid(self) -> bool:
        """Whether a point holds the gene itself, and not a position in [0, 1]."""
        spec = self.spec
        return isinstance(spec, Options) or (spec.step is not None and not spec.log)

    def is_active(self, genes: Sequence[Gene | None]) -> bool:
        """Given the genes of the dimensions before it."""
        if self.condition is None:
            return True
        parent = genes[self.condition.parent]
        return parent is not None and self.condition.first <= parent <= self.condition.last

    def coordinate(self, gene: Gene) -> float:
        spec = self.spec
        if isinstance(spec, Options) or self.on_grid:
            return float(gene)
        # A gene between steps belongs to a trial from before the space was changed.
        value = spec.low + gene * spec.step if spec.step and gene % 1 else spec.value_of(gene)
        if spec.log:
            return _log_ratio(value, spec.low) / _log_ratio(spec.high, spec.low)
        return float((value - spec.low) / (spec.high - spec.low))

    def gene(self, coordinate: float) -> Gene:
        spec = self.spec
        if isinstance(spec, Range) and not self.on_grid:
            if coordinate <= 0 or coordinate >= 1:
                value = spec.low if coordinate <= 0 else spec.high
            elif spec.log:
                value = math.exp(math.log(spec.low) + coordinate * _log_ratio(spec.high, spec.low))
            else:
                value = spec.low + coordinate * (spec.high - spec.low)
            if spec.step is None:
                return min(max(value, spec.low), spec.high)
            coordinate = (value - spec.low) / spec.step
        nearest = int(coordinate) if coordinate % 1 == 0 else math.ceil(coordinate - 0.5)
        return min(max(nearest, 0), (spec.count or 1) - 1)


def _log_ratio(value: float, low: float) -> float:
    if value < 2 * low:  # a difference of logarithms could vanish
        return math.log1p((value - low) / low)
    return math.log(value) - math.log(low)


class Box(NamedTuple):
    """The points from `low` to `high` in each dimension."""

    low: Points
    high: Points


class Branch(NamedTuple):
    """An option that has parameters of its own."""

    parent: int  # the dimension that chooses it
    option: int
    own: NDArray[np.intp]  # the dimensions that are active only with it

    def holds(self, points: Points) -> NDArray[np.bool_]:
        return np.asarray(points[..., self.parent] == self.option)


class Layout:
    """Dimensions, each after the one that its condition names."""

    def __init__(self, dimensions: Sequence[Dimension]) -> None:
        self.dimensions = tuple(dimensions)
        self.on_grid = np.array([d.on_grid for d in dimensions], dtype=bool)
        self.unordered = np.array([isinstance(d.spec, Choice) for d in dimensions], dtype=bool)
        counts = np.array([d.spec.count or math.inf for d in dimensions], dtype=np.float64)
        self.high = np.where(self.on_grid, counts - 1, 1.0)
        self.width = self.high + self.on_grid
        self.box = Box(np.zeros(len(self.dimensions)), self.high)
        self.finite = bool(np.isfinite(counts).all())

    def __len__(self) -> int:
        return len(self.dimensions)

    @cached_property
    def branches(self) -> list[Branch]:
        """Those of the choices that are always active, and not within a `Repeat` or an option."""
        members: dict[tuple[int, int], list[int]] = {}
        for index, dimension in enumerate(self.dimensions):
            if (condition := dimension.condition) and self.unordered[condition.parent]:
                members.setdefault((condition.parent, int(condition.first)), []).append(index)
        return [
            Branch(parent, option, np.array(own))
            for (parent, option), own in members.items()
            if self.dimensions[parent].condition is None
        ]

    @cached_property
    def alike(self) -> list[list[int]]:
        """The sets of two or more dimensions that have the same range or options."""
        sets: dict[tuple[str, float], list[int]] = {}
        for index, dimension in enumerate(self.dimensions):
            sets.setdefault((repr(dimension.spec), self.width[index]), []).append(index)
        return [members for members in sets.values() if len(members) > 1]

    def needed_for(self, index: int) -> NDArray[np.bool_]:
        """This dimension, and those that decide whether it is active."""
        condition, own = self.dimensions[index].condition, np.arange(len(self)) == index
        return own if condition is None else own | self.needed_for(condition.parent)

    def key(self, point: Points) -> Key:
        genes: list[Gene | None] = []
        for dimension, coordinate in zip(self.dimensions, point.tolist(), strict=True):
            genes.append(dimension.gene(coordinate) if dimension.is_active(genes) else None)
        return tuple(genes)

    def point(self, key: Key) -> Points:
        """The point of a candidate, with NaN in its inactive dimensions."""
        pairs = zip(self.dimensions, key, strict=True)
        return np.array([math.nan if gene is None else d.coordinate(gene) for d, gene in pairs])

    def from_unit_cube(self, unit: Points) -> Points:
        """Points that are uniform over the space if `unit` is uniform over [0, 1)^N."""
        return np.where(self.on_grid, np.minimum(np.floor(unit * self.width), self.high), unit)

    def switch_options(
        self,
        points: Points,
        origins: Points,
        flipped: NDArray[np.bool_],
        random: np.random.Generator,
    ) -> Points:
        """`points`, with each `Choice` as in `origins`; or where `flipped`, any other option."""
        if not self.unordered.any():
            return points
        shift = 1 + np.floor(random.random(points.shape) * self.high)
        return np.where(self.unordered, (origins + flipped * shift) % self.width, points)

    def as_tried(self, points: Points) -> Points:
        """`point(key(p))` for many valid points at once."""
        points = points.copy()
        for index, dimension in enumerate(self.dimensions):
            spec, condition = dimension.spec, dimension.condition
            if isinstance(spec, Range) and spec.log and spec.step is not None:
                span = _log_ratio(spec.high, spec.low)
                steps = np.round(spec.low * np.expm1(points[:, index] * span) / spec.step)
                points[:, index] = np.log1p(steps * spec.step / spec.low) / span
            if condition is not None:
                parent = points[:, condition.parent]
                points[~((condition.first <= parent) & (parent <= condition.last)), index] = np.nan
        return points

    def keys(self) -> Iterator[Key]:
        """Every candidate of a finite space, lazily."""
        genes: list[Gene | None] = []
        while True:
            for dimension in self.dimensions[len(genes) :]:
                genes.append(0 if dimension.is_active(genes) else None)
            yield tuple(genes)
            while genes:
                gene = genes.pop()
                if gene is not None and gene + 1 < (self.dimensions[len(genes)].spec.count or 0):
                    genes.append(gene + 1)
                    break
            else:
                return
