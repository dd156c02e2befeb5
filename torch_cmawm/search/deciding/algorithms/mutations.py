"""The proposals that `algorithm="auto"` ranks with its acquisition function."""

import math

import numpy as np
import torch
from numpy.random import Generator

from torch_cmawm.core import covariance
from torch_cmawm.search.deciding.algorithms.elitist import Elitist
from torch_cmawm.space.layout import Box, Layout, Points


class Mixture:
    """Proposals mix steps of the (1+1) distribution, sparse steps and uniform draws. Sparse steps
    move one or a few dimensions far, since among many dimensions most are best left alone."""

    count = 256
    uniform_share, sparse_share = 0.25, 0.4  # of all proposals, and of the steps
    log_scales = (-0.7, 1.2)  # σ shrinks too soon under noise, so each step has its own scale
    widest = 0.3  # the largest standard deviation, as a share of the trust region
    narrow, frozen_share = 0.1, 0.75  # in so narrow a region, most trials keep the discrete values


class LocalSearch:
    """The best proposals are refined by short steps, in place of gradient ascent on the
    acquisition function. A discrete dimension moves to a neighbouring value."""

    steps = (0.1, 0.04)  # of each round, as a share of the trust region
    starts, count = 8, 96  # the best so many proposals get so many neighbours in all
    log_scales = (-1.5, 0.7)
    discrete_share = 0.5  # of the neighbours, in which one dimension moves by at least one value


class Probing:
    """The surrogate may take a slope to run all the way to a bound. It then proposes near copies
    of one trial, which cannot show it its mistake. So a near copy may give way to a probe, which
    is a longer step in one dimension, to where the fewest trials are."""

    after_idle = 3  # trials without improvement; before them, a near copy is fine-tuning
    share = 0.5  # of the near copies
    same, near, steps = 1e-9, 0.03, (0.05, 0.25)  # distances, as shares of the trust region
    looked_at, count, jitter = 8, 32, 0.8  # proposals, probes, and the least weight of a probe


def draw(elitist: Elitist, parents: Points, region: Box, random: Generator) -> Points:
    layout, count = elitist.layout, Mixture.count
    widths = region.high - region.low + layout.on_grid
    is_sparse = random.random((count, 1)) < Mixture.sparse_share
    sparse = _sparse_steps(widths, layout, random)
    step = np.where(is_sparse, sparse, _gaussian_steps(elitist, widths, random))
    centres = parents[random.integers(len(parents), size=count)]
    points = centres + np.where(layout.on_grid, np.round(step), step)
    points = layout.switch_options(points, centres, step > 0.5, random)
    uniform = region.low + widths * random.random((int(count * Mixture.uniform_share), len(layout)))
    points[: len(uniform)] = np.where(layout.on_grid, np.floor(uniform), uniform)
    if (widths[~layout.on_grid] < Mixture.narrow).any() and random.random() < Mixture.frozen_share:
        points = np.where(layout.on_grid, centres, points)
    return points.clip(0, layout.high)


def _gaussian_steps(elitist: Elitist, widths: Points, random: Generator) -> Points:
    """σAy, as in the paper, where A is the margin's correction."""
    core, ordered, count = elitist.core, ~elitist.layout.unordered, Mixture.count
    z = random.standard_normal((count, len(widths)))
    z *= np.exp(random.uniform(*Mixture.log_scales, (count, 1)))
    factor = core.sigma * core.factor
    y = covariance.transform(factor, torch.from_numpy(z)[None])[0].numpy()
    deviations, a = covariance.deviations(factor)[0, 0].numpy(), core.a[0, 0].numpy()
    if not ordered.any():
        return y * a
    share = math.exp(np.log(deviations[ordered] / widths[ordered]).mean())
    scale = min(1, Mixture.widest / share)
    return y * np.where(ordered & (a == 1), scale, a)


def _sparse_steps(widths: Points, layout: Layout, random: Generator) -> Points:
    count, n = shape = Mixture.count, len(widths)
    moved = random.random(shape) < 1 / n
    moved[np.arange(count), random.integers(n, size=count)] = True
    steps = np.where(layout.unordered, 1, random.standard_normal(shape) * (Mixture.widest * widths))
    return np.where(moved, steps, 0.0)


def neighbours(
    layout: Layout, ranked: Points, region: Box, scale: float, random: Generator
) -> Points:
    """Of the first of `ranked`, with more for the very first. Each moves a random subset."""
    widths, starts = region.high - region.low + layout.on_grid, ranked[: LocalSearch.starts]
    count, n = shape = LocalSearch.count, len(layout)
    centres = starts[(len(starts) * random.random(count) ** 2).astype(int)]
    single = np.arange(n) == random.integers(n, size=(count, 1))
    lengths = scale * widths * np.exp(random.uniform(*LocalSearch.log_scales, (count, 1)))
    step = random.standard_normal(shape) * lengths
    step = np.where(single | (random.random(shape) < random.random((count, 1))), step, 0)
    is_forced = single & (random.random((count, 1)) < LocalSearch.discrete_share)
    least = np.where(is_forced, np.sign(step), 0)
    step = np.where(layout.on_grid, np.where(np.abs(step) < 0.5, least, np.round(step)), step)
    return layout.switch_options(centres + step, centres, least != 0, random).clip(0, layout.high)


def with_probe(
    ranked: Points, tried: Points, layout: Layout, region: Box, random: Generator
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
