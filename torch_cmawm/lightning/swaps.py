"""Sees which weights a piece of code swaps in, even if it swaps them out again before it returns.

Python's trace function is the one way to look that leaves the computation alone. Hooks miss layers
that are compiled, scripted or run without `__call__`, and they turn fast paths off. A torch mode
would cost a recompilation.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

import torch
from torch import Tensor, nn

from torch_cmawm.lightning import internals

Samples = dict[str, bytes]  # a few elements of each parameter and buffer

_SAMPLED_ELEMENTS = 256  # enough to tell a tensor from its average
_MOST_QUIET_EVENTS = 200_000  # lines and calls without a change, after which the watch ends
# Each line of the user's code gets a look when it first runs. Otherwise, the gap between looks is
# this part of the events since the last change.
_THINNING = 4
_LIBRARIES = {"torch", "torchmetrics", "lightning", "pytorch_lightning", "lightning_utilities"}
_LIBRARIES |= {"lightning_fabric", "torch_cmawm", *sys.stdlib_module_names}


class Sampler:
    """Reads the samples of a whole model, with one wait for each device and dtype."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._views: dict[str, tuple[int, Tensor]] = {}
        self.packages = {kind.__module__.partition(".")[0] for kind in type(module).__mro__}
        self.tensors: dict[str, Tensor] = {}  # as of the last reading

    def read(self) -> Samples:
        self.tensors = dict(internals.tensors_of(self._module))
        groups = defaultdict[tuple[torch.device, torch.dtype], dict[str, Tensor]](dict)
        for name, tensor in self.tensors.items():
            if type(tensor) in (Tensor, nn.Parameter) and _is_dense(tensor):
                view = self._view(name, tensor)
                groups[view.device, view.dtype][name] = view
        samples = {}
        for (device, dtype), views in groups.items():
            if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                raise RuntimeError("a wait would break the capture of a CUDA graph")
            with torch.autocast(device.type, enabled=False):
                joined = torch.cat(list(views.values()))
            data, start = joined.cpu().view(torch.uint8).numpy().tobytes(), 0
            for name, view in views.items():
                samples[name] = data[start : (start := start + view.numel() * dtype.itemsize)]
        return samples

    def _view(self, name: str, tensor: Tensor) -> Tensor:
        address, view = self._views.get(name, (None, tensor))
        if address != tensor.data_ptr():
            flat = tensor.detach()
            while not flat.is_contiguous() and flat.dim() > 1:
                flat = flat[0]
            flat = flat.view(-1) if flat.dim() != 1 else flat
            view = flat[:: len(flat) // _SAMPLED_ELEMENTS + 1]
            self._views[name] = tensor.data_ptr(), view
        return view


def _is_dense(tensor: Tensor) -> bool:
    is_odd = tensor.is_meta or tensor.is_nested or tensor.is_quantized
    return tensor.layout == torch.strided and not is_odd and tensor.numel() > 0


class Swaps:
    """What a model's tensors were between `start` and `stop`, where that was not as at `start`."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self.first = self.last = sampler.read()
        self._values: dict[tuple[str, bytes], Tensor] = {}
        self._durations = Counter[tuple[str, bytes]]()  # in events
        self._events = self._looked_at = self._changed_at = 0
        self._called: set[nn.Module] = set()  # since the last look
        self._ran: dict[bool, set[nn.Module]] = {False: set(), True: set()}  # by whether swapped
        self._lines: set[tuple[object, int]] = set()
        self._is_on = False
        self.is_blind = False
        self._trace = torch.compiler.disable(self._see)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """A debugger or a coverage tool may hold one of Python's two hooks, and a profiler the
        other."""
        hooks = ((sys.gettrace, sys.settrace), (sys.getprofile, sys.setprofile))
        if not (free := [(current, install) for current, install in hooks if current() is None]):
            self.is_blind = True
            yield
            self._look()
            return
        current, self._install = free[0]
        with internals.around_compiling(lambda *_: self._install(None), self._go_on):
            self._is_on = True
            self._go_on()
            try:
                yield
            finally:
                self._is_on = False
                if current() is self._trace:  # and not a debugger that the code has started
                    self._install(None)
        self._look()

    def _go_on(self, *compilation: object) -> None:
        if self._is_on:
            self._install(self._trace)

    def _see(self, frame: FrameType, event: str, argument: object) -> Callable[..., object] | None:
        if not self._is_on:
            return None
        self._events += 1
        quiet = self._events - self._changed_at
        if quiet > _MOST_QUIET_EVENTS:
            self._is_on = False
            self._install(None)
        is_a_layer = frame.f_code is internals.MODULE_CALL and event == "call"
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        is_library = package in _LIBRARIES
        is_due = self._events - self._looked_at > quiet // _THINNING
        is_users = package in self._sampler.packages or "-packages" not in frame.f_code.co_filename
        if (
            is_users
            and not is_library
            and (line := (frame.f_code, frame.f_lineno)) not in self._lines
        ):
            self._lines.add(line)
            is_due = True
        if is_due and (is_a_layer or not is_library):
            with suppress(Exception):  # as on the tensors of a function transform
                self._look()
        if is_a_layer:
            self._called.add(frame.f_locals["self"])
        trace: Callable[..., object] = self._trace
        return None if is_library else trace

    def _look(self) -> None:
        passed, self._looked_at = self._events - self._looked_at, self._events
        now = self._sampler.read()
        if now == self.last:
            self._ran[now != self.first] |= self._called
        else:
            self._changed_at = self._events
        self._called = set()
        for key in now.items() - self.first.items():
            self._durations[key] += passed if self.last.get(key[0]) == key[1] else 1
            if key not in self._values and key[0] in self.first:
                self._forget_the_briefest(key[0])
                self._values[key] = self._sampler.tensors[key[0]].detach().to("cpu", copy=True)
        self.last = now

    def _forget_the_briefest(self, name: str) -> None:
        """So that a step which adapts its weights many times costs two copies at most."""
        if len(own := [key for key in self._values if key[0] == name]) > 1:
            del self._values[min(own, key=self._durations.__getitem__)]

    def swapped_in(self, counts_lasting: bool = True) -> dict[str, tuple[bytes, Tensor]]:
        """For each tensor, the other value that it held the longest. Buffers count only beside
        parameters, as any forward pass may write to them."""
        keys = sorted(self._values, key=self._durations.__getitem__)
        found = {
            name: (sample, self._values[name, sample])
            for name, sample in keys
            if counts_lasting or self.last.get(name) != sample
        }
        tensors = self._sampler.tensors
        has_weights = any(isinstance(tensors.get(name), nn.Parameter) for name in found)
        return found if has_weights else {}

    @property
    def ran_with_both(self) -> bool:
        """Whether one layer ran with its own weights and with others."""
        layers = self._ran[False] & self._ran[True]
        return any(each.requires_grad for layer in layers for each in layer.parameters())
