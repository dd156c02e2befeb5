"""A check on a surrogate that has become too sure of itself.

It may take a slope to run all the way to a bound, or a parameter not to matter. Then it proposes
near copies of one candidate, and those cannot show it its mistake.
"""

import numpy as np

from torch_cmawm.search.deciding.algorithms.mutations import Region
from torch_cmawm.space.layout import Layout, Points

IDLE = 3  # results without headway, before which a near copy is taken to be fine-tuning
_COPY, _STEPS = 0.03, (0.05, 0.25)  # as shares of the region
_COUNT = 32


def with_probe(
    ranked: Points, tried: Points, layout: Layout, region: Region, random: np.random.Generator
) -> Points:
    """If the best new proposal is a near copy, half the time a probe is put before it: a fair
    step from there in one dimension, to where the least has been tried."""
    widths = region.high - region.low

    def gaps(points: Points) -> Points:
        offsets = np.abs(layout.as_tried(points)[:, None] - tried) / widths
        return np.nan_to_num(np.where(layout.unordered, offsets > 0, offsets)).max(-1).min(-1)

    best = gaps(ranked[:8])
    first = int(np.argmax(best > 1e-9))
    movable = np.flatnonzero(~np.isnan(layout.as_tried(ranked[[first]])[0]) & ~layout.unordered)
    if not 1e-9 < best[first] < _COPY or not len(movable) or random.random() < 0.5:
        return ranked
    probes, moved = np.tile(ranked[first], (_COUNT, 1)), random.choice(movable, _COUNT)
    lengths = random.uniform(*_STEPS, _COUNT) * widths[moved]
    lengths = np.where(layout.on_grid[moved], np.ceil(lengths), lengths)
    probes[np.arange(_COUNT), moved] += random.choice([-1, 1], _COUNT) * lengths
    probes = probes.clip(0, layout.high)
    return np.vstack([probes[np.argmax(gaps(probes) * random.uniform(0.8, 1, _COUNT))], ranked])
