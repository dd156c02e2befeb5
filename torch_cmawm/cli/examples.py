"""Candidates with which to check a config before anything is trained."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_cmawm.space.specs import Options
from torch_cmawm.space.tree import Tree

_MOST_EXAMPLES = 50


def examples(tree: Tree) -> Iterator[Any]:
    """A few candidates which between them hold every option, and both ends of every range."""
    layout = tree.layout
    wanted = [
        (index, coordinate)
        for index, (dimension, high) in enumerate(zip(layout.dimensions, layout.high, strict=True))
        for coordinate in (
            range(int(high) + 1) if isinstance(dimension.spec, Options) else (0, high)
        )
    ]
    for _ in range(_MOST_EXAMPLES):
        point = np.zeros(len(layout))
        for index, coordinate in wanted:
            point[index] = coordinate
        index = wanted[-1][0] if wanted else 0
        while wanted and (condition := layout.dimensions[index].condition):
            index = condition.parent
            point[index] = min(condition.last, layout.high[index])
        key = layout.key(point)
        yield tree.candidate(key)
        wanted = [(i, c) for i, c in wanted if key[i] is None or point[i] != c]
        if not wanted:
            return
