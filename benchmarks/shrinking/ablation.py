"""A candidate with the same units as ours, but no refit."""

from typing import Any

import torch
from torch import nn

from torch_cmawm.shrinking import Shrinker
from torch_cmawm.shrinking.cutting import cut


def without_refit(shrinker: Shrinker, params: Any) -> nn.Module:
    selection = shrinker._candidates.selection(shrinker._choices.counts(params))
    return cut(shrinker._anatomy.template, selection, is_independent=True).model.eval()


def recalibrated(model: nn.Module, batches: list[torch.Tensor]) -> nn.Module:
    """With BatchNorm statistics from these batches, as the users of pruning tools give it."""
    torch.optim.swa_utils.update_bn(batches, model)
    return model.eval()
