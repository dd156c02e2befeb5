"""`shrink`: the best model within a budget, in one call."""

import hashlib
import math
import os
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numpy as np
from torch import nn

from torch_cmawm import Search, Trial, arguments
from torch_cmawm.measuring.isolation import evaluating
from torch_cmawm.shrinking.anatomy import Anatomy
from torch_cmawm.shrinking.batches import Batches
from torch_cmawm.shrinking.candidates import Candidates
from torch_cmawm.shrinking.costs import Counts
from torch_cmawm.shrinking.limits import read_share, refuse_if_unreachable
from torch_cmawm.shrinking.planning import Budget, Planner
from torch_cmawm.shrinking.spaces import Choices
from torch_cmawm.shrinking.timing import Timer, aligned

Model = TypeVar("Model", bound=nn.Module)

_CHEAP_FLOPS = 2e9  # of the original on the refit's batches; above it, trials score drafts
_DEPTHS = 4  # numbers of dropped blocks to start from
_FINALISTS = 3
_LEAST_USE = 0.9  # of the tightest budget: a smaller candidate is not worth a trial
_MOST_REFUSALS = 5000  # in a row, after which few candidates are left within the budget
_HASHED_VALUES = 64  # of each parameter
_BACK_OFF = 0.98
_SAME_SCORE, _NO_SCORE = 1e-3, 1e-9  # relative and absolute tolerances


class _NoneLeft(Exception):
    """Ends a search that finds no new candidate within the budget."""


def shrink(
    model: Model,
    batches: Iterable[Any],
    *,
    flops: float | None = None,
    parameters: float | None = None,
    latency: float | None = None,
    trials: int = 100,
    forward: Callable[[Any, Any], Any] | None = None,
    score: Callable[[Any], Any] | None = None,
    seed: int | None = None,
    directory: str | os.PathLike[str] | None = None,
) -> Model:
    """A smaller copy of a trained model, of its own classes. It needs no labels and no training.

    Args:
        model, batches, forward: As for `Shrinker`.
        flops, parameters, latency: The shares of the original's that the result may have. At
            least one is needed. FLOPs and latency are those of the first sample.
        trials: How many candidates are scored.
        score: `score(model)` returns a loss, which replaces the distance from the original.
        seed, directory: As for `Search`.

    Raises:
        ValueError: If a budget cannot be met. The message gives the least that can be reached.

    >>> import torch
    >>> model = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2))
    >>> shrink(model, [torch.randn(64, 4)], flops=0.25)[0].out_features
    4
    """
    given = {"flops": flops, "parameters": parameters, "latency": latency}
    shares = {name: read_share(name, value) for name, value in given.items() if value is not None}
    if not shares:
        raise ValueError("give a budget: flops, parameters or latency, as a share such as 0.5")
    trials = arguments.whole_number("trials", trials, 1)
    seed = None if seed is None else arguments.seed(seed)
    if score is not None:
        arguments.function("score", score)
    with evaluating():
        reader = Batches(batches)
        problem = _Problem(Anatomy(model, reader.first, forward), reader, shares, score)
    return cast(Model, problem.solve(trials, seed, directory))


