"""The two optimizers."""

import torch
from torch.optim.optimizer import ParamsT

from torch_cmawm import arguments
from torch_cmawm.core import one_plus_one, population
from torch_cmawm.literals import Covariance, Variant
from torch_cmawm.optim.base import MarginOptimizer


class CMAESwM(MarginOptimizer):
    """CMA-ES with margin (Hamano et al. 2022): λ candidates a generation.

    Choose it for noisy or rugged functions, and where a population is scored in one call.

    Args:
        params: Tensors or groups. Float tensors are continuous, integer tensors integer and bool
            tensors binary. Their values are the start. A group may have its own `sigma`, and
            `bounds=(low, high)` with an optional `step`, or `values`.
        sigma: The initial standard deviation σ.
        population_size: λ; by default 4 + ⌊3 ln N⌋.
        margin: α, the least chance that a sample leaves a discrete value; by default 1/(λN),
            or for integers 0.6/N where nothing is continuous.
        covariance: `"full"`, or `"diagonal"` for O(N) time and memory.
        maximize: Whether larger values are better.
        batched: Whether the first axis of every parameter counts independent runs.
        seed: For a private generator; by default drawn once from torch's global one.
        dtype: Of the state and of `ask()`: float64, or on Apple's GPUs float32, by default.
        variant: `"default"`, or `"paper"` for the published equations and defaults.
        post_process: False leaves out the paper's rescaling for wholly discrete problems.
        fused: The same algorithm, compiled for the CPU: many times faster where N is small. It
            needs the extra `fused`, and float64.
        capturable: Every `ask` and `tell` is the same operations on the same tensors, so that a
            generation can be captured in a CUDA graph, or compiled with `fullgraph=True`.

    >>> k = torch.full((3,), 5)
    >>> optimizer = CMAESwM([{"params": [k], "bounds": (-10, 10)}], seed=0)
    >>> for _ in range(50):
    ...     optimizer.tell((optimizer.ask() - 2).square().sum(-1))
    >>> optimizer.unflatten(optimizer.best_x)
    [tensor([2, 2, 2])]

    With `capturable=True`, a function like this one can be captured or compiled whole:

    >>> optimizer = CMAESwM([torch.ones(2)], capturable=True, seed=0)
    >>> def generation():
    ...     optimizer.tell(optimizer.ask().square().sum(-1))
    >>> generation = torch.compile(generation, fullgraph=True)  # doctest: +SKIP
    >>> for _ in range(100):
    ...     generation()
    >>> bool(optimizer.best_value < 1e-10)
    True
    """

    _core = population

    def __init__(
        self,
        params: ParamsT,
        sigma: float = 1.0,
        *,
        population_size: int | None = None,
        margin: float | None = None,
        covariance: Covariance = "full",
        maximize: bool = False,
        batched: bool = False,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        variant: Variant = "default",
        post_process: bool = True,
        fused: bool = False,
        capturable: bool = False,
    ) -> None:
        if population_size is not None:
            population_size = arguments.whole_number("population_size", population_size, 2)
        arguments.one_of("post_process", post_process, (False, True))
        super().__init__(
            params,
            sigma,
            margin,
            covariance,
            maximize,
            batched,
            seed,
            dtype,
            variant,
            fused,
            capturable,
        )
        domain = self._coordinates.domain
        constants = population.make_constants(
            domain,
            self._variant,
            population_size,
            self._margin,
            self._diagonal,
            post_process,
            capturable,
        )
        self._settings.update(population_size=constants.size, post_process=post_process)
        self._start(constants)


class OnePlusOneCMAESwM(MarginOptimizer):
    """The (1+1)-CMA-ES with margin (Watanabe et al. 2023): one candidate at a time.

    It needs the fewest evaluations on functions without noise or many local optima.

    Args:
        params, sigma, covariance, maximize, batched, seed, dtype, variant, post_process, fused,
            capturable: As for `CMAESwM`.
        margin: α, the least chance that a sample leaves a discrete value; by default 0.1/N, or
            1/N in the paper's variant.
        discretize_mean: False is one of the paper's ablations: the mean becomes the successful
            sample as it was before encoding.

    >>> x, bits = torch.ones(2), torch.zeros(4, dtype=torch.bool)
    >>> optimizer = OnePlusOneCMAESwM([x, bits], seed=0)
    >>> for _ in range(400):
    ...     loss = optimizer.step(lambda: x.square().sum() + (~bits).sum())
    >>> bool(loss < 1e-10), bits.tolist()
    (True, [True, True, True, True])
    """

    _core = one_plus_one

    def __init__(
        self,
        params: ParamsT,
        sigma: float = 1.0,
        *,
        margin: float | None = None,
        covariance: Covariance = "full",
        maximize: bool = False,
        batched: bool = False,
        seed: int | None = None,
        dtype: torch.dtype | None = None,
        variant: Variant = "default",
        post_process: bool = True,
        discretize_mean: bool = True,
        fused: bool = False,
        capturable: bool = False,
    ) -> None:
        arguments.one_of("post_process", post_process, (False, True))
        arguments.one_of("discretize_mean", discretize_mean, (False, True))
        super().__init__(
            params,
            sigma,
            margin,
            covariance,
            maximize,
            batched,
            seed,
            dtype,
            variant,
            fused,
            capturable,
        )
        domain = self._coordinates.domain
        constants = one_plus_one.make_constants(
            domain,
            self._variant,
            self._margin,
            self._diagonal,
            discretize_mean,
            post_process,
            capturable,
        )
        self._settings.update(post_process=post_process, discretize_mean=discretize_mean)
        self._start(constants)
