"""The weights that a validation scored: taking them from a model, and putting them into one."""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_cmawm.lightning.internals import COMPILED, is_a

State = dict[str, Any]


class ScoredWeights:
    """Watches the first batch of one validation.

    Averaged weights are swapped in for a validation, and out again before its score is known:
    by hooks, or inside `validation_step`. So they are copied while they are in use.
    """

    def __init__(self, trainer: Any, module: nn.Module) -> None:
        self._trainer, self._module = trainer, module
        self._state: State | None = None
        self._seen_in_step: set[bool] = set()  # whether layers ran with other weights
        self._hooks: list[Any] = []
        self._marks: dict[nn.Module, float] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {}  # a copy of the model must not take a copy of the Trainer along with our hook

    def before_batch(self) -> None:
        if self._state is not None or self._hooks:
            return
        is_sharded = is_a(
            self._trainer.strategy, "FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"
        )
        self._marks = {} if is_sharded else _marks(self._module)
        if not _is_compiled(self._module):
            self._hooks = [layer.register_forward_pre_hook(self._look) for layer in self._marks]

    def _look(self, layer: nn.Module, inputs: Any) -> None:
        if layer not in getattr(self, "_marks", ()) or torch.compiler.is_compiling():
            return
        is_swapped = _mark(layer) != self._marks[layer]
        if is_swapped and self._state is None:
            self._state = on_host(self._module.state_dict())
        if any(each.requires_grad for each in layer.parameters(recurse=False)):
            self._seen_in_step.add(is_swapped)

    def after_batch(self) -> None:
        self.stop_watching()
        if self._state is None:
            self._state = on_host(self._trainer.strategy.lightning_module_state_dict())
        if len(self._seen_in_step) > 1:
            self._seen_in_step = set()
            warnings.warn(
                "validation_step runs the model with two sets of weights; those that it swaps in "
                "are kept with the trial, so monitor their score",
                stacklevel=1,
            )

    def stop_watching(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def finished(self) -> State:
        """At the end of the validation."""
        self.after_batch()
        assert self._state is not None
        kept = {n: self._state.get(n) for n, _ in self._module.named_parameters()}
        now = self._module.state_dict() if self._marks else {}
        if all(_sample(now[n]).equal(_sample(old)) for n, old in kept.items() if n in now):
            # Nothing was swapped back. A buffer may have been set since: a threshold, say.
            self._state.update(on_host({n: item for n, item in now.items() if n not in kept}))
        return self._state


def _sample(weight: Any) -> Tensor:
    """A few of its elements, which are enough to tell it from its average."""
    if not isinstance(weight, Tensor) or is_lazy(weight) or weight.layout != torch.strided:
        return torch.zeros(0, dtype=torch.float64)
    flat = weight.detach().reshape(-1)
    return flat[:: len(flat) // 256 + 1].cpu().to(torch.complex128).real.nan_to_num()


def _mark(layer: nn.Module) -> float:
    return sum(float(_sample(each).sum()) for each in layer.parameters(recurse=False))


def _marks(module: nn.Module) -> dict[nn.Module, float]:
    own = {layer: list(layer.parameters(recurse=False)) for layer in module.modules()}
    return {
        layer: _mark(layer) for layer in own if own[layer] and not any(map(is_lazy, own[layer]))
    }


def _is_compiled(module: nn.Module) -> bool:
    """Then a hook would be refused, or cost a new compilation."""
    parts = (is_a(layer, "ScriptModule", "OptimizedModule") for layer in module.modules())
    return "validation_step" in vars(module) or any(parts)


def on_host(state: State) -> State:
    copied = copy.copy(state)  # with the version notes that load_state_dict reads
    for name, item in state.items():
        if not isinstance(item, Tensor):
            copied[name] = copy.deepcopy(item)
        elif is_lazy(item):  # a layer that has never run
            del copied[name]
        else:
            copied[name] = item.detach().to("cpu", copy=True)
    return copied


def fitted_to(model: nn.Module, saved: State) -> State | None:
    """`saved` under the model's own names; `None` if its layers are not those that were saved.

    Training may have compiled a part, or pruned one, which changes names and nothing else.
    """
    own = model.state_dict()
    names = {_plain(name): name for name in own}
    given = {_plain(name): item for name, item in saved.items()}
    for name in [name.removesuffix("_mask") for name in given.keys() - names.keys()]:
        if name in names and {f"{name}_orig", f"{name}_mask"} <= given.keys():
            given[name] = given.pop(f"{name}_orig") * given.pop(f"{name}_mask")
    unused = {name for name in names if is_lazy(own[names[name]])}
    if given.keys() - unused != names.keys() - unused:
        return None
    fitted = copy.copy(saved)
    fitted.clear()
    fitted.update({name: given.get(plain, own[name]) for plain, name in names.items()})
    return fitted


def load_into(model: nn.Module, state: State) -> None:
    weights = [state.get(name) for name, _ in model.named_parameters()]
    if weights and all(getattr(each, "dtype", None) == torch.float64 for each in weights):
        model.double()  # as precision="64-true" did
    for name, own in [*model.named_parameters(), *model.named_buffers()]:
        saved = state.get(name)
        if not isinstance(saved, Tensor) or is_lazy(saved):
            continue
        if is_lazy(own):
            own.materialize(saved.shape, dtype=saved.dtype)
        elif saved.dtype == torch.float64 or saved.shape != own.shape:  # it was cast, or resized
            own.data = torch.empty_like(saved)
    model.load_state_dict(state)


def _plain(name: str) -> str:
    return name.replace(f"{COMPILED}.", "")
