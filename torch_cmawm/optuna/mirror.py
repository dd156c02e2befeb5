"""Keeps our algorithm abreast of a study, whose storage is the only lasting record."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from torch_cmawm.optuna.inference import Distributions, StudySpace, widen
from torch_cmawm.search.algorithms import Screened, proposals_of, small_tensors
from torch_cmawm.search.history import History
from torch_cmawm.search.novelty import SearchExhausted, first_new
from torch_cmawm.search.pruning import Losses, as_if_finished
from torch_cmawm.space.layout import Key

_WITNESSES = 500  # the latest trials, from which conditions are inferred


class Mirror:
    """Row i of the history is the study's trial i."""

    def __init__(self, seed: int, sign: int) -> None:
        self._seed, self._sign = seed, sign
        self._distributions: dict[str, Any] = {}
        self._noted: set[int] = set()
        self._witnesses: list[FrozenTrial] = []
        self._proposed: dict[int, dict[str, Any]] = {}  # to trials that are still open
        self._space: StudySpace | None = None
        self._doubted = False  # whether a trial has contradicted the conditions

    def distributions(self, trials: Sequence[FrozenTrial]) -> dict[str, Any]:
        """Every parameter seen so far, each after those that it may depend on."""
        for trial in trials:
            if trial.number in self._noted:
                continue
            for name, seen in trial.distributions.items():
                self._distributions[name] = widen(self._distributions.get(name), seen)
            if trial.state.is_finished():
                self._noted.add(trial.number)
                if trial.state == TrialState.COMPLETE or trial.intermediate_values:
                    self._witnesses = [*self._witnesses[1 - _WITNESSES :], trial]
                    self._doubted |= self._contradicts(trial)
        return {name: d for name, d in self._distributions.items() if not d.single()}

    def _contradicts(self, trial: FrozenTrial) -> bool:
        if self._space is None:
            return False
        key = self._space.key(trial.params)
        pairs = zip(self._space.layout.dimensions, key, strict=True)
        return any(dimension.is_active(key) == (gene is None) for dimension, gene in pairs)

    def propose(
        self, trials: Sequence[FrozenTrial], number: int, distributions: Distributions
    ) -> dict[str, Any]:
        space = self._current_space(distributions)
        if not len(space.layout):
            return {}
        self._catch_up(space, trials, number)
        random = np.random.default_rng([self._seed, 2, number])
        proposals = proposals_of(self._algorithm, self._history, random)
        try:
            key = first_new(self._history, proposals, lambda key: True, set(), random)
        except SearchExhausted:  # a study runs for as many trials as it was told to
            key = space.layout.key(space.layout.from_unit_cube(random.random(len(space.layout))))
        self._place(number, key)
        self._proposed[number] = space.params(key)
        return dict(self._proposed[number])

    def _current_space(self, distributions: Distributions) -> StudySpace:
        """If the space has changed, the algorithm starts over and is told all trials again."""
        old = self._space
        changed = old is None or old.distributions != distributions
        if old is not None and not changed and not self._doubted:
            return old
        space, self._doubted = StudySpace(distributions, self._witnesses), False
        if old is None or changed or space.layout.dimensions != old.layout.dimensions:
            self._history, self._open = History(space.layout), set[int]()
            self._best_loss, self._best_curve = math.inf, list[tuple[int, float]]()
            if len(space.layout):
                with small_tensors():
                    self._algorithm = Screened(space.layout, self._seed)
        self._space = space
        return space

    def _catch_up(self, space: StudySpace, trials: Sequence[FrozenTrial], number: int) -> None:
        for trial in trials:
            fresh = trial.number >= len(self._history)
            if trial.state.is_finished() and (fresh or trial.number in self._open):
                self._place(trial.number, space.key(trial.params))
                loss, share = self._loss(trial)
                self._history.losses[trial.number], point = loss, self._history.points[trial.number]
                self._history.pruned[trial.number] = share < 1
                with small_tensors():
                    self._algorithm.tell(trial.number, point, loss, share)
                self._open.discard(trial.number)
                self._proposed.pop(trial.number, None)
            elif trial.number in self._open or (fresh and trial.number < number):
                params = self._proposed.get(trial.number, {}) | trial.params
                self._place(trial.number, space.key(params))

    def _place(self, number: int, key: Key) -> None:
        while len(self._history) <= number:
            self._open.add(len(self._history))
            self._history.add((None,) * len(key))
        self._history.move(number, key)

    def _loss(self, trial: FrozenTrial) -> tuple[float, float]:
        """Also the share of a whole trial that it took."""
        if trial.state == TrialState.FAIL or trial.value is None or math.isnan(trial.value):
            return math.inf, 1.0
        loss, curve = max(self._sign * trial.value, -1e300), list(trial.intermediate_values.items())
        if trial.state == TrialState.COMPLETE and loss < self._best_loss:
            self._best_loss, self._best_curve = loss, curve
        elif trial.state == TrialState.PRUNED and curve and self._best_curve:
            own, best = (Losses.of(c, self._sign) for c in (curve, self._best_curve))
            return as_if_finished(loss, own, best, self._best_loss)
        return loss, 1.0
