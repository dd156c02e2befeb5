"""The proposals that `algorithm="auto"` ranks with its acquisition function."""

import math

import numpy as np
import torch

from torch_cmawm.core import covariance
from torch_cmawm.search.deciding.algorithms.elitist import Elitist
from torch_cmawm.space.layout import Box, Layout, Points


class Mixture:
    """Proposals mix steps of the (1+1) distribution, sparse steps and uniform draws. Sparse steps
    move one or a few dimensions far, since among many dimensions most are best left alone."""

    count = 256
    uniform_share, sparse_share = 0.25, 0.4  # of all proposals, and of the steps
    leader_share = 0.6  # of the steps start from one of the leaders, and not from the parent
    log_scales = (-0.7, 1.2)  # each Gaussian step gets its own scale, for the surrogate to judge
    widest = 0.3  # the largest standard deviation, as a share of the trust region
    stretched_share, stretched_to = 0.6, 0.08  # noise shrinks σ too soon, so most are stretched
    narrow, frozen_share = 0.1, 0.75  # in so narrow a region, most trials keep the discrete values


class LocalSearch:
    """The best proposals are refined by short steps, in place of gradient ascent on the
    acquisition function. A discrete dimension moves to a neighbouring value."""

    steps = (0.1, 0.04)  # of each round, as a share of the trust region
    starts, count = 8, 96  # the best so many proposals get so many neighbours in all
    log_scales = (-1.5, 0.7)
    discrete_share = 0.5  # of the neighbours, in which one dimension moves by at least one value


def draw(
    elitist: Elitist, parent: Points, leaders: Points, region: Box, random: np.random.Generator
) -> Points:
    layout, count = elitist.layout, Mixture.count
    widths = region.high - region.low + layout.on_grid
    is_sparse = random.random((count, 1)) < Mixture.sparse_share
    sparse = _sparse_steps(widths, layout, random)
    step = np.where(is_sparse, sparse, _gaussian_steps(elitist, widths, random))
    others = np.where(np.isnan(leaders), parent, leaders)[random.integers(len(leaders), size=count)]
    centres = np.where(random.random((count, 1)) < Mixture.leader_share, others, parent)
    points = centres + np.where(layout.on_grid, np.round(step), step)
    points = layout.switch_options(points, centres, step > 0.5, random)
    uniform = region.low + widths * random.random((int(count * Mixture.uniform_share), len(layout)))
    points[: len(uniform)] = np.where(layout.on_grid, np.floor(uniform), uniform)
    if (widths[~layout.on_grid] < Mixture.narrow).any() and random.random() < Mixture.frozen_share:
        points = np.where(layout.on_grid, parent, points)
    return points.clip(0, layout.high)


def _gaussian_steps(elitist: Elitist, widths: Points, random: np.random.Generator) -> Points:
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
    is_stretched = random.random((count, 1)) < Mixture.stretched_share
    scale = np.where(is_stretched, max(1, Mixture.stretched_to / share), 1)
    scale = scale * min(1, Mixture.widest / share)
    return y * np.where(ordered, np.where(a == 1, scale, np.maximum(a, scale)), a)


def _sparse_steps(widths: Points, layout: Layout, random: np.random.Generator) -> Points:
    count, n = shape = Mixture.count, len(widths)
    moved = random.random(shape) < 1 / n
    moved[np.arange(count), random.integers(n, size=count)] = True
    steps = np.where(layout.unordered, 1, random.standard_normal(shape) * (Mixture.widest * widths))
    return np.where(moved, steps, 0.0)


def neighbours(
    layout: Layout, ranked: Points, region: Box, scale: float, random: np.random.Generator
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
