"""The FLOPs of a forward pass, counted from the operations that it dispatches."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import flop_registry

from torch_cmawm.measuring.formulas import FORMULAS
from torch_cmawm.measuring.free import is_free
from torch_cmawm.measuring.internals import TorchDispatchMode, family_of, name_of


@dataclass(frozen=True)
class FlopCount:
    """The total, and the names of the operations that may multiply but have no formula."""

    total: int
    uncounted: frozenset[str]

    def warn_if_incomplete(self) -> None:
        if self.uncounted:
            warnings.warn(
                f"flops leaves out {', '.join(sorted(self.uncounted))}, which may multiply; give "
                "each a formula with torch.utils.flop_counter.register_flop_formula, or log the "
                "metric yourself",
                stacklevel=2,
            )


class FlopCounter(TorchDispatchMode):
    """Unlike `FlopCounterMode`, it sets no hooks on modules and notices what it cannot count."""

    supports_higher_order_operators = True

    def __init__(self) -> None:
        super().__init__()
        self.total = 0
        self.uncounted: set[str] = set()

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, name_of(func)
        if name == "cond":
            condition, if_true, if_false, operands = args
            with self:
                return (if_true if condition else if_false)(*operands)
        registered = flop_registry.get(family_of(func))
        is_known = name in FORMULAS or registered is not None
        if not is_known and hasattr(func, "decompose") and not name.startswith("prim."):
            with self:  # under inference mode, composite operations arrive whole
                if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        result = func(*args, **kwargs)
        is_complex = "fft" not in name and isinstance(result, torch.Tensor) and result.is_complex()
        factor = 4 if is_complex else 1  # real multiply-adds in each
        if is_known and any(getattr(each, "is_nested", False) for each in args):
            self.uncounted.add(f"{name} of nested tensors")
        elif name in FORMULAS:
            self.total += factor * round(FORMULAS[name](args, result))
        elif registered is not None:
            self.total += factor * registered(*args, **kwargs, out_val=result)
        elif not is_free(func):
            self.uncounted.add(name)
        return result


@contextmanager
def unfused() -> Iterator[None]:
    """Fused kernels for attention and recurrent layers hide their products, so they are off."""
    with ExitStack() as stack:
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        for backend in (torch.backends.mkldnn, torch.backends.cudnn):
            stack.callback(setattr, backend, "enabled", backend.enabled)
            backend.enabled = False  # type: ignore[attr-defined]
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        stack.enter_context(torch.jit.optimized_execution(False))
        yield


def count_flops(run: Callable[[], object]) -> FlopCount:
    """Products, convolutions, distances and Fourier transforms; elementwise work is free."""
    with torch.compiler.set_stance("force_eager"), unfused(), FlopCounter() as counter:
        run()
    return FlopCount(counter.total, frozenset(counter.uncounted))
