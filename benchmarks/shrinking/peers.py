"""Torch-Pruning and NVIDIA ModelOpt's FastNAS, each within a share of a CNN's FLOPs."""

import contextlib
import copy
import io
from collections.abc import Callable

import torch
from torch import Tensor, nn

from benchmarks.shrinking.ablation import recalibrated
from torch_cmawm.measuring.flops import count_flops

BISECTIONS = 10


def flops_of(model: nn.Module, batches: list[Tensor]) -> int:
    with torch.no_grad():
        return count_flops(lambda: model.eval()(batches[0][:1])).total


def torch_pruning(
    model: nn.Module, batches: list[Tensor], share: float, *, is_global: bool
) -> nn.Module:
    """Group magnitude, at the lowest pruning ratio that meets the budget."""
    import torch_pruning as tp

    def pruned(ratio: float) -> nn.Module:
        small = copy.deepcopy(model).eval()
        tp.pruner.BasePruner(
            small,
            batches[0][:1],
            tp.importance.GroupMagnitudeImportance(p=2),
            pruning_ratio=ratio,
            global_pruning=is_global,
            ignored_layers=[small[-1]],
        ).step()
        return small

    low, high = 0.0, 0.9
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        fits = flops_of(pruned(middle), batches) <= share * flops_of(model, batches)
        low, high = (low, middle) if fits else (middle, high)
    return recalibrated(pruned(high), batches)


def fastnas(
    model: nn.Module, batches: list[Tensor], share: float, score: Callable[[nn.Module], float]
) -> nn.Module:
    """With widths in eighths. It maximises `score`, and so it needs labels."""
    import modelopt.torch.prune as mtp

    config = mtp.fastnas.FastNASConfig()
    eighths = [k / 8 for k in range(1, 9)]
    config["nn.Conv2d"]["*"].update(channels_ratio=eighths, channel_divisor=4)
    config["nn.BatchNorm2d"]["*"].update(features_ratio=eighths, feature_divisor=4)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        small, _ = mtp.prune(
            copy.deepcopy(model),
            mode=[("fastnas", config)],
            constraints={"flops": f"{100 * share}%"},
            dummy_input=batches[0][:1],
            config={"data_loader": [(each, 0) for each in batches], "score_func": score},
        )
    return recalibrated(small, batches)
