"""One candidate's training run."""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch_cmawm import arguments
from torch_cmawm.search.pruning import Curve, Losses, is_hopeless


class Misconfigured(RuntimeError):
    """A mistake that would fail every trial, so that a search which has no result yet stops."""


class Outcome(NamedTuple):
    """What a finished trial carries back, as plain data."""

    state: str
    value: float | None
    curve: Curve
    error: str | None = None
    weights: bytes | None = None


@dataclass(eq=False)
class Trial:
    """A candidate, and what became of it. `Search.ask` makes trials.

    Attributes:
        number: Its place in `Search.trials`, from 0.
        params: The candidate.
        value: Its score; `None` while it runs, and if it failed.
        state: `"running"`, `"complete"`, `"pruned"` or `"failed"`.
        curve: The `(step, value)` pairs that were reported.
        error: Why it failed, with the traceback if there was one.
    """

    number: int
    params: Any
    value: float | None = None
    state: str = "running"
    curve: Curve = field(default_factory=list, repr=False)
    error: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._search_id = ""
        self._key: tuple[Any, ...] = ()
        self._seed = 0  # for its training
        self._sign = 1  # a value times this is a loss
        self._started: float | None = None
        self._finished: float | None = None
        self._loss: float | None = None  # what the algorithm was told
        # All that a worker needs to know of the other trials:
        self._best_loss = math.inf
        self._rival: Losses | None = None  # the best curve, if there is a pruner
        self._least = math.inf  # of the losses reported
        self._pruned = self._abandoned = self._needs_collection = False
        self._weights: Any = None
        self._fetch: Callable[[Trial], None] | None = None  # progress made in another process
        self._cleanups: list[Callable[[], None]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fetch": None, "_cleanups": []}  # they belong to this process

    def report(self, value: float, step: float) -> None:
        """Records an intermediate score, such as the validation loss after epoch `step`."""
        if self.state != "running":
            raise RuntimeError(f"trial {self.number} is {self.state} and takes no more reports")
        value, position = arguments.number("value", value), arguments.number("step", step)
        if not math.isfinite(position):
            raise ValueError(f"step must be finite, got {step!r}")
        self.curve.append((int(position) if position.is_integer() else position, value))
        if math.isfinite(value):
            self._least = min(self._least, self._sign * value)
        self._pruned = False  # whoever trains on after being told to stop completes the trial

    def should_prune(self) -> bool:
        """Whether the curve so far is hopeless. If so, stop training: the trial ends pruned."""
        if self.curve and self._rival is not None:
            self._pruned = is_hopeless(Losses.of(self.curve, self._sign), self._rival)
        return self._pruned or self._abandoned

    def _outcome(self, value: Any) -> Outcome:
        """The result if the objective returned `value`. Changes nothing that `tell` would."""
        if self._fetch is not None:
            self._fetch(self)
        if value is None and not self.curve:
            raise ValueError(
                f"trial {self.number} has no value: return or tell one, or call trial.report()"
            )
        if value is None:
            value = self._sign * self._least if self._least < math.inf else self.curve[-1][1]
        value = arguments.number("value", value)
        if not math.isfinite(value):
            return self._failure(f"The value was {value}.")
        weights = None
        if self._weights is not None and not self._pruned and self._sign * value < self._best_loss:
            import torch

            buffer = io.BytesIO()
            torch.save(self._weights, buffer)
            weights = buffer.getvalue()
        return Outcome("pruned" if self._pruned else "complete", value, self.curve, None, weights)

    def _failure(self, error: str) -> Outcome:
        return Outcome("failed", None, self.curve, error.encode(errors="replace").decode())
