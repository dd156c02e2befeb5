"""Gives each BatchNorm the statistics of the inputs that it gets in the small model."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

_KINDS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


def recalibrate(model: nn.Module, run_batches: Callable[[], object]) -> None:
    """The gain and the bias take up the change. So the refitted function stays as it is in eval
    mode, and training starts from that same function."""
    seen: dict[Any, list[tuple[int, Tensor, Tensor]]] = {
        layer: []
        for layer in model.modules()
        if isinstance(layer, _KINDS) and layer.running_mean is not None and layer.bias is not None
    }
    if not seen:
        return

    def note(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        values = inputs[0].to(torch.promote_types(inputs[0].dtype, torch.float32))
        variance, mean = torch.var_mean(values, [0, *range(2, values.dim())], correction=0)
        seen[layer].append((values.numel() // len(mean), mean, variance))

    with ExitStack() as hooks:
        for layer in seen:
            hooks.enter_context(layer.register_forward_pre_hook(note))
        run_batches()
    for layer, parts in seen.items():
        if (total := sum(count for count, _, _ in parts)) < 2:
            continue
        mean = sum(count * own for count, own, _ in parts) / total
        scatter = sum(count * (variance + (own - mean) ** 2) for count, own, variance in parts)
        scale = layer.weight / (layer.running_var + layer.eps).sqrt()
        layer.bias += scale * (mean - layer.running_mean)
        layer.running_mean.copy_(mean)
        layer.running_var.copy_(scatter / (total - 1))
        layer.weight.copy_(scale * (layer.running_var + layer.eps).sqrt())