class _Problem:
    def __init__(
        self,
        anatomy: Anatomy,
        batches: Batches,
        shares: dict[str, float],
        score: Callable[[Any], Any] | None,
    ) -> None:
        self._anatomy, self._shares, self._score = anatomy, shares, score
        self._costs = {"flops": anatomy.flops, "parameters": anatomy.parameters}
        counted = {self._costs[name]: shares[name] for name in self._costs if name in shares}
        self._budget, self._latency = Budget({anatomy.flops: 1, **counted}), shares.get("latency")
        self._planner = Planner(self._reachable_sizes())
        self._candidates = Candidates(anatomy, batches)
        self._planner.losses = self._candidates.measured_losses()
        self._choices = Choices(anatomy.structure, self._planner.sizes)
        self._timer = Timer(anatomy, self._planner)
        self._scores_drafts = self._candidates.calibration.refit_flops > _CHEAP_FLOPS
        self._losses: dict[tuple[bytes, bool], float] = {}
        self._refusals = 0

    def _reachable_sizes(self) -> list[Any]:
        """Refuses a budget that cannot be met, before the batches are read."""
        anatomy, sizes = self._anatomy, [each.sizes for each in self._anatomy.structure.sets]
        smallest = Planner(sizes).smallest(0 * anatomy.full)
        for name in self._shares.keys() & self._costs:
            refuse_if_unreachable(name, self._shares[name], self._costs[name](smallest))
        if self._latency is None:
            return sizes
        planner = Planner([aligned(each) for each in sizes])
        timer, roundest = Timer(anatomy, planner), planner.smallest(smallest)
        if self._budget.allows(roundest) and (share := timer.share(roundest)) <= self._latency:
            return list(planner.sizes)
        share = min(timer.share(roundest), timer.share(smallest))
        refuse_if_unreachable("latency", self._latency, share)
        return sizes

    def solve(
        self, trials: int, seed: int | None, directory: str | os.PathLike[str] | None
    ) -> nn.Module:
        with evaluating():
            starts = self._starts()
        least_use = min(_LEAST_USE, *(self._budget.uses(each).max() for each in starts))
        search = Search(
            # As a constant of the space, the subject keeps a directory from mixing two problems.
            {"sizes": self._choices.space(), "subject": self._subject()},
            objectives={"score" if self._score else "distance": "min"},
            limits={name: {"max": share} for name, share in self._limits().items()},
            feasible=lambda params: self._is_feasible(params, 0 if self._latency else least_use),
            start=[{"sizes": self._choices.params(each)} for each in starts],
            seed=seed,
            directory=directory,
        )
        self._check_the_stored_scores(search)
        with suppress(_NoneLeft):
            search.run(self._objective, trials)
        complete = [each for each in search.trials if each.state == "complete"]
        if search.trials and not complete:
            raise RuntimeError(f"no candidate could be scored:\n{search.trials[-1].error}")
        ranked = sorted(complete, key=lambda each: (not each.within_limits, each.value))
        leaders = [self._choices.counts(each.params) for each in ranked[:_FINALISTS]]
        return self._best_of(leaders, starts)

    def _check_the_stored_scores(self, search: Search) -> None:
        """Only an experiment shows that `batches`, `forward` and `score` are as they were."""
        if (best := search.best) is None or best.value is None:
            return
        now = self._loss(self._choices.counts(best.params), self._scores_drafts)
        if not math.isclose(now, best.value, rel_tol=_SAME_SCORE, abs_tol=_NO_SCORE):
            warnings.warn(
                f"the best stored trial scored {best.value:.4g}, and now scores {now:.4g}. If "
                "batches, forward or score have changed, use a new directory; and to resume "
                "exactly, give the batches in the same order",
                stacklevel=4,
            )

    def _limits(self) -> dict[str, float]:
        """A millionth more, as `feasible` has decided, and rounding must not overrule it."""
        return {
            f"{name}_share": round(share * (1 + 1e-6), 12) for name, share in self._shares.items()
        }

    def _subject(self) -> str:
        digest = hashlib.sha256()
        for each in self._anatomy.original.parameters():
            digest.update(str(each.flatten()[:_HASHED_VALUES].tolist()).encode())
        return f"a model with the hash {digest.hexdigest()[:16]}"

    def _starts(self) -> list[Counts]:
        """The widths that the rankings suggest, without more and more of the blocks."""
        anatomy, planner, budget = self._anatomy, self._planner, self._budget
        harm = {}
        for index in range(len(planner.sizes), len(anatomy.full)):
            counts = anatomy.full.copy()
            counts[index] = 0
            saved = (budget.uses(anatomy.full) - budget.uses(counts)).sum()
            loss = self._candidates.calibration.distance(self._candidates.draft(counts))
            harm[index] = loss / saved if saved > 0 and math.isfinite(loss) else math.inf
        order, depths = sorted(harm, key=harm.__getitem__), []
        for count in range(len(order) + 1):
            counts = anatomy.full.copy()
            counts[order[:count]] = 0
            if budget.allows(planner.smallest(counts)):
                depths.append(counts)
        if (latency := self._latency) is not None:
            fast = (
                k for k, c in enumerate(depths) if self._timer.share(planner.smallest(c)) < latency
            )
            depths = depths[next(fast, -1) :]
        chosen = depths[:: max(len(depths) // (2 * _DEPTHS), 1)][:_DEPTHS]
        starts = [found for each in chosen if (found := self._fitted(each)) is not None]
        if starts:
            widest = np.where(
                np.arange(len(anatomy.full)) < len(planner.sizes), anatomy.full, starts[0]
            )
            same = Budget({**budget.shares, anatomy.flops: float(anatomy.flops(starts[0]))})
            starts.append(planner.even(widest, same))
        return _distinct(starts or [planner.smallest(depths[-1])])

    def _fitted(self, counts: Counts) -> Counts | None:
        if self._latency is None:
            return self._planner.greedy(counts, self._budget)
        return self._timer.fitted(counts, self._budget, self._latency)

    def _is_feasible(self, params: Any, least_use: float) -> bool:
        counts = self._choices.counts(params)
        is_feasible = self._budget.allows(counts) and self._budget.uses(counts).max() >= least_use
        self._refusals = 0 if is_feasible else self._refusals + 1
        if self._refusals > _MOST_REFUSALS:
            raise _NoneLeft
        return bool(is_feasible)

    def _loss(self, counts: Counts, is_draft: bool) -> float:
        if (key := (counts.tobytes(), is_draft)) not in self._losses:
            candidates = self._candidates
            with evaluating():
                if is_draft:
                    model = candidates.draft(counts, is_independent=self._score is not None)
                else:
                    model = candidates.build(counts).eval()
                if self._score is None:
                    self._losses[key] = candidates.calibration.distance(model)
            if self._score is not None:
                self._losses[key] = arguments.number("score(model)", self._score(model))
        return self._losses[key]

    def _objective(self, trial: Trial) -> dict[str, float]:
        counts = self._choices.counts(trial.params)
        metrics = {"score" if self._score else "distance": self._loss(counts, self._scores_drafts)}
        metrics |= {f"{name}_share": float(cost(counts)) for name, cost in self._costs.items()}
        if self._latency is not None:
            with evaluating():
                metrics["latency_share"] = self._timer.share(counts)
        return metrics

    def _best_of(self, leaders: list[Counts], starts: list[Counts]) -> nn.Module:
        """Drafts underrate dropped blocks, so the starts meet the leaders again, fully refitted."""
        with evaluating():
            fitted = [self._fitted(each) for each in leaders]
            if self._latency is None:
                starts = [self._planner.filled(each, self._budget) for each in starts]
        finalists = _distinct([*(each for each in fitted if each is not None), *starts])
        losses = [self._loss(each, is_draft=False) for each in finalists]
        counts = finalists[int(np.nan_to_num(losses, nan=math.inf).argmin())]
        with evaluating():
            return self._within_counted_budget(counts)

    def _within_counted_budget(self, counts: Counts) -> nn.Module:
        """The formulas are exact unless the work depends on the values, as an expert's does."""
        anatomy, flops = self._anatomy, self._anatomy.flops
        allowed = self._shares.get("flops", math.inf) * flops.total
        while True:
            # With a `score`, the result is the very model that was scored.
            model = self._candidates.build(counts, with_held_out=self._score is None)
            counted = anatomy.measured(anatomy.runner(model))["flops"] * anatomy.sample.size
            if counted <= allowed * (1 + 1e-9):
                return model
            if (counts == self._planner.smallest(counts)).all():
                refuse_if_unreachable("flops", self._shares["flops"], counted / flops.total)
            share = _BACK_OFF * float(flops(counts)) * allowed / counted
            counts = self._planner.greedy(counts, Budget({**self._budget.shares, flops: share}))


def _distinct(candidates: list[Counts]) -> list[Counts]:
    return list({each.tobytes(): each for each in candidates}.values())
