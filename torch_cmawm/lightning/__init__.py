"""Scores candidates by training them under Lightning."""

from torch_cmawm.lightning.callback import CandidateCallback
from torch_cmawm.lightning.objective import LightningObjective

__all__ = ["CandidateCallback", "LightningObjective"]
