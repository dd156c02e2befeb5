"""Every private member of torch that measuring uses, each with the reason."""

from typing import Any

# The manual's "Extending PyTorch" documents dispatch modes, under this private path.
from torch.utils._python_dispatch import TorchDispatchMode

__all__ = ["TorchDispatchMode", "argument_names", "family_of", "gradient_hooks", "name_of"]


def gradient_hooks(tensor: Any) -> list[object]:
    """No public method lists what `register_hook` and its kin have added."""
    tables = (tensor._backward_hooks, getattr(tensor, "_post_accumulate_grad_hooks", None))
    return [hook for table in tables for hook in (table or {}).values()]


def family_of(operation: Any) -> Any:
    """`aten.mm` for `aten.mm.default`: torch's FLOP formulas are registered under it."""
    return getattr(operation, "_overloadpacket", operation)


def name_of(operation: Any) -> str:
    """`"aten.mm"` for every overload of it, and the bare name of a higher-order operator."""
    return str(family_of(operation))


def argument_names(operation: Any) -> list[str]:
    """Only an operation's schema tells what its positional arguments are called."""
    schema = getattr(operation, "_schema", None)
    return [] if schema is None else [each.name for each in schema.arguments]
