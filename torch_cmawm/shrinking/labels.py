"""A label for each element of each tensor of a forward pass, which says whose unit it is.

A positive label is an input or an output of a weight. A negative one is an entry of a tensor that
only follows such units, as a bias or a norm's gain does. Zero is no label. Labels lie in a shadow
of each tensor's memory, so views and in-place operations need no rules.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor, nn

from torch_cmawm.shrinking.products import is_dense

Place = tuple[str, int]  # the name of a parameter or buffer, and one of its axes


def compact(labels: Tensor) -> Tensor:
    """With size 1 on each axis along which the labels do not vary."""
    for axis in range(labels.dim()):
        if labels.shape[axis] > 1 and (labels == (first := labels.narrow(axis, 0, 1))).all():
            labels = first
    return labels


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class Labels:
    """The labels, and which of them must be kept or cut together."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        self.places: dict[Place, Tensor] = {}
        self.followers: dict[Place, Tensor] = {}
        self._count = 1
        self._pairs = [torch.zeros(2, 0, dtype=torch.int32)]
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}  # the tensor keeps its address taken
        self._stored = {
            _address(each): (name, each)
            for name, each in tensors.items()
            if is_dense(each) and each.is_floating_point() and each.numel() > 1
        }

    def _fresh(self, size: int) -> Tensor:
        self._count += size
        return torch.arange(self._count - size, self._count, dtype=torch.int32)

    def at(self, place: Place, size: int) -> Tensor:
        """The labels along one axis of a weight."""
        if place not in self.places:
            self.places[place] = self._fresh(size)
        return self.places[place]

    def following(self, tensor: Tensor) -> Tensor | None:
        """Those of a parameter or buffer, which run along its last axis that is longer than 1."""
        name, stored = self._stored.get(_address(tensor), ("", None))
        if stored is None:
            return None
        axes = [axis for axis, size in enumerate(stored.shape) if size > 1]
        if len(axes) > 1 and not isinstance(stored, nn.Parameter):  # a mask, or a table
            return None
        if (place := (name, axes[-1])) not in self.followers:
            self.followers[place] = -self._fresh(stored.shape[axes[-1]])
        return self.followers[place].view(-1, *[1] * (stored.dim() - axes[-1] - 1))

    def of(self, tensor: object, *, stored: bool = True) -> Tensor | None:
        if not isinstance(tensor, Tensor) or not is_dense(tensor) or not tensor.numel():
            return None
        if _address(tensor) in self._stored:
            if not stored or (own := self.following(tensor)) is None:
                return None
            if _address(tensor) not in self._shadows:
                self.give(self._stored[_address(tensor)][1], own)
        if _address(tensor) not in self._shadows:
            return None
        shadow, owner = self._shadows[_address(tensor)]
        if owner.element_size() != tensor.element_size():
            return None
        return shadow.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def give(self, tensor: Tensor, labels: Tensor) -> None:
        if not is_dense(tensor) or not tensor.numel():
            return
        if _address(tensor) not in self._shadows:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._shadows[_address(tensor)] = torch.zeros(size, dtype=torch.int32), tensor
        shadow = self._shadows[_address(tensor)][0]
        view = shadow.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
        view.copy_(labels.clone())

    def join(self, first: Tensor, second: Tensor) -> Tensor:
        """Ties the labels that meet, element by element, and returns those of the result."""
        first, second = torch.broadcast_tensors(compact(first), compact(second))
        meet = (first != second) & (first != 0) & (second != 0)
        self._pairs.append(torch.stack([first[meet], second[meet]]))
        return torch.where((first > 0) | (second == 0), first, second)

    def join_rows(self, labels: Tensor) -> Tensor:
        """Ties all the labels in each row of a matrix, and returns one for each row."""
        highest, lowest = labels.amax(1, keepdim=True), labels.amin(1, keepdim=True)
        leaders = torch.where(highest > 0, highest, lowest)
        self.join(leaders, labels)
        return leaders[:, 0]

    def along(self, labels: Tensor, axis: int) -> Tensor:
        """One label for each index of `axis`; all that share an index are tied."""
        rows = compact(labels).movedim(axis, 0)
        return self.join_rows(rows.reshape(len(rows), -1)).expand(labels.shape[axis])

    def units(self) -> Tensor:
        """For each label's absolute value, a number that it shares with all that go with it."""
        pairs = torch.cat(self._pairs, 1).numpy()
        alike = (pairs[0] > 0) == (pairs[1] > 0)
        ties, mixed = [np.abs(pairs[:, alike])], np.sort(pairs[:, ~alike], axis=0)
        units = self._components(ties)
        met: dict[int, set[int]] = defaultdict(set)
        for follower, leader in np.unique(units[np.abs(mixed)], axis=1).T.tolist():
            met[follower].add(leader)
        for labels in self.followers.values():
            own = units[-labels.numpy()].tolist()
            groups = [met[each] for each in own]
            distinct = {frozenset(group) for group in groups if group}
            # Entries that each meet every unit, like a gain that all heads share, follow none.
            if len(distinct) > 1 and sum(map(len, distinct)) == len(set().union(*distinct)):
                found = [(each, leader) for each in own for leader in met[each]]
                ties.append(np.array(found).T)
        return torch.from_numpy(self._components(ties))

    def _components(self, ties: list[np.ndarray]) -> np.ndarray:
        """Each component is numbered by its lowest label."""
        first, second = np.concatenate(ties, axis=1).astype(np.int32)  # as older SciPy needs
        graph = coo_array((np.ones(len(first), bool), (first, second)), (self._count,) * 2)
        components = connected_components(graph, directed=False)[1]
        return np.unique(components, return_index=True)[1][components]
