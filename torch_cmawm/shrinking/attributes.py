"""Brings the numbers that modules keep, such as `out_features` and `num_heads`, in line with
their resized tensors.

It goes by names and shapes alone, because `load_shrunk` has nothing else. Where that is wrong for
a module, the proof of its units fails, and they are left whole.
"""

import inspect
import re
from collections.abc import Iterator, Mapping
from fractions import Fraction

import torch
from torch import Tensor, nn

OldShapes = Mapping[int, torch.Size]  # by the `id` of each resized tensor
Change = tuple[int, int]  # a size before and after

_HEAD_SIZE = re.compile(
    r"(?<!all_)head_?(dim|size|width|ch)|(dim|size|d|channels)_?(per_)?head|d_k"
)
_HEAD_COUNT = re.compile(r"head|^n_?kv$|^n?h$")
_QUERIES_PER_KEY = re.compile(r"key_value_groups|kv_groups|n_rep|per_kv")
_WIDTH = re.compile(
    r"dim|size|chan|chs?$|feat|width|hid|emb|unit|plane|inner|split|flat|^d_|^c\d?$"
)
_NO_WIDTH = re.compile(r"kernel|patch|window|batch|im(a?ge?)|vocab|seq|block|pool|grid|chunk|max")
_NORM_SIZES = ("num_features", "num_channels", "num_parameters")


def update_attributes(model: nn.Module, old: OldShapes) -> None:
    for module in model.modules():
        if any(id(each) in old for each in _own_tensors(module)) and _update_layer(module, old):
            continue
        if any(id(each) in old for layer in _near(module) for each in _own_tensors(layer)):
            _update_holder(module, old)


def _own_tensors(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(recurse=False), *module.buffers(recurse=False)]


def _update_layer(layer: nn.Module, old: OldShapes) -> bool:
    """Returns whether it is one of the basic layers, which all name their sizes alike."""
    own = vars(layer)
    weight = getattr(layer, "weight", None)
    first = weight if isinstance(weight, Tensor) else _own_tensors(layer)[0]
    shape, before = first.shape, old.get(id(first), first.shape)
    if any(layer.children()):
        return False
    if {"in_channels", "out_channels", "groups"} <= own.keys() and len(shape) > 2:
        if 1 < own["groups"] == own["in_channels"]:
            own["groups"] = own["groups"] * shape[0] // before[0]
        sizes = shape[0], shape[1] * own["groups"]
        own["out_channels"], own["in_channels"] = sizes[::-1] if own.get("transposed") else sizes
    elif isinstance(layer, nn.Linear):
        own["out_features"], own["in_features"] = shape
    elif "nf" in own and len(shape) == 2:  # the `Conv1D` of GPT-2
        own["nx"], own["nf"] = shape
    elif "embedding_dim" in own:
        own["embedding_dim"] = shape[-1]
    elif isinstance(own.get("normalized_shape"), tuple):
        own["normalized_shape"] = tuple(shape)
    elif names := own.keys() & _NORM_SIZES:
        if own.get("num_groups") == before[0]:
            own["num_groups"] = shape[0]
        own.update(dict.fromkeys(names, shape[0]))
    else:
        return False
    return True


def _near(module: nn.Module) -> Iterator[nn.Module]:
    """The module and the layers that its own `forward` is about: its children, and those in a
    `Sequential` or in a wrapper of one layer."""
    yield module
    for child in module.children():
        if isinstance(child, nn.Sequential):
            yield from _near(child)
        elif sum(each.dim() > 1 for each in child.parameters()) <= 1:
            yield from child.modules()


def _sides(layer: nn.Module, old: OldShapes) -> tuple[Change, Change] | None:
    """Of a projection, its inputs and its outputs."""
    weight = getattr(layer, "weight", None)
    if not isinstance(weight, Tensor) or weight.dim() < 2 or isinstance(layer, nn.Embedding):
        return None
    first, second, *_ = zip(old.get(id(weight), weight.shape), weight.shape, strict=True)
    return (first, second) if "nf" in vars(layer) else (second, first)


def _update_holder(module: nn.Module, old: OldShapes) -> None:
    layers = list(_near(module))
    changes: dict[int, set[int]] = {}
    for tensor in (each for layer in layers for each in _own_tensors(layer)):
        for before, after in zip(old.get(id(tensor), tensor.shape), tensor.shape, strict=True):
            changes.setdefault(before, set()).add(after)
    projections = [sides for layer in layers if (sides := _sides(layer, old))]
    heads, keys_stay = _share_of_heads(projections)
    for name, value in vars(module).items():
        if type(value) is not int or _HEAD_SIZE.search(name):
            continue
        if _QUERIES_PER_KEY.search(name):
            scaled = value * heads if keys_stay else Fraction(value)
        elif _HEAD_COUNT.search(name):
            scaled = value * heads
        elif _WIDTH.search(name) and not _NO_WIDTH.search(name):
            new = changes.get(value, set()) - {value}
            # While another tensor has the old size, a number that no method reads may mean that.
            is_meant = len(new) == 1 and (value not in changes[value] or _is_read(module, name))
            scaled = Fraction(new.pop() if is_meant else value)
        else:
            continue
        if scaled.denominator == 1:
            vars(module)[name] = int(scaled)
    _update_plain_norms(layers, old)


def _share_of_heads(projections: list[tuple[Change, Change]]) -> tuple[Fraction, bool]:
    """The queries come first. Also returns whether the next projection, the keys, is whole."""
    if not projections or len(set(queries := projections[0][1])) == 1:
        return Fraction(1), False
    readers = [inputs for inputs, _ in projections if len(set(inputs)) > 1]
    before, after = readers[0] if readers and readers[0] != projections[0][0] else queries
    return Fraction(after, before), len(projections) > 2 and len(set(projections[1][1])) == 1


def _update_plain_norms(layers: list[nn.Module], old: OldShapes) -> None:
    """A norm with no tensors takes its size from the projection that is declared before it."""
    before = after = 0
    for layer in layers:
        if sides := _sides(layer, old):
            before, after = sides[1]
        elif not _own_tensors(layer):
            own = vars(layer)
            own.update({name: after for name in _NORM_SIZES if own.get(name) == before})
            if own.get("normalized_shape") == (before,):
                own["normalized_shape"] = (after,)


def _is_read(module: nn.Module, name: str) -> bool:
    return any(
        name in inspect.unwrap(method).__code__.co_names
        for base in type(module).__mro__
        for title, method in vars(base).items()
        if inspect.isfunction(method) and title not in ("__init__", "extra_repr")
    )
