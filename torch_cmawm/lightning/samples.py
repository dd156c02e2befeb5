"""Sums up a validation's batches, so that the search can tell whether trials saw the same data."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_cmawm.measuring.copying import attributes_of, walk
from torch_cmawm.search.records.validation import Sums, ValidationSums


class SampleSums:
    def __init__(self) -> None:
        self._rows: defaultdict[str, list[Tensor]] = defaultdict(list)
        self._counts = Counter[str]()

    def add(self, batch: object, loader: int) -> None:
        for name, field in _fields(batch).items():
            for each in walk(field, lambda thing: not isinstance(thing, list | tuple | Mapping)):
                if isinstance(each, Tensor):
                    with suppress(RuntimeError, TypeError):  # it is sparse, nested or quantised
                        self._add(f"{loader} {name}", each)

    def _add(self, name: str, tensor: Tensor) -> None:
        values = tensor.detach().reshape(-1)
        values = (values.abs() if values.is_complex() else values).float().nan_to_num(0, 0, 0)
        weighted = values
        if tensor.dim() and len(tensor) == len(values):  # one value for each sample, as labels are
            places = torch.arange(len(values), device=values.device) + self._counts[name]
            weighted = (values + 1) * (1 + places.float().sin())  # a label of 0 counts too
            self._counts[name] += len(values)
        self._rows[name].append(torch.stack([values.sum(), weighted.sum(), values.abs().sum()]))

    def totals(self) -> ValidationSums:
        totals = {
            name: Sums(*torch.stack([row.cpu() for row in rows]).double().sum(0).tolist())
            for name, rows in self._rows.items()
        }
        return {name: list(sums) for name, sums in totals.items() if 0 < sums.absolute < torch.inf}


def _fields(batch: object) -> Mapping[Any, object]:
    if isinstance(batch, Mapping):
        return batch
    if isinstance(batch, list | tuple):
        return dict(enumerate(batch))
    return {"": batch} if isinstance(batch, Tensor) else attributes_of(batch)
