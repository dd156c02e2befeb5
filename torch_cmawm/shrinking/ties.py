"""Refuses a model whose copies would go on computing with the original's weights."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import nn
from torch.overrides import TorchFunctionMode


class _Uses(TorchFunctionMode):
    def __init__(self, names: Mapping[int, str]) -> None:
        super().__init__()
        self._names, self.used = names, list[str]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = (*args, *(kwargs or {}).values())
        items = (each for a in given for each in (a if isinstance(a, list | tuple) else [a]))
        if func.__name__ != "__get__":  # which only reads a shape or a device
            self.used += [self._names[id(each)] for each in items if id(each) in self._names]
        return func(*args, **kwargs or {})


def refuse_if_tied(model: nn.Module, copy: nn.Module, run_the_copy: Callable[[], object]) -> None:
    """A copy shares every function, and with it whatever the function has closed over."""
    own = {id(each) for each in copy.parameters()}
    with _Uses({id(p): name for name, p in model.named_parameters() if id(p) not in own}) as uses:
        run_the_copy()
    if uses.used:
        raise ValueError(
            f"a copy of the model still computes with the original's {uses.used[0]}. If the model "
            "holds a lambda that uses self, make that a method. If you gave forward, it must call "
            "the model that it is passed"
        )
