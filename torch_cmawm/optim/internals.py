"""What the optimizers need of torch's private members."""

import torch
from torch import Tensor


def mark_static(tensor: Tensor) -> None:
    """Tells `torch.compile` that the address never changes, as `torch.optim`'s state is marked.
    Without it, `mode="reduce-overhead"` makes no CUDA graph of code that writes to the tensor."""
    torch._dynamo.mark_static_address(tensor, guard=False)


def copy_all(targets: list[Tensor], sources: list[Tensor]) -> None:
    """On CUDA this is one launch, where the tensors are contiguous and of one type."""
    if not torch.compiler.is_compiling():
        torch._foreach_copy_(targets, sources)
        return
    # Inductor would compute the sources inside that one kernel, from targets that it also writes.
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)
