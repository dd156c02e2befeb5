"""Counts the kernels that a GPU would launch, on a machine that has none."""

from collections.abc import Callable
from typing import Any

import torch
from torch._inductor import config, ir, scheduler
from torch.utils._python_dispatch import TorchDispatchMode

IS_SUPPORTED = hasattr(config, "_post_fusion_custom_pass")
_WARM_UP, _GENERATIONS = 32, 96  # whole periods of the periodic work


def generation(
    kind: Any, n: int = 20, runs: int = 1, device: str = "cpu", **options: Any
) -> Callable[[], None]:
    """`ask`, a sphere and `tell`. Half the dimensions are integers in [-10, 10]."""
    x, k = (torch.full((runs, n // 2), start, device=device) for start in (2.0, 2))
    groups = [{"params": [x]}, {"params": [k], "bounds": (-10, 10)}]
    optimizer = kind(groups, batched=True, seed=0, **options)

    def run() -> None:
        optimizer.tell(optimizer.ask().square().sum(-1))

    return run


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += not function.is_view and "empty" not in function.__name__
        return function(*args, **(kwargs or {}))


def eager(function: Callable[[], Any]) -> float:
    """The operations of a call that are not views, as a mean."""
    for _ in range(_WARM_UP):
        function()
    with _Counter() as counter:
        for _ in range(_GENERATIONS):
            function()
    return counter.count / _GENERATIONS


class _Scheduled(Exception):
    """Ends a compilation before it generates code, which would need Triton."""


def compiled(function: Callable[[], Any]) -> int:
    """The kernels and library calls that Inductor schedules under its fusion rules for Triton."""
    counts: list[int] = []

    def read(nodes: list[Any]) -> list[Any]:
        counts.append(sum(map(_is_launched, nodes)))
        raise _Scheduled

    settings = {"cpu_backend": "triton", "_post_fusion_custom_pass": read, "fx_graph_cache": False}
    torch.compiler.reset()
    try:
        with config.patch(settings):
            torch.compile(function, fullgraph=True)()
    except Exception:  # which is ours, wrapped, if there is a count
        if not counts:
            raise
    return counts[0]


def _is_launched(node: Any) -> bool:
    """Not so a node that only names a buffer, or one of the results of a library call."""
    is_name = isinstance(node, scheduler.NopKernelSchedulerNode)
    return not is_name and not isinstance(node.node, ir.MultiOutput)
