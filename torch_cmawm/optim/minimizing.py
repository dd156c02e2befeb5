"""`minimize`: the optimizers, restarted until a budget or a target is reached."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_cmawm import arguments
from torch_cmawm.literals import Algorithm
from torch_cmawm.optim.base import read_groups
from torch_cmawm.optim.coordinates import Coordinates
from torch_cmawm.optim.engine import generator_for
from torch_cmawm.optim.evaluations import Evaluations
from torch_cmawm.optim.paths import engine_class
from torch_cmawm.optim.restarts import Restarts


@dataclass(frozen=True)
class Result:
    """What `minimize` found. `reason` is `"target"` or `"max_evals"`."""

    x: Tensor
    value: float
    evals: int
    reason: Literal["target", "max_evals"]


def minimize(
    fn: Callable[[Tensor], Any],
    params: ParamsT,
    *,
    max_evals: int,
    target: float | None = None,
    sigma: float = 1.0,
    method: Algorithm = "auto",
    seed: int | None = None,
    dtype: torch.dtype | None = None,
    fused: bool = False,
) -> Result:
    """Minimises `fn` with restarts, and leaves the best point in `params`.

    Args:
        fn: Maps candidates, (λ, N), to their values, (λ,). λ varies between calls.
        params: Tensors or groups, as for `CMAESwM`. Their values are the first start.
        max_evals: The most candidates that `fn` is given in all.
        target: Stop at a value of this or less. Values are read from the device only now and
            then, so unless `fused`, up to 20 more calls of `fn` may follow.
        sigma: The initial standard deviation.
        method: `"one-plus-one"`, `"population"`, or `"auto"`, which uses both.
        seed: Makes the result repeatable.
        dtype: Of the candidates, as for the optimizers.
        fused: As for the optimizers.

    >>> k = torch.zeros(4, dtype=torch.int64)
    >>> result = minimize(lambda x: (x - 3).abs().sum(-1), [k], max_evals=1000, target=0, seed=0)
    >>> result.reason, k.tolist()
    ('target', [3, 3, 3, 3])
    """
    arguments.function("fn", fn)
    max_evals = arguments.whole_number("max_evals", max_evals, 1)
    if target is not None and math.isnan(target := arguments.number("target", target)):
        raise ValueError("target must be a number, got nan")
    arguments.one_of("method", method, ("auto", "one-plus-one", "population"))
    seed = None if seed is None else arguments.seed(seed)
    coordinates = Coordinates(read_groups(params, sigma), False, dtype)
    kind = engine_class(coordinates, fused)
    evaluations = Evaluations(fn, coordinates, max_evals, -math.inf if target is None else target)
    try:
        Restarts(evaluations, kind, generator_for(coordinates, seed)).run(method)
    finally:
        evaluations.read()
        coordinates.write(evaluations.x)
    x, value, count = evaluations.x, evaluations.value, evaluations.count
    has_arrived = target is not None and value <= target
    return Result(x, value, count, "target" if has_arrived else "max_evals")
