"""What users write in a space: ranges, lists of options, `Repeat` and `Switch`.

A *gene* is the exact, storable form of one parameter's value: the index of an option or a step,
or the number itself for a continuous range.
"""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

from torch_cmawm.space.labels import label

Gene = int | float
_EXACT_INTEGERS = 2**53  # beyond it, float64 vectors cannot tell neighbouring integers apart
_ROUNDING = Fraction(1, 10**9)  # of a step: what decimal-to-binary rounding may have cost


class Spec:
    """Anything in a space that is searched."""

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(repr(self))


def holds_spec(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(holds_spec, value.values()))
    if isinstance(value, list | tuple):
        return any(map(holds_spec, value))
    return isinstance(value, Spec)


class Range(Spec):
    """Numbers from `low` to `high`: what `Float` and `Int` share."""

    def __init__(self, low: float, high: float, log: bool, step: float | None) -> None:
        kind = type(self).__name__
        if not isinstance(log, bool):
            raise TypeError(f"{kind}: log must be True or False, got {log!r}")
        if low > high:
            raise ValueError(f"{kind}: low={low!r} is above high={high!r}")
        if log and low <= 0:
            raise ValueError(f"{kind}: log=True needs low above 0, got low={low!r}")
        if step is not None and step <= 0:
            raise ValueError(f"{kind}: step must be above 0, got step={step!r}")
        self.low, self.high, self.log, self.step = low, high, log, step
        self.count = 1 if low == high else None
        if step is not None:
            self.count = math.floor(self.steps_to(high) + _ROUNDING) + 1
            if self.count > _EXACT_INTEGERS:
                raise ValueError(f"{self!r} has {self.count} values; the limit is 2**53")

    def steps_to(self, value: float) -> Fraction:
        # Through str, 0.1 is one tenth, so that steps land on the literals that people type.
        return (Fraction(str(value)) - Fraction(str(self.low))) / Fraction(str(self.step))

    def value_of(self, gene: Gene) -> Any:
        if self.step is None:
            return self.low if self.count == 1 else gene
        if isinstance(self.step, int):
            return self.low + gene * self.step
        if abs(self.steps_to(self.high) - gene) <= _ROUNDING:
            return self.high
        return float(Fraction(str(self.low)) + gene * Fraction(str(self.step)))

    def gene_of(self, value: Any) -> Gene | None:
        if isinstance(value, bool) or not isinstance(value, Real):
            return None
        number = int(value) if isinstance(value, Integral) else float(value)
        if not self.low <= number <= self.high:
            return None
        if self.step is None:
            return float(number)
        steps = self.steps_to(number)
        return round(steps) if abs(steps - round(steps)) <= _ROUNDING else None

    def __repr__(self) -> str:
        log = ", log=True" if self.log else ""
        usual = 1 if isinstance(self, Int) else None
        step = "" if self.step == usual else f", step={self.step!r}"
        return f"{type(self).__name__}({self.low!r}, {self.high!r}{log}{step})"


class Float(Range):
    """A float from `low` to `high`, both included.

    Args:
        low: The least value.
        high: The greatest value.
        log: Whether to search on a logarithmic scale, as for a step size. `low` must be above 0.
        step: If given, only `low + i * step` is allowed.

    >>> from torch_cmawm import Search
    >>> search = Search({"dropout": Float(0, 0.5, step=0.1)}, seed=0)
    >>> search.run(lambda trial: abs(trial.params["dropout"] - 0.28), trials=30)
    >>> search.best.params
    {'dropout': 0.3}
    """

    def __init__(
        self, low: float, high: float, *, log: bool = False, step: float | None = None
    ) -> None:
        step = None if step is None else _finite("step", step)
        super().__init__(_finite("low", low), _finite("high", high), log, step)
        if not math.isfinite(self.high - self.low):
            raise ValueError(f"Float: the range from low={low!r} to high={high!r} overflows")


class Int(Range):
    """An int from `low` to `high`, both included.

    Args:
        low: The least value.
        high: The greatest value.
        log: Whether to search on a logarithmic scale, as for a batch size. `low` must be above 0.
        step: Only `low + i * step` is allowed.

    >>> from torch_cmawm import Search
    >>> search = Search({"width": Int(8, 64, step=8)}, seed=0)
    >>> search.run(lambda trial: abs(trial.params["width"] - 30), trials=30)
    >>> search.best.params
    {'width': 32}
    """

    def __init__(self, low: int, high: int, *, log: bool = False, step: int = 1) -> None:
        low, high = _whole("Int", "low", low), _whole("Int", "high", high)
        super().__init__(low, high, log, _whole("Int", "step", step))


