"""A guard against over-exploitation by the acquisition function."""

import numpy as np

from torch_cmawm.space.layout import Box, Layout, Points


class Probing:
    """The surrogate may take a slope to run all the way to a bound. It then proposes near copies
    of one trial, which cannot show it its mistake. So a near copy may give way to a probe, which
    is a longer step in one dimension, to where the fewest trials are."""

    after_idle = 3  # trials without improvement; before them, a near copy is fine-tuning
    share = 0.5  # of the near copies
    same, near, steps = 1e-9, 0.03, (0.05, 0.25)  # distances, as shares of the trust region
    looked_at, count, jitter = 8, 32, 0.8  # proposals, probes, and the least weight of a probe


def with_probe(
    ranked: Points, tried: Points, layout: Layout, region: Box, random: np.random.Generator
) -> Points:
    widths, count = region.high - region.low, Probing.count

    def distances(points: Points) -> Points:
        offsets = np.abs(layout.as_tried(points)[:, None] - tried) / widths
        return np.nan_to_num(np.where(layout.unordered, offsets > 0, offsets)).max(-1).min(-1)

    gaps = distances(ranked[: Probing.looked_at])
    first = int(np.argmax(gaps > Probing.same))
    movable = np.flatnonzero(~np.isnan(layout.as_tried(ranked[[first]])[0]) & ~layout.unordered)
    is_near_copy = Probing.same < gaps[first] < Probing.near
    if not is_near_copy or not len(movable) or random.random() < 1 - Probing.share:
        return ranked
    probes, moved = np.tile(ranked[first], (count, 1)), random.choice(movable, count)
    lengths = random.uniform(*Probing.steps, count) * widths[moved]
    lengths = np.where(layout.on_grid[moved], np.ceil(lengths), lengths)
    probes[np.arange(count), moved] += random.choice([-1, 1], count) * lengths
    probes = probes.clip(0, layout.high)
    farthest = np.argmax(distances(probes) * random.uniform(Probing.jitter, 1, count))
    return np.vstack([probes[farthest], ranked])
