"""What a CUDA graph does, on any device: operations are recorded once, and run without Python."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.nested import leaves, mapped

_READS = {"_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "lift_fresh"}


class Recording(TorchDispatchMode):
    """Keeps each operation with its very tensors and Python numbers. Unlike a capture on CUDA,
    the recording itself runs them."""

    def __init__(self, function):
        super().__init__()
        self.operations = []
        with self:
            self.result = function()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        assert function.overloadpacket.__name__ not in _READS, f"{function} involves the host"
        result = function(*args, **(kwargs or {}))
        self.operations.append((function, args, kwargs or {}, result))
        return result

    def replay(self):
        """Returns what the function would. A tensor that no recorded operation made is taken as it
        is now, at the address that was recorded."""
        made = {}

        def current(tree):
            return mapped(lambda leaf: made.get(id(leaf), leaf), tree)

        with torch.inference_mode():
            for function, args, kwargs, recorded in self.operations:
                result = function(*current(args), **current(kwargs))
                made.update(zip(map(id, leaves(recorded)), leaves(result), strict=True))
        return current(self.result)
