"""What can be cut in a model, and what its candidates cost."""

import warnings
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from torch_cmawm import arguments
from torch_cmawm.measuring.flops import count_flops
from torch_cmawm.measuring.isolation import stand_in_for
from torch_cmawm.measuring.latency import latency_ms
from torch_cmawm.measuring.parameters import count_parameters
from torch_cmawm.measuring.samples import Sample, one_sample, part_of
from torch_cmawm.shrinking.blocks import repeated_modules
from torch_cmawm.shrinking.costs import Cost, Counts, full_counts, parameter_terms
from torch_cmawm.shrinking.cutting import Selection, cut, with_tensors
from torch_cmawm.shrinking.passes import Forward, Pass, named_tensors
from torch_cmawm.shrinking.proofs import Prover
from torch_cmawm.shrinking.structure import structure_of
from torch_cmawm.shrinking.ties import refuse_if_tied
from torch_cmawm.shrinking.tracing import trace

_PROOF_SAMPLES = 2
_REASONS_SHOWN = 8


class Anatomy:
    """What can be cut in a model and what that saves. It takes a few passes over two samples.

    Attributes:
        template: A copy of the model that never runs. Every candidate is cut from it.
        original: A frozen copy in eval mode, for the passes.
    """

    def __init__(self, model: nn.Module, batch: Any, forward: Forward | None) -> None:
        _check(model, forward)
        self.run = Pass(forward, next(model.parameters()).device)
        modes = {name: layer.training for name, layer in model.named_modules()}
        with stand_in_for(model) as self.template:
            for name, layer in self.template.named_modules():
                layer.training = modes[name]
            self.original = self.runner(self.template)
            self.sample = self._find_sample(batch)
            refuse_if_tied(model, self.original, partial(self.run, self.original, batch))
            traced = self.runner(self.template)
            found = trace(
                traced, partial(self.run, traced, self.sample.inputs), repeated_modules(traced)
            )
            if (axis := self.sample.axis) is not None:
                batch = part_of(batch, axis, 0, _PROOF_SAMPLES)
            prover = Prover(self.runner(self.template), self.run, batch)
            self.structure = prover.proved(structure_of(traced, found))
        if not self.structure.sets and not self.structure.blocks:
            reasons = list(self.structure.left_whole.items())[:_REASONS_SHOWN]
            listed = "".join(f"\n  {name}: {why}" for name, why in reasons)
            none = " it runs no linear layer or convolution on weights of its own"
            raise ValueError(f"nothing in the model can be cut:{listed or none}")
        self.activation_bytes = max(found.activation_bytes, 1)
        self.full = full_counts(self.structure)
        self.flops = Cost(self.structure.flops, self.structure)
        self.parameters = Cost(parameter_terms(self.template, self.structure), self.structure)

    @staticmethod
    def runner(model: nn.Module) -> nn.Module:
        """A frozen copy in eval mode. It shares the weights, but not what a pass leaves behind."""
        values = {name: each.detach() for name, each in named_tensors(model).items()}
        return with_tensors(model, values, Selection({})).model.eval().requires_grad_(False)

    def _find_sample(self, batch: Any) -> Sample:
        try:
            outputs = self.run(self.original, batch)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            raise ValueError(
                f"the model does not run on the first batch ({error!r}). By default a dict is "
                "passed as keywords, and of a tuple or list the first item; for anything else, "
                "give forward=lambda model, batch: ..."
            ) from error
        if not outputs:
            raise TypeError(
                "the model returns no floating-point tensor with an axis; give a forward that "
                "returns the tensor to preserve"
            )
        if not all(each.isfinite().all() for each in outputs):
            raise ValueError("the model's outputs are not finite on the first batch")
        if not all(map(torch.allclose, outputs, self.run(self.original, batch))):
            text = "the model's outputs vary from pass to pass in eval mode, so distances are noisy"
            warnings.warn(text, stacklevel=4)
        return one_sample(partial(self.run, self.original), batch)

    def measured(self, model: nn.Module) -> dict[str, float]:
        """The parameters, and the FLOPs of the first sample, of a model in eval mode."""
        count = count_flops(self.run.prepared(model, self.sample.inputs))
        count.warn_if_incomplete()
        return {"parameters": count_parameters(model), "flops": count.total / self.sample.size}

    def latency_ms(self, model: nn.Module) -> float:
        prepare = partial(self.run.prepared, model, self.sample.inputs)
        return latency_ms(prepare, self.run.device) / self.sample.size

    def skeleton(self, counts: Counts) -> nn.Module:
        """A candidate with its first units and no refit, which is enough to time it."""
        sets = self.structure.sets
        kept = {each: torch.arange(count) for each, count in zip(sets, counts, strict=False)}
        return cut(self.template, Selection(kept, self.dropped(counts))).model.eval()

    def dropped(self, counts: Counts) -> list[str]:
        stays = counts[len(self.structure.sets) :]
        return [name for name, kept in zip(self.structure.blocks, stays, strict=True) if not kept]


def _check(model: object, forward: object) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {model!r}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("a TorchScript model cannot be resized; shrink the module it was made from")
    if forward is not None:
        arguments.function("forward", forward)
    if not (weights := list(model.parameters())):
        raise ValueError("the model has no parameters, so nothing in it can be cut")
    if any(is_lazy(each) or each.is_meta for each in weights):
        raise ValueError("the model has lazy or meta parameters; shrink a trained one")
