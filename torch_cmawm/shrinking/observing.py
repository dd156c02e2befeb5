"""What the original does on a batch: how much each row of each layer matters, and what it is."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_cmawm.shrinking.moments import Moments
from torch_cmawm.shrinking.passes import Pass, named_tensors
from torch_cmawm.shrinking.products import Product
from torch_cmawm.shrinking.tracing import Layer
from torch_cmawm.shrinking.watching import Branch, Watcher

Call = tuple[str, int]  # a layer, and how often it has run before in this pass

_MOST_ROWS = 4096  # of one call; a convolution has many more, and neighbours are much alike
_TEMPER = 0.5  # a row's weight is this power of its squared gradient, which is a noisy estimate
_SMALL_GAIN = 0.1  # of a BatchNorm's typical gain: a channel with less corrects no skip connection


@dataclass(frozen=True)
class Rows:
    """The `chosen` of a call's `total` rows, and how much each matters. Padding does not."""

    total: int
    chosen: Tensor
    weights: Tensor


@dataclass
class Target:
    """What a call should give. Where its output is added to a skip connection, it is the sum that
    should be right: `rows` then include the skip connection, times `skip_gain`."""

    rows: Tensor
    skip_gain: Tensor | None = None


class Counting(Watcher):
    """Numbers the calls of each layer, so that those of two models can be matched."""

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(tensors)
        self._calls = Counter[str]()

    def count(self, product: Product) -> Call:
        self._calls[product.name] += 1
        return product.name, self._calls[product.name] - 1


def count_rows(product: Product, result: Tensor) -> int:
    return result.numel() // result.shape[product.channel_axis]


class Sensitivity(Counting):
    """Sends a random direction back from the outputs. The squared gradients then estimate the
    diagonal of the Gauss-Newton matrix of the distance, at each layer's output.

    Attributes:
        rows: For each call that affects the outputs.
        squares: For each call, the sum of the squared gradient of each output: (groups, outputs).
    """

    def __init__(self, model: nn.Module, layers: Mapping[str, Layer], seed: int) -> None:
        super().__init__(named_tensors(model))
        self._model, self._layers = model, layers
        self._random = torch.Generator().manual_seed(seed)
        self._leaves: list[Tensor] = []
        self._has_gradients = True
        self.rows: dict[Call, Rows] = {}
        self.squares: dict[Call, Tensor] = {}
        self.output_norm = 0.0

    def measure(self, run: Pass, batch: Any) -> None:
        try:
            with torch.enable_grad():
                with self:
                    outputs = run(self._model, batch)
                probes = [torch.randn(each.shape, generator=self._random) for each in outputs]
                total = sum((o * p.to(o)).sum() for o, p in zip(outputs, probes, strict=True))
                torch.autograd.grad(total, self._leaves, allow_unused=True)  # type: ignore[arg-type]
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:  # the model has no backward pass, so relative errors count alike
            self._has_gradients = False
            self._calls.clear()
            with self:
                outputs = run(self._model, batch)
        self._leaves.clear()
        self.output_norm = sum(float(each.detach().float().square().sum()) for each in outputs)

    def at_product(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        call, result = self.count(product), compute()
        if product.name not in self._layers or not result.numel():
            return result
        if not self._has_gradients:
            size = result.float().norm().clamp(min=torch.finfo(torch.float32).eps)
            self._note(call, product, (1 / size).expand(result.shape))
            return result
        if not result.requires_grad:
            self._leaves.append(result.requires_grad_())
        result = result.clone()  # which the model may change in place
        if result.requires_grad:
            result.register_hook(lambda gradient: self._note(call, product, gradient))
        return result

    def _note(self, call: Call, product: Product, gradient: Tensor | None) -> None:
        if gradient is None:
            return
        squares = product.output_rows(gradient, None).square().nan_to_num_(0, 0)
        by_row = squares.sum((0, 2))
        chosen = by_row.nonzero()[:, 0]
        if len(chosen) > _MOST_ROWS:
            chosen = chosen[torch.randperm(len(chosen), generator=self._random)[:_MOST_ROWS]]
        if len(chosen):
            weights = by_row[chosen] ** _TEMPER
            self.rows[call] = Rows(len(by_row), chosen, weights / weights.mean())
            self.squares[call] = squares.sum(1)


class Recorder(Counting):
    """Adds each call's inputs to its layer's `moments`, if it has any, and keeps its target."""

    def __init__(
        self,
        model: nn.Module,
        rows: Mapping[Call, Rows],
        moments: Mapping[str, Moments],
        keeps_targets: bool,
    ) -> None:
        super().__init__(named_tensors(model))
        self._rows, self._moments, self._keeps_targets = rows, moments, keeps_targets
        self._call: Call = ("", 0)
        self.targets: dict[Call, Target] = {}

    def at_product(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        self._call, result = self.count(product), compute()
        rows = self._rows.get(self._call)
        if rows is not None and rows.total == count_rows(product, result):
            if product.name in self._moments:
                self._moments[product.name].add(product.input_rows(rows.chosen), rows.weights)
            if self._keeps_targets:
                self.targets[self._call] = Target(product.output_rows(result, rows.chosen))
        return result

    def at_sum(self, branch: Branch, skip: Tensor) -> None:
        if (target := self.targets.get(self._call)) is None:
            return
        groups, _, outputs = target.rows.shape
        gain = target.rows.new_ones(groups, 1, outputs)
        if branch.scale is not None:
            scale = branch.scale.detach().to(gain).view_as(gain)
            gain = (scale / (scale**2 + _SMALL_GAIN**2 * scale.square().mean())).nan_to_num(0)
        target.skip_gain = gain
        target.rows += gain * branch.product.output_rows(skip, self._rows[self._call].chosen)
