"""One sample out of a batch of any type, along an axis that is found by experiment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pack_sequence, unpack_sequence

from torch_cmawm.measuring.copying import copied, tensors_in, walk
from torch_cmawm.randomness import random_state_restored

Call = Callable[[Any], object]  # runs the model on a batch, and returns its outputs

_NOISE = 1e-5  # relative to the largest output: a smaller change is rounding


@dataclass(frozen=True)
class Sample:
    """Inputs on which the model runs.

    Attributes:
        inputs: One sample, unless the model cannot run on so few.
        size: How many samples they hold.
        doubt: What had to be assumed, if the size could not be proved.
        axis: That of the batch along which they were cut out, if they were.
    """

    inputs: Any
    size: int = 1
    doubt: str | None = None
    axis: int | None = None


def error_of(call: Call, inputs: Any) -> Exception | None:
    """Why the model does not run on a copy of these inputs, if it does not."""
    try:
        call(copied(inputs))
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return error
    return None


def one_sample(call: Call, batch: Any, size: int | None = None, like: Any = None) -> Sample:
    """The first sample of `batch`.

    The samples lie along an axis of the first tensor whose entries do not affect each other's
    outputs. Time is no such axis in a recurrent or attention layer, but in a position-wise one it
    is. So what else is known decides between such axes.

    Args:
        call: Runs the model.
        batch: Tensors in any containers or objects.
        size: How many samples the batch is said to hold.
        like: The inputs for one sample, from another source and perhaps of another length.
    """
    packed = [each for each in walk(batch) if isinstance(each, PackedSequence)]
    if packed:
        return _cut(call, batch, 0, int(packed[0].batch_sizes[0]))
    lead, known = _lead(batch), _lead(like)
    if lead is None:
        return Sample(batch, size or 1, None if size else "it holds no tensor, so it counts as one")
    if size == 1 or (known is not None and known.squeeze().shape == lead.squeeze().shape):
        return Sample(batch)
    axes = list(range(lead.dim()))
    if known is not None and known.dim() == lead.dim():
        hinted = [axis for axis in axes if known.shape[axis] == 1]
    else:
        hinted = [axis for axis in axes if lead.shape[axis] == size]
    if size and len(hinted) == 1:
        return _cut(call, batch, hinted[0], size)
    if len(lead) == 1:
        return Sample(batch)

    single = [axis for axis in axes if lead.shape[axis] == 1]
    separate = [a for a in axes if a not in single and _are_separate(call, batch, lead, a)]
    possible = sorted(separate + single)
    doubt = None
    if agreed := [axis for axis in possible if axis in hinted]:
        axis = agreed[0]
    elif len(possible) == 1 and (separate or _outputs(call, batch)):
        axis = possible[0]
    elif lead.dim() == 1 and not size:
        return Sample(batch)
    else:
        axis = (hinted or possible or axes)[0]
        if known is None or axis not in hinted:
            doubt = f"axis {axis} of the shape {tuple(lead.shape)} is taken to hold the samples"
    sample = _cut(call, batch, axis, lead.shape[axis])
    if sample.size > 1 and axis not in separate and not (size and axis in hinted):
        return Sample(batch)  # the model neither runs on one entry, nor keeps the entries apart
    return Sample(sample.inputs, sample.size, doubt, sample.axis)


def _lead(batch: Any) -> Tensor | None:
    return next((each for each in tensors_in(batch) if each.dim() and each.numel()), None)


def count_samples(batch: Any, axis: int) -> int:
    for part in walk(batch):
        if isinstance(part, PackedSequence):
            return int(part.batch_sizes[0])
    lead = _lead(batch)
    return 1 if lead is None else lead.shape[axis]


def part_of(batch: Any, axis: int, start: int, stop: int) -> Any:
    """A copy with some of the samples, from each part that has an entry for each sample."""
    size, parts = count_samples(batch, axis), dict[int, object]()
    for part in walk(batch, lambda thing: isinstance(thing, PackedSequence)):
        if isinstance(part, PackedSequence):
            is_sorted = part.sorted_indices is None
            parts[id(part)] = pack_sequence(unpack_sequence(part)[start:stop], is_sorted)
        elif isinstance(part, Tensor) and size in part.shape and part.layout == torch.strided:
            own = axis if part.shape[axis : axis + 1] == (size,) else part.shape.index(size)
            parts[id(part)] = part.detach().narrow(own, start, min(stop, size) - start).clone()
        elif isinstance(part, list | tuple) and len(part) == size and _are_plain_values(part):
            parts[id(part)] = part[start:stop]
    return copied(batch, replacing=parts)


def _cut(call: Call, batch: Any, axis: int, size: int) -> Sample:
    """If the model does not run on the first sample alone, the batch stays whole."""
    first = part_of(batch, axis, 0, 1)
    is_cut = count_samples(first, axis) == 1 and error_of(call, first) is None
    return Sample(first, axis=axis) if is_cut else Sample(batch, size)


def _are_plain_values(items: list[Any] | tuple[Any, ...]) -> bool:
    return all(isinstance(item, str | int | float) for item in items)


def _outputs(call: Call, batch: Any) -> list[Tensor]:
    with random_state_restored():  # so that a model that samples draws the same each time
        found = tensors_in(call(copied(batch)))
    return [each for each in found if each.numel() > 1 and each.layout == torch.strided]


def _are_separate(call: Call, batch: Any, lead: Tensor, axis: int) -> bool:
    """Whether the first entry along `axis`, and the others, affect different outputs."""
    if lead.layout != torch.strided:
        return False
    with random_state_restored():
        other = lead + 1 + torch.rand_like(lead) if lead.is_floating_point() else lead == 0
    is_first = torch.arange(lead.shape[axis], device=lead.device) == 0
    is_first = is_first.view(-1, *[1] * (lead.dim() - axis - 1))
    try:
        before = _outputs(call, batch)
        changes = []
        for chosen in (is_first, ~is_first):
            changed = torch.where(chosen, other.to(lead.dtype), lead)
            after = _outputs(call, copied(batch, replacing={id(lead): changed}))
            changes.append(torch.cat([_moved(*pair) for pair in zip(before, after, strict=True)]))
    except torch.OutOfMemoryError:
        raise
    except Exception:  # the changed values are no valid input, which proves nothing
        return False
    by_first, by_others = changes
    return bool(by_first.any() and by_others.any() and not (by_first & by_others).any())


def _moved(before: Tensor, after: Tensor) -> Tensor:
    if not before.is_floating_point():
        return (before != after).flatten()
    return ((before - after).abs() > _NOISE * before.nan_to_num(0, 0, 0).abs().max()).flatten()
