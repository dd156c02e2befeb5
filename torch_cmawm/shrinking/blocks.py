"""Repeated blocks: which modules may be such, and how one is taken out of its model.

`load_shrunk` sees only which keys of a `state_dict` are missing, so those must tell the whole
story. Interchangeable blocks at the end of a list move up, and the list gets shorter. Any other
block leaves a gap in the keys of a `Sequential`, or else an `nn.Identity`.
"""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

_LISTS = (nn.Sequential, nn.ModuleList)
_POSITION = re.compile(r"(^|_)(idx|index|id|layer_num(ber)?)$")
_DEPTH = re.compile(r"^_?(n|num|number_of)_?(hidden_)?(layer|block)s?$|^depth$")


def main_input(positional: Sequence[Any], named: Mapping[str, Any]) -> Tensor | None:
    return next((each for each in (*positional, *named.values()) if isinstance(each, Tensor)), None)


def main_output(output: Any) -> Tensor | None:
    first = output[0] if isinstance(output, tuple | list) and output else output
    return first if isinstance(first, Tensor) else None


def bypass(block: nn.Module, positional: Any, named: Any, output: Any) -> Any:
    """A forward hook that makes a block return its input."""
    given = main_input(positional, named)
    return type(output)([given, *output[1:]]) if isinstance(output, tuple | list) else given


def is_inside(name: str, block: str) -> bool:
    return name.startswith(f"{block}.")


def repeated_modules(model: nn.Module) -> list[str]:
    """Modules made of layers, whose class recurs in lists or among their siblings."""
    owners = Counter(id(each) for _, each in model.named_parameters(remove_duplicate=False))
    kinds, found = Counter(type(each) for each in model.modules()), []
    for prefix, parent in model.named_modules():
        siblings = Counter(type(each) for each in parent.children())
        for name, child in parent.named_children():
            is_repeated = (kinds if isinstance(parent, _LISTS) else siblings)[type(child)] > 1
            weights = list(child.parameters())
            own = Counter(id(each) for _, each in child.named_parameters(remove_duplicate=False))
            is_apart = all(owners[key] == count for key, count in own.items())
            is_layered = any(child.children()) and any(each.dim() > 1 for each in weights)
            if is_repeated and is_layered and is_apart and not isinstance(child, nn.ModuleList):
                found.append(f"{prefix}.{name}".removeprefix("."))
    return found


def _description(block: nn.Module) -> list[Any]:
    """All that a `state_dict` would not carry from one block to another."""
    saved = block.state_dict(keep_vars=True)
    found: list[Any] = [(name, getattr(each, "shape", None)) for name, each in saved.items()]
    found += [each.tolist() for name, each in block.named_buffers() if name not in saved]
    for layer in block.modules():
        found.append(type(layer))
        for name, value in vars(layer).items():
            if _POSITION.search(name) or "drop" in name or name == "training":
                continue
            if isinstance(value, Tensor):
                found.append(value.tolist())
            elif isinstance(value, int | float | str | tuple | list | None):
                found.append((name, repr(value)))
            elif callable(value):
                found.append(getattr(value, "__qualname__", None))
    return found


def _interchangeable_tail(parent: nn.Module) -> list[str]:
    names = [name for name, _ in parent.named_children()]
    if not isinstance(parent, _LISTS) or names != [str(index) for index in range(len(parent))]:
        return []
    start, last = len(parent) - 1, _description(parent[-1])
    while start and _description(parent[start - 1]) == last:
        start -= 1
    return names[start:]


def drop_blocks(model: nn.Module, blocks: Collection[str]) -> None:
    parents = {name.rpartition(".")[0] for name in blocks}
    for path, parent in [(path, model.get_submodule(path)) for path in sorted(parents)]:
        gone = {name.rpartition(".")[2] for name in blocks if name.rpartition(".")[0] == path}
        tail = _interchangeable_tail(parent)
        before = len(list(parent.children()))
        kept = [getattr(parent, name) for name in tail if name not in gone]
        positions = [_positions(getattr(parent, name)) for name in tail]
        for name, block, own in zip(tail, kept, positions, strict=False):
            setattr(parent, name, block)
            for (layer, attribute), value in own.items():  # a cache is indexed by `layer_idx`
                setattr(block.get_submodule(layer), attribute, value)
        for name in [*tail[len(kept) :], *sorted(gone - set(tail))]:
            if name in tail or isinstance(parent, nn.Sequential):
                delattr(parent, name)
            else:
                setattr(parent, name, nn.Identity().train(parent.training))
        if len(kept) < len(tail):
            _update_depth(model, path, before, before - len(tail) + len(kept))


def _positions(block: nn.Module) -> dict[tuple[str, str], Any]:
    return {
        (path, name): value
        for path, layer in block.named_modules()
        for name, value in vars(layer).items()
        if _POSITION.search(name) or ("drop" in name and isinstance(value, float))
    }


def _update_depth(model: nn.Module, path: str, before: int, after: int) -> None:
    """In the module that holds the list, and in a Hugging Face config that describes it alone."""
    holder = model.get_submodule(path.rpartition(".")[0])
    for name, value in vars(holder).items():
        if _DEPTH.search(name) and value == before:
            setattr(holder, name, after)
    config: Any = getattr(holder, "config", None)
    users = [each for each in model.modules() if getattr(each, "config", None) is config]
    lists = [each for user in users for each in user.children() if isinstance(each, nn.ModuleList)]
    if getattr(config, "num_hidden_layers", None) == before and len(lists) == 1:
        config.num_hidden_layers = after
        if isinstance(vars(config).get("layer_types"), list):
            config.layer_types = config.layer_types[:after]
