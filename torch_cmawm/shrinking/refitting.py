"""Refits a cut model to the original by least squares, in two stages.

The *draft* refits each layer that lost inputs from the original's moments, with no pass over the
data. The *refit* then runs the small model, and fits each layer in turn to map the inputs that it
now gets to the original's outputs, so that later layers make up for the errors of earlier ones.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor, nn

from torch_cmawm.shrinking.calibration import Calibration, Kept
from torch_cmawm.shrinking.cutting import Cut, Selection, cut
from torch_cmawm.shrinking.moments import Moments
from torch_cmawm.shrinking.observing import Call, Counting, Rows, Target, count_rows
from torch_cmawm.shrinking.passes import Pass, named_tensors
from torch_cmawm.shrinking.products import Product
from torch_cmawm.shrinking.tracing import Layer
from torch_cmawm.shrinking.watching import Branch

_CACHED_BYTES = 2**27  # of drafted layers, which neighbouring candidates share


class Drafter:
    def __init__(
        self, original: nn.Module, layers: Mapping[str, Layer], moments: Mapping[str, Moments]
    ) -> None:
        self._original, self._tensors = original, named_tensors(original)
        self._layers, self._moments = layers, moments
        self._cache: dict[tuple[str, bytes], dict[str, Tensor]] = {}

    def draft(self, selection: Selection, *, is_independent: bool) -> Cut:
        refitted = {}
        for name in self._moments:
            layer = self._layers[name]
            mask = selection.masks.get((name, layer.layout.input_axis))
            if mask is not None and layer.is_fittable and not selection.is_dropped(name):
                refitted.update(self._cached(layer, mask))
        return cut(self._original, selection, refitted, is_independent=is_independent)

    def _cached(self, layer: Layer, mask: Tensor) -> dict[str, Tensor]:
        key = layer.name, mask.numpy().tobytes()
        found = self._cache.pop(key, None) or self._solved(layer, mask)
        self._cache[key] = found
        size = sum(each.nbytes for values in self._cache.values() for each in values.values())
        while size > _CACHED_BYTES:  # the least recently used go first
            size -= sum(each.nbytes for each in self._cache.pop(next(iter(self._cache))).values())
        return found

    def _solved(self, layer: Layer, mask: Tensor) -> dict[str, Tensor]:
        weight, layout, moments = self._tensors[layer.name], layer.layout, self._moments[layer.name]
        kept = layout.within_group(mask, layout.input_axis).to(weight.device)
        kept = kept.repeat_interleave(math.prod(weight.shape[2:]))
        matrices, offset = moments.without(layout.matrices(weight).to(moments.scatter), kept)
        found = {layer.name: layout.weight(matrices, weight.shape[2:]).to(weight)}
        if name := layer.bias or layer.running_mean:
            old = self._tensors[name]
            found[name] = (old + offset if layer.bias else old - offset).to(old)
        return found


class _Fit:
    """One layer's regression. It gathers rows over all batches, and starts from the draft."""

    def __init__(self, layer: Layer, tensors: Mapping[str, Tensor], mean: Tensor | None) -> None:
        self.layer, self._tensors, self._original_mean = layer, tensors, mean
        self.moments, self._prior = Moments(layer.has_offset), tensors[layer.name].clone()

    def solve(self) -> None:
        layer, prior = self.layer, self.layer.layout.matrices(self._prior)
        matrices, offset = self.moments.fit(prior.to(self.moments.scatter))
        self._tensors[layer.name].copy_(layer.layout.weight(matrices, self._prior.shape[2:]))
        if layer.bias:
            self._tensors[layer.bias].copy_(offset)
        elif layer.running_mean and self._original_mean is not None:
            self._tensors[layer.running_mean].copy_(self._original_mean - offset)


class _Refitter(Counting):
    """Fits each layer as the pass reaches it, so that the next one sees the result."""

    def __init__(
        self,
        small: Cut,
        selection: Selection,
        fits: Mapping[str, _Fit],
        rows: Mapping[Call, Rows],
        targets: Mapping[Call, Target],
        solves: bool,
    ) -> None:
        super().__init__(small.tensors)
        self._selection, self._fits, self._solves = selection, fits, solves
        self._rows, self._targets = rows, targets
        self._waiting: tuple[Call, Tensor] | None = None  # for its skip connection

    def at_product(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        call, result, self._waiting = self.count(product), compute(), None
        if product.name not in self._fits or call not in self._targets:
            return result
        if self._rows[call].total != count_rows(product, result):  # as an expert's may not be
            return result
        inputs = product.input_rows(self._rows[call].chosen)
        if self._targets[call].skip_gain is not None:
            self._waiting = call, inputs
            return result
        self._learn(call, inputs, 0)
        return compute() if self._solves else result

    def at_sum(self, branch: Branch, skip: Tensor) -> None:
        if self._waiting is None:
            return
        (call, inputs), self._waiting = self._waiting, None
        gain = self._targets[call].skip_gain
        assert gain is not None
        gain = self._selection.outputs(self._fits[call[0]].layer, gain)
        self._learn(call, inputs, gain * branch.product.output_rows(skip, self._rows[call].chosen))
        if self._solves:
            branch.value.copy_(branch.compute())

    def _learn(self, call: Call, inputs: Tensor, skip: Tensor | int) -> None:
        fit = self._fits[call[0]]
        targets = self._selection.outputs(fit.layer, self._targets[call].rows) - skip
        fit.moments.add(inputs, self._rows[call].weights, targets)
        if self._solves:
            fit.solve()


def refit(
    small: Cut,
    selection: Selection,
    original: nn.Module,
    layers: Mapping[str, Layer],
    run: Pass,
    calibration: Calibration,
    batches: Sequence[Kept],
) -> None:
    """In place. Only one batch is in flight at a time, and the layers are solved after batches
    1, 2, 4 and so on, and after the last."""
    tensors, fits, is_affected = named_tensors(original), {}, False
    for name, layer in layers.items():
        is_dropped = selection.is_dropped(name)
        is_affected |= is_dropped or (name, layer.layout.input_axis) in selection.masks
        if is_affected and layer.is_fittable and not is_dropped and name in calibration.layers:
            statistic = layer.running_mean
            mean = selection.sliced(statistic, tensors[statistic]) if statistic else None
            fits[name] = _Fit(layer, small.tensors, mean)
    for number, kept in enumerate(batches, 1):
        solves = number.bit_count() == 1 or number == len(batches)
        with _Refitter(small, selection, fits, kept.rows, calibration.targets(kept), solves):
            run(small.model, kept.batch)
