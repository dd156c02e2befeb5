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
        return tuple(self.gene_of(n, params[n]) if n in params else None for n in self._specs)

    def gene_of(self, name: str, value: Any) -> Gene:
        """It lies outside the range if the value does: one that was enqueued, or is from before
        the range was narrowed."""
        spec = self._specs[name]
        if isinstance(spec, Choice):
            return int(self.distributions[name].to_internal_repr(value))
        value = spec.low if spec.log and value <= 0 else value
        if spec.step is None:
            return float(value)
        steps = (value - spec.low) / spec.step
        return round(steps) if spec.low <= value <= spec.high else steps

    def holds(self, params: Mapping[str, Any]) -> bool:
        ranges = ((params.get(n), s) for n, s in self._specs.items() if isinstance(s, Range))
        return all(value is None or spec.low <= value <= spec.high for value, spec in ranges)

    def params(self, key: Key) -> dict[str, Any]:
        return {
            name: self.distributions[name].to_external_repr(
                gene if isinstance(spec, Choice) else spec.value_of(gene)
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
    for parent in sorted(range(index), key=lambda i: specs[i].count or math.inf):
        values, count = genes[:, parent], specs[parent].count
        first, last = values[present].min(), values[present].max()
        if count is None or not np.array_equal((first <= values) & (values <= last), present):
            continue
        if isinstance(specs[parent], Range):  # values not yet seen are more likely to go on alike
            first = first if (values < first).any() else 0
            last = last if (values > last).any() else math.inf
        return Condition(parent, float(first), float(last))
    return None
