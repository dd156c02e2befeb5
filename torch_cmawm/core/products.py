"""Matrix products whose left side may be a single row.

Run eagerly, a product is one call of a library. Compiled, such a call is a launch that nothing can
be fused with, so there a row's product is written as the sum that it is.
"""

import torch
from torch import Tensor


def _is_fusable(rows: Tensor) -> bool:
    return torch.compiler.is_compiling() and rows.shape[-2] == 1


def product(rows: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
    """`torch.bmm`."""
    if _is_fusable(rows):
        return torch.sum(rows.mT * matrix, -2, keepdim=True, out=out)
    return torch.bmm(rows, matrix, out=out)


def add_product(
    base: Tensor, rows: Tensor, matrix: Tensor, beta: float = 1, alpha: float = 1
) -> Tensor:
    """`torch.baddbmm`: beta · base + alpha · rows · matrix."""
    if _is_fusable(rows):
        return beta * base + alpha * product(rows, matrix)
    return torch.baddbmm(base, rows, matrix, beta=beta, alpha=alpha)
