"""What "better" means. Everything else compares losses, which are always minimised."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

from torch_cmawm import arguments
from torch_cmawm.literals import Fits, Mode
from torch_cmawm.search.records.errors import Misconfigured

MOST_OBJECTIVES = 4
COSTS = ("parameters", "flops", "latency_ms")  # which are measured where a model does not log them
FITS = get_args(Fits)
Metrics = Mapping[str, float]
Losses = tuple[float, ...]
_SIGNS = {"min": 1, "max": -1}


class Limit(NamedTuple):
    metric: str
    side: str  # "min" or "max"
    bound: float

    def oriented(self, value: float) -> float:
        """Turned so that the limit is an upper one."""
        return value if self.side == "max" else -value

    def __str__(self) -> str:
        return f"{self.metric} {'≤' if self.side == 'max' else '≥'} {self.bound:g}"


@dataclass(frozen=True)
class Goal:
    """A mode for each objective. `names` is empty where the only objective is the told value."""

    modes: tuple[Mode, ...] = ("min",)
    names: tuple[str, ...] = ()
    limits: tuple[Limit, ...] = ()
    fits: Fits | None = None  # how the fits of one trial combine

    @classmethod
    def read(cls, mode: Any, objectives: Any, limits: Any, fits: Any = None) -> "Goal":
        """From the arguments of `Search`, or from `as_arguments`."""
        arguments.one_of("fits", fits, (None, *FITS))
        if objectives is None:
            arguments.one_of("mode", mode, _SIGNS)
            return cls((mode,), (), _read_limits(limits), fits)
        _check_names("objectives", objectives, "{'val_acc': 'max'}")
        if not 1 <= len(objectives) <= MOST_OBJECTIVES:
            raise ValueError(
                f"objectives must name 1 to {MOST_OBJECTIVES} metrics, got {len(objectives)}"
            )
        for name, direction in objectives.items():
            arguments.one_of(f"objectives[{name!r}]", direction, _SIGNS)
        return cls(tuple(objectives.values()), tuple(objectives), _read_limits(limits), fits)

    def as_arguments(self) -> dict[str, Any]:
        limits: dict[str, dict[str, float]] = {}
        for limit in self.limits:
            limits.setdefault(limit.metric, {})[limit.side] = limit.bound
        objectives = dict(zip(self.names, self.modes, strict=False))
        return {
            "mode": self.modes[0],
            "objectives": objectives or None,
            "limits": limits or None,
            "fits": self.fits or "best",
        }

    def loosens(self, other: "Goal") -> bool:
        """Whether all that is within the other's limits is within these."""
        theirs = dict(zip((limit[:2] for limit in other.limits), other.upper_bounds, strict=True))
        pairs = zip(self.limits, self.upper_bounds, strict=True)
        return all(theirs.get(limit[:2], math.inf) <= bound for limit, bound in pairs)

    @property
    def first(self) -> str | None:
        """The metric that `trial.value`, the curve and the pruner concern."""
        return self.names[0] if self.names else None

    def monitor(self, given: str | None) -> str | None:
        """The metric that every evaluation has: by default the first objective. It may be
        another metric of the goal, or any at all where the first objective is a measured cost."""
        if given and self.first and given not in self.metrics and self.first not in COSTS:
            raise Misconfigured(
                f"monitor={given!r} is not the first objective, {self.first!r}; leave it out"
            )
        return given or self.first

    def logged_score(self, monitor: str) -> str:
        """The metric that shows a validation to be an evaluation. A measured cost is not logged,
        so then it is the goal's next one, if there is any."""
        return next((name for name in (monitor, *self.metrics) if name not in COSTS), "")

    @property
    def several(self) -> bool:
        return len(self.modes) > 1

    @property
    def metrics(self) -> list[str]:
        """All that a complete trial must have."""
        return list(dict.fromkeys([*self.names, *(limit.metric for limit in self.limits)]))

    def loss(self, value: float) -> float:
        """On the first objective. It also turns a loss back into a value."""
        return _SIGNS[self.modes[0]] * value

    def costs(self, metrics: Metrics) -> Losses:
        """The losses on the objectives after the first; NaN where unknown."""
        pairs = zip(self.names[1:], self.modes[1:], strict=False)
        return tuple(_SIGNS[mode] * metrics.get(name, math.nan) for name, mode in pairs)

    def losses(self, value: float | None, metrics: Metrics) -> Losses:
        return (math.inf if value is None else self.loss(value), *self.costs(metrics))

    def constraints(self, metrics: Metrics) -> Losses:
        """For each limit, what must not exceed its entry of `upper_bounds`; NaN where unknown."""
        return tuple(limit.oriented(metrics.get(limit.metric, math.nan)) for limit in self.limits)

    @property
    def upper_bounds(self) -> Losses:
        return tuple(limit.oriented(limit.bound) for limit in self.limits)

    def within_limits(self, metrics: Metrics) -> bool:
        pairs = zip(self.constraints(metrics), self.upper_bounds, strict=True)
        return all(value <= bound for value, bound in pairs)

    def broken_limits(self, metrics: Metrics) -> list[Limit]:
        """Unlike `within_limits`, it gives an unknown metric the benefit of the doubt."""
        triples = zip(self.limits, self.constraints(metrics), self.upper_bounds, strict=True)
        return [limit for limit, value, bound in triples if value > bound]


def beats(first: Losses, second: Losses) -> bool:
    """Pareto dominance. With one objective a tie goes to `first`, so the front is of one."""
    no_worse = all(a <= b for a, b in zip(first, second, strict=True))
    return no_worse and (first != second or len(first) == 1)


def is_unbeaten(losses: Losses, front: Iterable[Losses]) -> bool:
    return not any(beats(other, losses) for other in front)


def joined(front: Mapping[int, Losses], number: int, losses: Losses) -> dict[int, Losses]:
    """The front, by trial number and best first, once a newcomer has had its chance."""
    if not is_unbeaten(losses, front.values()):
        return dict(front)
    staying = [(other, n) for n, other in front.items() if not beats(losses, other)]
    return {n: other for other, n in sorted([*staying, (losses, number)])}


def ranking_loss(loss: float, constraints: Sequence[float], upper_bounds: Sequence[float]) -> float:
    """One number that puts trials in order: by loss within the limits, by excess beyond them."""
    pairs = zip(constraints, upper_bounds, strict=True)
    excess = sum((value - top) / (abs(top) or 1) for value, top in pairs if value > top)
    return 1e290 * (750 + math.log(min(excess, 1e300))) if excess else loss


def _check_names(argument: str, given: Any, example: str) -> None:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"{argument} must be a dict by metric, like {example}, got {given!r}")


def _read_limits(given: Any) -> tuple[Limit, ...]:
    if given is None:
        return ()
    _check_names("limits", given, "{'latency_ms': {'max': 5}}")
    limits = []
    for metric, sides in given.items():
        place = f"limits[{metric!r}]"
        if not isinstance(sides, Mapping) or not sides or set(sides) - set(_SIGNS):
            raise ValueError(f"{place} must be a dict with 'min', 'max' or both, got {sides!r}")
        bounds = {side: arguments.finite(f"{place}[{side!r}]", sides[side]) for side in sides}
        if bounds.get("min", -math.inf) > bounds.get("max", math.inf):
            raise ValueError(f"{place} has its min above its max, got {sides!r}")
        limits += [Limit(metric, side, bound) for side, bound in bounds.items()]
    return tuple(sorted(limits))
