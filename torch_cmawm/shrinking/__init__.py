"""Smaller models from a trained one: fewer channels, units, heads and blocks, with no training."""

from torch_cmawm.shrinking.loading import load_shrunk
from torch_cmawm.shrinking.searching import shrink
from torch_cmawm.shrinking.shrinker import Shrinker

__all__ = ["Shrinker", "load_shrunk", "shrink"]
