"""The proposals that `algorithm="auto"` screens: the (1+1) distribution, and wider steps."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from torch_cmawm.core import covariance
from torch_cmawm.search.deciding.algorithms.elitist import Elitist
from torch_cmawm.space.layout import Layout, Points

COUNT, NEAR = 256, 96
WIDEST = 0.3  # deviation, as a share of the region
_USUAL = 0.08  # the deviation to which most narrower steps are stretched
_POLISHING = 0.1  # a region this narrow has long had the right discrete values


class Region(NamedTuple):
    """The box that the surrogate has data for."""

    low: Points
    high: Points


def draw(
    elitist: Elitist, parent: Points, leaders: Points, region: Region, random: np.random.Generator
) -> Points:
    """Valid points round `parent`, round other `leaders`, and anywhere in the region."""
    layout = elitist.layout
    widths = region.high - region.low + layout.on_grid
    step = np.where(
        _some(0.4, random),
        _sparse_steps(widths, layout.unordered, random),
        _gaussian_steps(elitist, widths, random),
    )
    leaders = np.where(np.isnan(leaders), parent, leaders)
    others = leaders[random.integers(len(leaders), size=COUNT)]
    centres = np.where(_some(0.6, random), others, parent)
    points = centres + np.where(layout.on_grid, np.round(step), step)
    points = layout.switch_options(points, centres, step > 0.5, random)
    anywhere = region.low + widths * random.random((COUNT // 4, len(layout)))
    points[: len(anywhere)] = np.where(layout.on_grid, np.floor(anywhere), anywhere)
    if (widths[~layout.on_grid] < _POLISHING).any() and random.random() < 0.75:
        points = np.where(layout.on_grid, parent, points)
    return points.clip(0, layout.high)


def _some(share: float, random: np.random.Generator) -> NDArray[np.bool_]:
    return random.random((COUNT, 1)) < share


def _gaussian_steps(elitist: Elitist, widths: Points, random: np.random.Generator) -> Points:
    """σAy, each at a scale of its own: the surrogate is a better judge of that than σ alone."""
    layout, core = elitist.layout, elitist.core
    z = random.standard_normal((COUNT, len(layout)))
    z *= np.exp(random.uniform(-0.7, 1.2, (COUNT, 1)))
    factor = core.sigma * core.factor
    y = covariance.transform(factor, torch.from_numpy(z)[None])[0].numpy()
    spread, a = covariance.deviations(factor)[0, 0].numpy(), core.a[0, 0].numpy()
    ordered = ~layout.unordered
    if not ordered.any():
        return y * a
    # Noise makes σ shrink too soon, so most steps are stretched to a share of the region.
    share = math.exp(np.log(spread[ordered] / widths[ordered]).mean())
    stretch = np.where(_some(0.6, random), max(1, _USUAL / share), 1)
    stretch = stretch * min(1, WIDEST / share)
    return y * np.where(ordered, np.where(a == 1, stretch, np.maximum(a, stretch)), a)


def _sparse_steps(widths: Points, unordered: Points, random: np.random.Generator) -> Points:
    """Long steps in one dimension, or a few. Among many, most dimensions are best left alone."""
    n = len(widths)
    moved = random.random((COUNT, n)) < 1 / n
    moved[np.arange(COUNT), random.integers(n, size=COUNT)] = True
    steps = np.where(unordered, 1, random.standard_normal((COUNT, n)) * (WIDEST * widths))
    return np.where(moved, steps, 0.0)


def near(
    layout: Layout, centres: Points, region: Region, scale: float, random: np.random.Generator
) -> Points:
    """Neighbours of the best proposals, with which to polish them: a short step in all fine
    dimensions or in some, or one other dimension moved by the least that it can."""
    widths, n = region.high - region.low + layout.on_grid, len(layout)
    centres = centres[(len(centres) * random.random(NEAR) ** 2).astype(int)]
    single = np.arange(n) == random.integers(n, size=(NEAR, 1))
    lengths = scale * widths * np.exp(random.uniform(-1.5, 0.7, (NEAR, 1)))
    step = random.standard_normal((NEAR, n)) * lengths
    step = np.where(single | (random.random((NEAR, n)) < random.random((NEAR, 1))), step, 0)
    leaps = np.where(single & (random.random((NEAR, 1)) < 0.5), np.sign(step), 0)
    step = np.where(layout.on_grid, np.where(np.abs(step) < 0.5, leaps, np.round(step)), step)
    return layout.switch_options(centres + step, centres, leaps != 0, random).clip(0, layout.high)
