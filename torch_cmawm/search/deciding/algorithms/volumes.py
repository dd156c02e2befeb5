"""How much a candidate is expected to add to the hypervolume of a front."""

import moocore
import numpy as np
from numpy.typing import NDArray

from torch_cmawm.space.layout import Points

_MOST_POINTS = {2: 64, 3: 24, 4: 9}  # by objectives; the cells are their power


def leading(points: Points) -> NDArray[np.intp]:
    """The indices of those that no other beats."""
    return np.flatnonzero(moocore.is_nondominated(points))


class OpenVolume:
    """What lies below `reference` and is beaten by no point, as columns over a grid."""

    def __init__(self, points: Points, reference: Points) -> None:
        front = points[(points < reference).all(1)]
        front = front[leading(front)] if len(front) else front
        most = _MOST_POINTS[len(reference)]
        while len(front) > most:  # those that add least go, a few at a time
            shares = moocore.hv_contributions(front, ref=reference)
            front = front[np.argsort(-shares)[: max(most, len(front) * 7 // 8)]]
        self._edges = [
            np.append(np.sort(each), top) for each, top in zip(front.T, reference, strict=True)
        ]
        # In each cell of the other objectives, the rank of the least last loss that reaches it.
        ranks = front.argsort(0, kind="stable").argsort(0)
        heights = np.full([len(front) + 1] * (len(reference) - 1), len(front))
        np.minimum.at(heights, tuple(ranks.T[:-1] + 1), ranks.T[-1])
        for axis in range(heights.ndim):
            heights = np.minimum.accumulate(heights, axis)
        self._heights = heights

    def expected_gain(self, samples: list[Points]) -> Points:
        """From each objective's quantiles, (candidates, quantiles). The objectives' models are
        independent, so each column's share is a product of one term for each."""
        below = [
            np.maximum(edges - each[..., None], 0).mean(1)
            for edges, each in zip(self._edges, samples, strict=True)
        ]
        gain = below[-1][:, self._heights]
        for each in below[:-1]:
            gain = np.einsum("ci...,ci->c...", gain, np.diff(each, prepend=0))
        return np.asarray(gain)