class Options(Spec):
    """A list of objects: what `Ordinal` and `Choice` share."""

    def __init__(self, options: Iterable[Any]) -> None:
        kind = type(self).__name__
        # A set has another order in every process, and a stored search could not be resumed.
        unfit = isinstance(options, str | bytes | Mapping | set | frozenset)
        if unfit or not isinstance(options, Iterable):
            raise TypeError(f"{kind}: options must be a list, got {options!r}")
        self.options = tuple(options)
        self.count = len(self.options)
        if not self.options:
            raise ValueError(f"{kind}: options is empty, got {options!r}")
        alike: dict[str, list[Any]] = {}
        for option in self.options:
            if holds_spec(option) and not isinstance(self, Choice):
                raise TypeError(
                    f"{kind}: the option {option!r} is itself searched; "
                    "use Choice, or use Switch, for options with parameters of their own"
                )
            earlier = alike.setdefault(label(option), [])
            if any(type(other) is type(option) and same(other, option) for other in earlier):
                raise ValueError(f"{kind}: options holds {option!r} twice")
            earlier.append(option)

    def value_of(self, gene: Gene) -> Any:
        return self.options[int(gene)]

    def gene_of(self, value: Any) -> Gene | None:
        equal = [i for i, option in enumerate(self.options) if same(option, value)]
        # 1, 1.0 and True are equal, and so are (1,) and (1.0,): take the closest likeness.
        return min(
            equal,
            key=lambda i: (self.options[i] is not value, label(self.options[i]) != label(value)),
            default=None,
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({label(list(self.options))})"


class Ordinal(Options):
    """One of a list of options that are in order, so that neighbours are expected to score alike.

    Args:
        options: Any objects, but no ranges.

    >>> from torch_cmawm import Search
    >>> search = Search({"kernel": Ordinal([1, 3, 5, 7])}, seed=0)
    >>> search.run(lambda trial: abs(trial.params["kernel"] - 5), trials=30)
    >>> search.best.params
    {'kernel': 5}
    """


class Choice(Options):
    """One of a list of options that have no order.

    Args:
        options: Any objects. An option may hold ranges, which are searched only when it is chosen.

    >>> from torch_cmawm import Search
    >>> search = Search({"norm": Choice(["batch", "layer", None])}, seed=0)
    >>> search.run(lambda trial: float(trial.params["norm"] != "layer"), trials=30)
    >>> search.best.params
    {'norm': 'layer'}
    """


class Repeat(Spec):
    """A list whose length is searched, such as the blocks of a network.

    Args:
        item: The space of one item. Each item of the list is searched on its own.
        low: The fewest items.
        high: The most items.

    >>> from torch_cmawm import Search
    >>> search = Search({"widths": Repeat(Int(1, 2), 1, 3)}, seed=0)
    >>> search.run(lambda trial: -sum(trial.params["widths"]), trials=30)
    >>> search.best.params
    {'widths': [2, 2, 2]}
    """

    def __init__(self, item: Any, low: int, high: int) -> None:
        self.item = item
        self.low, self.high = _whole("Repeat", "low", low), _whole("Repeat", "high", high)
        if not 0 <= self.low <= self.high:
            raise ValueError(f"Repeat: needs 0 <= low <= high, got low={low!r}, high={high!r}")

    def __repr__(self) -> str:
        return f"Repeat({self.item!r}, {self.low}, {self.high})"


class Switch(Spec):
    """One of several named branches, each with parameters of its own.

    Args:
        branches: A dict of parameters for each name. A candidate has those of the chosen branch,
            and that branch's name under `"name"`.

    >>> from torch_cmawm import Search
    >>> search = Search(Switch({"sgd": {"momentum": Float(0, 0.9, step=0.3)}, "adam": {}}), seed=0)
    >>> search.run(lambda trial: -trial.params.get("momentum", 0), trials=30)
    >>> search.best.params
    {'name': 'sgd', 'momentum': 0.9}
    """

    def __init__(self, branches: Mapping[Any, Mapping[Any, Any]]) -> None:
        if not isinstance(branches, Mapping):
            raise TypeError(f"Switch: branches must be a dict of dicts, got {branches!r}")
        if not branches:
            raise ValueError(f"Switch: branches is empty, got {branches!r}")
        for name, branch in branches.items():
            if not isinstance(branch, Mapping):
                raise TypeError(f"Switch: branch {name!r} must be a dict, got {branch!r}")
            if "name" in branch:
                raise ValueError(
                    f"Switch: branch {name!r} has a key 'name', where the branch's own name goes"
                )
        self.branches = {name: dict(branch) for name, branch in branches.items()}

    def __repr__(self) -> str:
        return f"Switch({self.branches!r})"


def same(first: Any, second: Any) -> bool:
    """Equality that also answers for arrays and NaN."""
    try:
        return first is second or bool(first == second) or bool(first != first and second != second)
    except (ValueError, RuntimeError, TypeError):
        return False


def _finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"Float: {name} must be a number, got {value!r}")
    if not (value <= 1.7e308 and not value < -1.7e308):
        raise ValueError(f"Float: {name} must be finite, got {value!r}")
    return float(value)


def _whole(kind: str, name: str, value: Any) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{kind}: {name} must be a whole number, got {value!r}")
    if abs(int(value)) > _EXACT_INTEGERS:
        raise ValueError(f"{kind}: {name}={value!r} is beyond the limit of ±2**53")
    return int(value)
