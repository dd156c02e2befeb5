"""The proposals that `algorithm="auto"` screens: the (1+1) distribution, and wider steps."""

import math
from typing import NamedTuple

import numpy as np
import torch

from torch_cmawm.core import covariance
from torch_cmawm.search.algorithms.elitist import Elitist
from torch_cmawm.space.layout import Points

K = dict(P=256, lo=-0.7, hi=1.2, floor=0.08, wide=0.6, glob=0.25, sparse=0.4, others=0.5, smax=0.3, sp=0.3)


class Region(NamedTuple):
    """The box that the surrogate has data for."""

    low: Points
    high: Points


def draw(elitist: Elitist, leaders: Points, region: Region, random: np.random.Generator) -> Points:
    """Valid points round the parent, round other `leaders`, and anywhere in the region."""
    layout, count = elitist.layout, K["P"]
    shape = (count, len(layout))
    widths = region.high - region.low + layout.on_grid
    step = np.where(
        _some(K["sparse"], random),
        _sparse_steps(np.where(layout.unordered, 0, widths), layout.unordered, random),
        _gaussian_steps(elitist, widths, random),
    )
    leaders = np.where(np.isnan(leaders), elitist.parent, leaders)
    others = leaders[random.integers(len(leaders), size=count)]
    centres = np.where(_some(K["others"], random), others, elitist.parent)
    points = centres + np.where(layout.on_grid, np.round(step), step)
    if layout.unordered.any():
        shift = 1 + np.floor(random.random(shape) * layout.high)
        flipped = (centres + (step > 0.5) * shift) % layout.width
        points = np.where(layout.unordered, flipped, points)
    anywhere = region.low + widths * random.random((int(count * K["glob"]), len(layout)))
    points[: len(anywhere)] = np.where(layout.on_grid, np.floor(anywhere), anywhere)
    return points.clip(0, layout.high)


def _some(share: float, random: np.random.Generator) -> Points:
    return random.random((K["P"], 1)) < share


def _gaussian_steps(elitist: Elitist, widths: Points, random: np.random.Generator) -> Points:
    """σAy, each at a scale of its own: the surrogate is a better judge of that than σ alone."""
    layout, core, count = elitist.layout, elitist.core, K["P"]
    z = random.standard_normal((count, len(layout)))
    z *= np.exp(random.uniform(K["lo"], K["hi"], (count, 1)))
    factor = core.sigma * core.factor
    y = covariance.transform(factor, torch.from_numpy(z)[None])[0].numpy()
    spread, a = covariance.deviations(factor)[0, 0].numpy(), core.a[0, 0].numpy()
    ordered = ~layout.unordered
    if not ordered.any():
        return y * a
    # Noise makes σ shrink too soon, so most steps are stretched to a share of the region.
    share = math.exp(np.log(spread[ordered] / widths[ordered]).mean())
    stretch = np.where(_some(K["wide"], random), max(1, K["floor"] / share), 1)
    stretch = stretch * min(1, K["smax"] / share)
    return y * np.where(ordered, np.where(a == 1, stretch, np.maximum(a, stretch)), a)


def _sparse_steps(widths: Points, unordered: Points, random: np.random.Generator) -> Points:
    """Long steps in one dimension, or a few. Among many, most dimensions are best left alone."""
    count, n = K["P"], len(widths)
    moved = random.random((count, n)) < 1 / n
    moved[np.arange(count), random.integers(n, size=count)] = True
    return moved * (random.standard_normal((count, n)) * (K["sp"] * widths) + unordered)
