"""The `torch.optim` face of the core, and `minimize`."""

from torch_cmawm.optim.minimizing import minimize
from torch_cmawm.optim.optimizers import CMAESwM, OnePlusOneCMAESwM

__all__ = ["CMAESwM", "OnePlusOneCMAESwM", "minimize"]
