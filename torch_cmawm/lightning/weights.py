"""Takes the weights that a validation scores, while it scores them."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.swaps import Sampler, Samples, Swaps

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

State = dict[str, object]
_SHARDED = ("FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy")
_REMEDY = "swap once, in on_validation_start, and back in on_validation_end"


class _Used(NamedTuple):
    """The weights with which one loader was evaluated."""

    state: State
    samples: Samples


class ScoredWeights:
    """For one validation. Averaged weights are swapped in for it, and out again before its score
    is known: by hooks, or inside `validation_step`. So the first step of each loader is watched."""

    def __init__(
        self, trainer: Trainer, module: LightningModule, warn: Callable[[str], None]
    ) -> None:
        self._trainer, self._module, self._warn = trainer, module, warn
        is_sharded = internals.is_a(trainer.strategy, *_SHARDED)
        self._sampler = Sampler(nn.Module() if is_sharded else module)
        self._before = self._sampler.read()
        self._at_entry: dict[int, _Used] = {}  # by loader, as its first step began
        self._used: dict[int, _Used] = {}
        self._steps = Counter[int]()
        self._at_the_end: Swaps | None = None
        self._undo = ExitStack()

    def before_batch(self, loader: int) -> None:
        self.stop_watching()
        self._steps[loader] += 1
        has_swapped = self._used.get(loader) is not self._at_entry.get(loader)
        if self._steps[loader] <= 1 + has_swapped:
            strategy = self._trainer.strategy
            watched = partial(self._step, strategy.validation_step, loader)
            self._undo.enter_context(internals.shadowed(strategy, "validation_step", watched))

    def _step(self, step: Callable[..., object], loader: int, *arguments: object) -> object:
        self.stop_watching()
        swaps = Swaps(self._sampler)
        if loader not in self._at_entry:
            self._at_entry[loader] = self._copy_of(swaps.first)
        with swaps.watching():
            output = step(*arguments)
        entry, swapped = self._at_entry[loader], swaps.swapped_in()
        if swaps.is_blind:
            self._warn(
                "a debugger and a profiler are both at work, so weights that validation_step "
                f"swaps in and out cannot be seen or kept; if it does that, {_REMEDY}"
            )
        if loader not in self._used:
            self._used[loader] = _with(entry, swapped)
        elif any(
            sample not in (entry.samples[name], self._used[loader].samples[name])
            for name, (sample, _) in swapped.items()
            if isinstance(self._sampler.tensors[name], nn.Parameter)
        ):
            self._used[loader] = entry  # each batch adapts the weights, and starts from these
            return output
        if swapped and swaps.ran_with_both and self._steps[loader] == 1:
            self._warn(
                "validation_step runs the model with two sets of weights; those that it swaps in "
                "are kept with the trial, so monitor their score"
            )
        return output

    def _copy_of(self, samples: Samples) -> _Used:
        for used in self._at_entry.values():
            if self._parameters(used.samples) == self._parameters(samples):
                return used
        return _Used(on_host(self._trainer.strategy.lightning_module_state_dict()), samples)

    def _parameters(self, samples: Samples) -> Samples:
        tensors = self._sampler.tensors
        return {n: each for n, each in samples.items() if isinstance(tensors.get(n), nn.Parameter)}

    def before_epoch_end(self) -> None:
        """A model may score itself in `on_validation_epoch_end`, as by generating samples."""
        self.stop_watching()
        self._at_the_end = Swaps(self._sampler)
        self._undo.enter_context(self._at_the_end.watching())

    def stop_watching(self) -> None:
        self._undo.close()

    def finished(self, monitor: str) -> State:
        """At the end of the validation."""
        self.stop_watching()
        now = self._sampler.read()
        used = self._scored(monitor, list(self._used.values()) or [self._copy_of(now)])
        state = copy.copy(used.state)
        if now and self._parameters(now) == self._parameters(used.samples):
            # Nothing was swapped back. A buffer may have been set since: a threshold, say.
            latest, weights = self._module.state_dict(), self._parameters(now).keys() & state.keys()
            state.update(on_host({n: item for n, item in latest.items() if n not in weights}))
        # Where the weights were exchanged with a copy in the model, the copy gets them too. Then
        # they are also what is scored if the kept model is validated, and exchanges them again.
        trained = {n for n, tensor in self._sampler.tensors.items() if tensor.requires_grad}
        moved = {n for n in used.samples if used.samples[n] != self._before.get(n)} & state.keys()
        homes = {self._before.get(name): name for name in moved & trained}
        for name in moved - trained:
            if (home := homes.get(used.samples[name])) is not None:
                state[name] = state[home]
        return state

    def _scored(self, monitor: str, by_loader: list[_Used]) -> _Used:
        late = self._at_the_end.swapped_in(counts_lasting=False) if self._at_the_end else {}
        first = self._parameters(by_loader[0].samples)
        others = [used for used in by_loader if self._parameters(used.samples) != first]
        if not late and not others:
            return by_loader[0]
        hook, loader = internals.origin_of(self._trainer, monitor)
        if hook and hook != "on_validation_epoch_end":
            return self._used.get(loader or 0, by_loader[0])
        self._warn(
            f"a validation uses two sets of weights, and it is unclear which gave {monitor}; those "
            f"that it swaps in are kept with the trial. Log the metric in its step, or {_REMEDY}"
        )
        is_swapped = first != self._parameters(self._before)
        return _with(by_loader[0], late) if late or is_swapped else others[0]


def _with(used: _Used, swapped: Mapping[str, tuple[bytes, Tensor]]) -> _Used:
    if not swapped:
        return used
    state = copy.copy(used.state)
    state.update({name: tensor for name, (_, tensor) in swapped.items() if name in state})
    return _Used(state, used.samples | {name: sample for name, (sample, _) in swapped.items()})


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
