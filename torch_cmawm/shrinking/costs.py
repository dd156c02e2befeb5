"""The FLOPs and parameters of any candidate, from formulas, without building it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from torch_cmawm.measuring.parameters import count_parameters
from torch_cmawm.shrinking.blocks import is_inside
from torch_cmawm.shrinking.structure import Structure, Term

# A candidate: the units that each set keeps, and then 1 or 0 for each block.
Counts = NDArray[np.int64]


def full_counts(structure: Structure) -> Counts:
    return np.array([*(each.size for each in structure.sets), *[1] * len(structure.blocks)])


class Cost:
    """A sum of terms, each linear in each of its factors. Call it on a candidate, or on rows of
    them, for the share of the original's cost."""

    def __init__(self, terms: Sequence[Term], structure: Structure) -> None:
        names = [*(each.name for each in structure.sets), *structure.blocks]
        columns, self._full = {name: k for k, name in enumerate(names)}, full_counts(structure)
        merged: dict[tuple[tuple[tuple[int, float], ...], ...], float] = defaultdict(float)
        for term in terms:
            factors: list[Mapping[str, float]] = [*term.factors, *({b: 1} for b in term.blocks)]
            known = [[(columns[n], s) for n, s in f.items() if s and n in columns] for f in factors]
            merged[tuple(tuple(factor) for factor in known if factor)] += term.amount
        self._amounts = np.array(list(merged.values()))
        self._slopes = np.zeros((max([1, *map(len, merged)]), len(names), len(merged)))
        for index, key in enumerate(merged):
            for depth, factor in enumerate(key):
                for column, share in factor:
                    self._slopes[depth, column, index] = share
        self.total = float(self._amounts.sum())

    def __call__(self, counts: Counts) -> NDArray[np.float64]:
        lost = 1 - counts / self._full
        return np.asarray((1 - lost @ self._slopes).prod(0) @ self._amounts / self.total)


def parameter_terms(model: nn.Module, structure: Structure) -> list[Term]:
    terms = []
    for name, tensor in model.named_parameters():
        factors = tuple(
            {
                each.name: float((each.places[name, axis] >= 0).to(torch.float64).mean())
                for each in structure.sets
                if (name, axis) in each.places
            }
            for axis in range(tensor.dim())
        )
        blocks = tuple(block for block in structure.blocks if is_inside(name, block))
        terms.append(Term(tensor.numel(), factors, blocks))
    packed = count_parameters(model) - sum(term.amount for term in terms)
    return [*terms, Term(packed, (), ())]
