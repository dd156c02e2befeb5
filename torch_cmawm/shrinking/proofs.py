"""The experiments that decide what may be cut. Nothing is offered on the trace's word alone."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torch_cmawm.randomness import random_state_restored
from torch_cmawm.shrinking.blocks import bypass
from torch_cmawm.shrinking.cutting import Cut, Selection, cut, with_tensors
from torch_cmawm.shrinking.passes import Pass, distance, named_tensors
from torch_cmawm.shrinking.products import Product
from torch_cmawm.shrinking.structure import Structure, UnitSet
from torch_cmawm.shrinking.watching import Watcher

_TOLERANCE = 1e-3  # of the outputs' norm; four roundings of a half-precision model, if that is more
_ROUNDINGS = 4
_KEPT_SHARE = 0.6  # which is no half, so that a wrong reshape is unlikely to fit
_LONGEST_ERROR = 160  # characters


class _Outputs(Watcher):
    """Keeps the first output of some layers. A mistake shows there even if later layers hide it."""

    def __init__(self, tensors: Mapping[str, Tensor], names: set[str]) -> None:
        super().__init__(tensors)
        self._names, self.rows = names, dict[str, Tensor]()

    def at_product(self, product: Product, compute: Callable[[], Tensor]) -> Tensor:
        result = compute()
        if product.name in self._names and product.name not in self.rows and result.numel():
            self.rows[product.name] = product.output_rows(result, None).clone()
        return result


class Prover:
    """Each method that tests something returns why it fails, or `None`."""

    def __init__(self, original: nn.Module, run: Pass, batch: Any) -> None:
        self._original, self._run, self._batch = original, run, batch
        self._tensors = named_tensors(original)
        self._random = torch.Generator().manual_seed(0)
        kinds = {each.dtype for each in original.parameters() if each.is_floating_point()}
        self._tolerance = max(_TOLERANCE, *(_ROUNDINGS * torch.finfo(each).eps for each in kinds))
        self._shapes = {False: self._output_shapes(Selection({}), is_training=False)}
        with suppress(Exception):  # in training, a model may need labels or a larger batch
            self._shapes[True] = self._output_shapes(Selection({}), is_training=True)

    def _output_shapes(self, selection: Selection, is_training: bool) -> list[torch.Size]:
        """A pass in training mode may change any tensor, so it shares none."""
        model = cut(self._original, selection, is_independent=is_training).model
        with random_state_restored():
            return [each.shape for each in self._run(model.train(is_training), self._batch)]

    def proved(self, found: Structure) -> Structure:
        """`found`, without all that fails alone or together with the rest."""
        reasons = {each.name: self._set_fails(each) for each in found.sets}
        reasons |= {name: self._block_fails(name) for name in found.blocks}
        sets = [each for each in found.sets if not reasons[each.name]]
        blocks = [name for name in found.blocks if not reasons[name]]
        for name in list(blocks):
            path = name.rpartition(".")[0]
            siblings = sum(other.rpartition(".")[0] == path for other in blocks)
            if siblings == len(list(self._original.get_submodule(path).children())):
                blocks.remove(name)
                reasons[name] = "it is the first block of its list, and one must stay"
        if self._extremes_fail(sets, blocks):
            sets, blocks = self._one_by_one(sets, blocks, reasons)
        left_whole = found.left_whole | {name: why for name, why in reasons.items() if why}
        return dataclasses.replace(found, sets=sets, blocks=blocks, left_whole=left_whole)

    def _one_by_one(
        self, sets: list[UnitSet], blocks: list[str], reasons: dict[str, str | None]
    ) -> tuple[list[UnitSet], list[str]]:
        good_sets, good_blocks = list[UnitSet](), list[str]()
        for each in sets:
            if why := self._extremes_fail([*good_sets, each], []):
                each = dataclasses.replace(each, sizes=each.sizes[1:])  # `squeeze` takes a size 1
                why = self._extremes_fail([*good_sets, each], []) if len(each.sizes) > 1 else why
            reasons[each.name] = why
            good_sets += [] if why else [each]
        for name in blocks:
            reasons[name] = self._extremes_fail(good_sets, [*good_blocks, name])
            good_blocks += [] if reasons[name] else [name]
        return good_sets, good_blocks

    def _extremes_fail(self, sets: list[UnitSet], blocks: list[str]) -> str | None:
        """The smallest sizes, the largest cut ones and a mixture must all run. The smallest must
        run in training mode too, where an auxiliary head may read what the trace did not show."""
        mixed = [int(torch.randint(len(s.sizes), (), generator=self._random)) for s in sets]
        smallest = [([0] * len(sets), dropped) for dropped in ([blocks, []] if blocks else [[]])]
        trials = [
            (*each, False) for each in (*smallest, ([-2] * len(sets), []), (mixed, blocks[::2]))
        ]
        trials += [(*each, True) for each in smallest if True in self._shapes]
        for levels, dropped, is_training in trials:
            kept = {s: torch.arange(s.sizes[at]) for s, at in zip(sets, levels, strict=True)}
            where = "in training mode when it is cut" if is_training else "at some of its sizes"
            try:
                shapes = self._output_shapes(Selection(kept, dropped), is_training)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:
                return f"the model fails {where}: {_brief(error)}"
            if shapes != self._shapes[is_training]:
                return f"the shape of the outputs changes {where}"
        return None

    def _set_fails(self, unit_set: UnitSet) -> str | None:
        """Cutting units must equal zeroing the weights that read them.

        A norm across the units breaks that equality, unless the units that are cut are copies of
        those that stay, which leaves every mean and variance as it is. That is the second try.
        """
        order = torch.randperm(unit_set.size, generator=self._random)
        count = unit_set.sizes[min(int(_KEPT_SHARE * len(unit_set.sizes)), len(unit_set.sizes) - 2)]
        if (why := self._zeroing_fails(unit_set, order[:count], {})) is None:
            return None
        count = max(size for size in unit_set.sizes[:-1] if unit_set.size % size == 0)
        twins = torch.empty_like(order)
        twins[order] = order[:count].repeat(unit_set.size // count)
        values: dict[str, Tensor] = {}
        for (name, axis), owners in unit_set.places.items():
            members = owners.argsort(stable=True)[int((owners < 0).sum()) :].view(len(order), -1)
            sources = torch.arange(len(owners))
            sources[members] = members[twins]
            tensor = values.get(name, self._tensors[name].detach())
            values[name] = tensor.index_select(axis, sources.to(tensor.device))
        return why if self._zeroing_fails(unit_set, order[:count], values) else None

    def _zeroing_fails(
        self, unit_set: UnitSet, kept: Tensor, values: dict[str, Tensor]
    ) -> str | None:
        selection = Selection({unit_set: kept})
        for layer in unit_set.readers:
            weight = values.get(layer.name, self._tensors[layer.name].detach())
            gone = (~selection.masks[layer.name, layer.layout.input_axis]).nonzero()[:, 0]
            values[layer.name] = weight.index_fill(
                layer.layout.input_axis, gone.to(weight.device), 0
            )
        zeroed = with_tensors(self._original, values, Selection({}))
        difference = "cutting units gives other outputs than zeroing them"
        return self._differs(zeroed, selection, unit_set, difference)

    def _block_fails(self, name: str) -> str | None:
        skipping = cut(self._original, Selection({}))
        skipping.model.get_submodule(name).register_forward_hook(bypass, with_kwargs=True)
        difference = "removing it gives other outputs than skipping it"
        why = self._differs(skipping, Selection({}, [name]), None, difference)
        is_a_gap = why is not None and "Identity" in why  # which stands where the block was
        return "it differs from the later blocks, and the model needs it" if is_a_gap else why

    def _differs(
        self, reference: Cut, selection: Selection, unit_set: UnitSet | None, difference: str
    ) -> str | None:
        readers = {layer.name: layer for layer in unit_set.readers} if unit_set else {}
        results = []
        try:
            for each in (reference, cut(self._original, selection)):
                with random_state_restored(), _Outputs(each.tensors, set(readers)) as seen:
                    results.append((self._run(each.model, self._batch), seen.rows))
            (wanted, wanted_rows), (got, got_rows) = results
            errors = [distance([pair]) for pair in zip(wanted, got, strict=True)]
            for name, rows in wanted_rows.items():
                errors.append(distance([(selection.outputs(readers[name], rows), got_rows[name])]))
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            return f"the model fails when it is cut: {_brief(error)}"
        return None if all(error <= self._tolerance**2 for error in errors) else difference


def _brief(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0][:_LONGEST_ERROR]
