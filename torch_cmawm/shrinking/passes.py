"""A forward pass as the user defines it, and the distance between the outputs of two."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_cmawm.measuring.copying import copied, tensors_in

Forward = Callable[[Any, Any], Any]


def named_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The parameters and buffers that a `state_dict` holds, each under its first name."""
    saved = {id(each) for each in model.state_dict(keep_vars=True).values()}
    buffers = {name: each for name, each in model.named_buffers() if id(each) in saved}
    return {**dict(model.named_parameters()), **buffers}


def float_tensors(output: object) -> list[Tensor]:
    """The tensors of an output, in any lists, tuples and dicts. A loss or a cache is left out."""
    if isinstance(output, Tensor):
        return [output] if output.is_floating_point() and output.dim() else []
    if isinstance(output, Mapping):
        output = [each for name, each in output.items() if name not in _BY_PRODUCTS]
    elif hasattr(output, "__dataclass_fields__"):
        output = list(vars(output).values())
    if isinstance(output, list | tuple):
        return [tensor for each in output for tensor in float_tensors(each)]
    return []


_BY_PRODUCTS = ("past_key_values", "hidden_states", "attentions", "encoder_last_hidden_state")


def _default_forward(model: nn.Module, batch: Any) -> Any:
    if isinstance(batch, list | tuple) and not isinstance(batch, PackedSequence):
        batch = batch[0]
    return model(**batch) if isinstance(batch, Mapping) else model(batch)


@dataclass(frozen=True)
class Pass:
    """Runs any candidate on a copy of a batch, on the model's device."""

    forward: Forward | None
    device: torch.device

    def prepared(self, model: nn.Module, batch: Any) -> Callable[[], Any]:
        moved = {id(each): each.detach().to(self.device, copy=True) for each in tensors_in(batch)}
        for part in (batch, *(batch if isinstance(batch, list | tuple) else ())):
            if isinstance(part, PackedSequence):  # whose sizes must stay on the CPU
                moved[id(part.batch_sizes)] = part.batch_sizes
        own, forward = copied(batch, replacing=moved), self.forward or _default_forward
        return lambda: forward(model, own)

    def __call__(self, model: nn.Module, batch: Any) -> list[Tensor]:
        return float_tensors(self.prepared(model, batch)())


def distance(pairs: Iterable[tuple[Tensor, Tensor]]) -> float:
    """The squared error of each second tensor, as a share of the first ones' squared norm."""
    error = norm = 0.0
    for wanted, got in pairs:
        if wanted.shape != got.shape:
            raise ValueError(f"an output has shape {tuple(got.shape)}, not {tuple(wanted.shape)}")
        wanted = wanted.to(torch.promote_types(wanted.dtype, torch.float32))
        error += float((got - wanted).square_().sum())
        norm += float(wanted.square().sum())
    return error / norm if norm else error
