"""Works out a study's space from its trials, since an Optuna objective never declares one."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial

from torch_cmawm.space.layout import Condition, Dimension, Key, Layout
from torch_cmawm.space.specs import Choice, Float, Gene, Int, Range

Distributions = Mapping[str, BaseDistribution]


def widen(known: Any, seen: Any) -> Any:
    """A distribution that holds both. Optuna lets a name change only its ends and its step."""
    if known is None or known == seen or isinstance(seen, CategoricalDistribution):
        return seen
    shift = 0 if seen.step is None else (known.low - seen.low) / seen.step
    aligned = known.step == seen.step and math.isclose(shift, round(shift), abs_tol=1e-8)
    step = seen.step if aligned else 1 if isinstance(seen, IntDistribution) else None
    low, high = min(known.low, seen.low), max(known.high, seen.high)
    return type(seen)(low, high, log=seen.log, step=step)


def spec_of(distribution: Any) -> Range | Choice | None:
    """`None` for what we leave to Optuna: a single value, or a range beyond our limits."""
    if distribution.single():
        return None
    if isinstance(distribution, CategoricalDistribution):
        return Choice(enumerate(map(repr, distribution.choices)))  # Optuna allows repeats
    kind: Any = Int if isinstance(distribution, IntDistribution) else Float
    try:
        return kind(
            distribution.low, distribution.high, log=distribution.log, step=distribution.step
        )
    except ValueError:
        return None


class StudySpace:
    """Turns a study's params into keys, and back."""

    def __init__(self, distributions: Distributions, trials: Sequence[FrozenTrial]) -> None:
        """`trials` have run to their end, so what they lack was inactive."""
        self.distributions = dict(distributions)
        self._specs = {name: spec for name, d in distributions.items() if (spec := spec_of(d))}
        genes = np.array([self.key(trial.params) for trial in trials], dtype=float)
        genes = genes.reshape(len(trials), len(self._specs))
        specs = list(self._specs.values())
        self.layout = Layout(
            [Dimension(s, _condition(i, specs, genes)) for i, s in enumerate(specs)]
        )

    def key(self, params: Mapping[str, Any]) -> Key:
        return tuple(self._gene(n, params[n]) if n in params else None for n in self._specs)

    def _gene(self, name: str, value: Any) -> Gene:
        """The nearest one: an enqueued value may lie outside its range."""
        spec = self._specs[name]
        if isinstance(spec, Choice):
            return int(self.distributions[name].to_internal_repr(value))
        value = min(max(value, spec.low), spec.high)
        return float(value) if spec.step is None else round((value - spec.low) / spec.step)

    def params(self, key: Key) -> dict[str, Any]:
        return {
            name: self.distributions[name].to_external_repr(
                gene if isinstance(spec, Choice) else spec._value(gene)
            )
            for (name, spec), gene in zip(self._specs.items(), key, strict=True)
            if gene is not None
        }


def _condition(index: int, specs: Sequence[Range | Choice], genes: np.ndarray) -> Condition | None:
    """A run of an earlier parameter's values in which this one was always there, and only there.

    Among several, the parameter with the fewest values is the least likely to fit by chance.
    """
    present = ~np.isnan(genes[:, index])
    if present.all() or not present.any():
        return None
    for parent in sorted(range(index), key=lambda i: specs[i]._count or math.inf):
        values, count = genes[:, parent], specs[parent]._count
        first, last = values[present].min(), values[present].max()
        if count is None or not np.array_equal((first <= values) & (values <= last), present):
            continue
        if isinstance(specs[parent], Range):  # values not yet seen are more likely to go on alike
            first = first if (values < first).any() else 0
            last = last if (values > last).any() else math.inf
        return Condition(parent, float(first), float(last))
    return None
