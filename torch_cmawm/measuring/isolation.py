"""Running a model without a trace on it, on the random streams or on `torch.compile`."""

import random
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader, Dataset

from torch_cmawm.measuring.copying import copied, walk
from torch_cmawm.randomness import random_state_restored

Model = TypeVar("Model", bound=nn.Module)


@contextmanager
def evaluating() -> Iterator[None]:
    """No gradients, no lasting draws, and compiled code runs eagerly, so that nothing compiles."""
    with (
        random_state_restored(),
        torch.compiler.set_stance("force_eager"),
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        yield


@contextmanager
def stand_in_for(model: Model, *surroundings: object) -> Iterator[Model]:
    """A copy of `model` in eval mode, which shares `surroundings` and the data sets with it.

    A closure in the copy, such as a compiled method or a hook, may still reach the original. So the
    original is in eval mode too, and all that it holds is put back afterwards.
    """

    def is_shared(thing: object) -> bool:
        is_data = isinstance(thing, DataLoader | Dataset) and not isinstance(thing, nn.Module)
        return is_data or any(thing is each for each in surroundings)

    with evaluating(), ExitStack() as stack:
        stack.enter_context(put_back(model, is_shared))
        twin = copied(model, is_shared)
        for layer in model.modules():
            stack.callback(setattr, layer, "training", layer.training)
            layer.training = False
        twin.eval()
        yield twin


@contextmanager
def put_back(root: object, skips: Callable[[object], bool]) -> Iterator[None]:
    """Afterwards, `root` and all that it holds are as they were."""
    with ExitStack() as stack:
        for part in walk(root, skips):
            for restore in () if skips(part) else _ways_back(part):
                stack.callback(restore)
        yield


def _ways_back(part: Any) -> Iterator[Callable[[], object]]:
    """What brings one object, without its parts, back to its present state."""
    if isinstance(part, Tensor):
        if is_lazy(part):
            yield partial(_make_lazy_again, part, type(part), part.data)
        elif type(part) in (Tensor, nn.Parameter) and _is_dense(part):
            yield partial(_refill_tensor, part, part.detach().clone())
        return
    if isinstance(part, torch.Generator):
        yield partial(part.set_state, part.get_state())
    elif isinstance(part, np.random.RandomState):
        yield partial(np.random.RandomState.set_state, part, part.get_state())
    elif isinstance(part, np.random.Generator):
        yield partial(setattr, part.bit_generator, "state", part.bit_generator.state)
    elif isinstance(part, random.Random) and not isinstance(part, random.SystemRandom):
        yield partial(part.setstate, part.getstate())
    elif isinstance(part, dict):
        yield partial(_refill_dict, part, dict(part))
    elif isinstance(part, list | deque | set):
        yield partial(_refill_collection, part, list(part))
    if isinstance(attributes := getattr(part, "__dict__", None), dict):
        yield partial(_refill_dict, attributes, dict(attributes))
    if isinstance(part, nn.Module):  # a lazy layer changes its class when it first runs
        yield partial(object.__setattr__, part, "__class__", type(part))


def _is_dense(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not (tensor.is_meta or tensor.is_nested)


def _make_lazy_again(tensor: Tensor, kind: type[Tensor], data: Tensor) -> None:
    tensor.data, tensor.__class__ = data, kind


def _refill_tensor(tensor: Tensor, saved: Tensor) -> None:
    if tensor.shape != saved.shape or tensor.dtype != saved.dtype:
        tensor.data = saved
    elif not tensor.equal(saved) and not (tensor.isnan() & saved.isnan() | (tensor == saved)).all():
        tensor.data.copy_(saved)


def _are_same(now: list[Any], saved: list[Any]) -> bool:
    return list(map(id, now)) == list(map(id, saved))


def _refill_dict(mapping: dict[Any, Any], saved: dict[Any, Any]) -> None:
    if not _are_same([*mapping, *dict(mapping).values()], [*saved, *saved.values()]):
        mapping.clear()
        for key, value in saved.items():
            mapping[key] = value


def _refill_collection(collection: list[Any] | deque[Any] | set[Any], saved: list[Any]) -> None:
    if not _are_same(list(collection), saved):
        collection.clear()
        (collection.update if isinstance(collection, set) else collection.extend)(saved)
