"""The `torch.optim` face of the core, and `minimize`."""

from torch_cmawm.optim.optimizers import CMAESwM, OnePlusOneCMAESwM
from torch_cmawm.optim.restarts import minimize

__all__ = ["CMAESwM", "OnePlusOneCMAESwM", "minimize"]
