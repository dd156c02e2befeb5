"""One labelled forward pass, from which `structure.py` works out what might be cut."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_cmawm.measuring.flops import unfused
from torch_cmawm.shrinking.blocks import main_input, main_output
from torch_cmawm.shrinking.labels import Labels
from torch_cmawm.shrinking.passes import float_tensors, named_tensors
from torch_cmawm.shrinking.products import Layout, Product
from torch_cmawm.shrinking.propagation import Propagation
from torch_cmawm.shrinking.watching import Branch, Watcher

_OUTPUT = "it is an output of the model"


@dataclass
class Layer:
    """A weight that a product uses, other than a depthwise one.

    Attributes:
        name: That of the weight.
        layout: How it holds its matrices.
        bias: The name of its bias.
        running_mean: That of the BatchNorm that follows, which can stand in for a bias.
        is_fittable: False if new weights for it would change something else too.
    """

    name: str
    layout: Layout
    bias: str | None = None
    running_mean: str | None = None
    is_fittable: bool = True

    @property
    def has_offset(self) -> bool:
        return self.bias is not None or self.running_mean is not None


@dataclass(frozen=True)
class Work:
    """FLOPs that shrink in proportion to each of `factors`, and vanish with any of `blocks`."""

    flops: int
    factors: tuple[Tensor, ...]
    blocks: tuple[str, ...]


class Trace(Propagation):
    """All that the pass has shown.

    Attributes:
        layers: By name, in the order of their first use.
        work: All FLOPs of the pass.
        passages: For each block, the labels of its input and output at each call; `None` for a
            call that changed the shape.
        activation_bytes: The size of all outputs of products.
    """

    def __init__(self, labels: Labels) -> None:
        super().__init__(labels)
        self.layers: dict[str, Layer] = {}
        self.work: list[Work] = []
        self.passages: dict[str, list[Tensor | None]] = {}
        self.activation_bytes = 0
        self._open: dict[str, tuple[torch.Size, Tensor] | None] = {}
        self._booked = 0

    def book(self, *factors: Tensor) -> None:
        self.work.append(Work(self.total - self._booked, factors, tuple(self._open)))
        self._booked = self.total

    def after(self, result: Any) -> None:
        if self.total > self._booked:
            labels = self.labels.of(result)
            self.book(*([] if labels is None else [labels.flatten().clone()]))

    @contextmanager
    def paused(self) -> Iterator[None]:
        was_paused, self.is_paused = self.is_paused, True
        try:
            yield
        finally:
            self.is_paused = was_paused

    def labels_or_zeros(self, tensor: Tensor) -> Tensor:
        labels = self.labels.of(tensor)
        return torch.zeros(tensor.shape, dtype=torch.int32) if labels is None else labels.clone()

    def enter_block(self, name: str, block: nn.Module, positional: Any, named: Any) -> None:
        with self.paused():
            given = main_input(positional, named)
            self._open[name] = None if given is None else (given.shape, self.labels_or_zeros(given))

    def leave_block(self, name: str, block: nn.Module, positional: Any, output: Any) -> None:
        with self.paused():
            before, result, pairs = self._open.pop(name, None), main_output(output), None
            if before is not None and result is not None and before[0] == result.shape:
                pairs = torch.stack([before[1], self.labels_or_zeros(result)]).flatten(1)
            self.passages.setdefault(name, []).append(pairs)

    def fix_outputs(self, model: object, positional: object, outputs: object) -> None:
        with self.paused():
            for each in float_tensors(outputs):
                self.fix(self.labels.of(each), _OUTPUT)


class _Products(Watcher):
    """Gives each product's inputs and outputs the labels of its weight."""

    def __init__(self, tensors: Mapping[str, Tensor], trace: Trace) -> None:
        super().__init__(tensors)
        self._names = {id(each): name for name, each in tensors.items()}
        self._trace, self._labels = trace, trace.labels
        self._reused: set[str] = set()

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if func in (torch.chunk, Tensor.chunk) and len({each.shape for each in result}) == 1:
            with self._trace.paused():  # the chunks must stay equally long
                found = [self._trace.labels_or_zeros(each) for each in result]
                for other in found[1:]:
                    self._labels.join(found[0], other)
        return result

    def at_product(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        with self._trace.paused():
            result = compute()
            self._trace.activation_bytes += result.nbytes
            if result.numel():
                self._label(product, result)
        return result

    def _label(self, product: Product, result: Tensor) -> None:
        trace, labels, layout = self._trace, self._labels, product.layout
        name, axis, shape = product.name, product.channel_axis, product.weight.shape
        bias = product.arguments.get("bias")
        read = labels.along(trace.labels_or_zeros(product.inputs), axis)
        if product.is_depthwise:
            own = labels.at((name, 0), shape[0])
            written = own.repeat_interleave(result.shape[axis] // len(own))
            self._meet(own, read.repeat_interleave(len(own) // len(read)))
            trace.book(own)
        else:
            inputs, written = (self._channels(product, side) for side in (0, 1))
            self._meet(inputs, read)
            trace.book(inputs, written)
            self._note(Layer(name, layout, self._names.get(id(bias))), has_bias=bias is not None)
        if (offsets := labels.of(bias)) is not None and offsets.shape == written.shape:
            labels.join(written, offsets)
        if len(written) > 1:  # a single output, like a spatial gate, would tie all that it scales
            labels.give(result, written.view(-1, *[1] * (-axis - 1)))

    def _channels(self, product: Product, side: int) -> Tensor:
        """A label for each input (0) or output (1). All groups keep the same positions."""
        axis, groups = abs(product.layout.input_axis - side), product.layout.groups
        own = self._labels.at((product.name, axis), product.weight.shape[axis])
        if axis == 1:
            return own.repeat(groups)
        self._labels.join_rows(own.view(groups, -1).T)
        return own

    def _meet(self, own: Tensor, read: Tensor) -> None:
        self._labels.join(own, read)
        self._trace.fix(own[read <= 0], "it must match an input, or a tensor that is not cut")

    def _note(self, call: Layer, has_bias: bool) -> None:
        layer = self._trace.layers.setdefault(call.name, call)
        if layer is not call:
            layer.running_mean = None
            self._reused.add(layer.name)
        if (layer.layout, layer.bias) != (call.layout, call.bias) or has_bias != bool(call.bias):
            layer.is_fittable = False

    def at_batch_norm(self, branch: Branch) -> None:
        if (
            layer := self._trace.layers.get(branch.product.name)
        ) and layer.name not in self._reused:
            layer.running_mean = self._names.get(id(branch.running_mean))


def trace(model: nn.Module, run: Callable[[], list[Tensor]], blocks: Iterable[str]) -> Trace:
    """`run` calls `model` and returns the tensors that must be preserved."""
    tensors = named_tensors(model)
    found = Trace(Labels(tensors))
    with ExitStack() as stack:
        for name in blocks:
            block = model.get_submodule(name)
            enter = partial(found.enter_block, name)
            stack.enter_context(block.register_forward_pre_hook(enter, with_kwargs=True))
            stack.enter_context(block.register_forward_hook(partial(found.leave_block, name)))
        stack.enter_context(model.register_forward_hook(found.fix_outputs))
        with unfused(), found, _Products(tensors, found):
            outputs = run()
    found.fix_outputs(model, (), outputs)
    for name, _ in found.labels.followers:  # as an embedding that is tied to the last layer
        if name in found.layers:
            found.layers[name].is_fittable = False
    return found
