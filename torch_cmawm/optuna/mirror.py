"""Keeps a planner abreast of a study, whose storage is the only lasting record."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from torch_cmawm.literals import Mode
from torch_cmawm.optuna.inference import Distributions, StudySpace
from torch_cmawm.optuna.ranges import CurrentRange
from torch_cmawm.search.deciding.planner import Planner, Strategy
from torch_cmawm.search.records.errors import SearchExhausted
from torch_cmawm.search.records.goal import Goal, Limit
from torch_cmawm.search.records.messages import Outcome, Record, Standing

_WITNESSES = 500  # the latest trials, from which conditions are inferred
_LARGEST = 1e280  # Optuna takes infinite values


class Mirror:
    """Record i of the planner is the study's trial i."""

    def __init__(self, seed: int, modes: Sequence[Mode]) -> None:
        self._seed = seed
        self._goal = Goal(tuple(modes), tuple(f"value {i}" for i in range(len(modes))))
        self._ranges: dict[str, CurrentRange] = {}
        self._constraints: set[str] = set()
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
            is_over = trial.state.is_finished()
            for name, seen in trial.distributions.items():
                known = self._ranges.setdefault(name, CurrentRange())
                if is_over:
                    known.note(seen)
                elif known.distribution is None:
                    known.widen(seen)
            if is_over:
                self._noted.add(trial.number)
                self._constraints.update(_constraints(trial))
                if trial.state == TrialState.COMPLETE or trial.intermediate_values:
                    self._witnesses = [*self._witnesses[1 - _WITNESSES :], trial]
                    self._doubted |= self._contradicts(trial)
        current = {name: known.distribution for name, known in self._ranges.items()}
        return {name: each for name, each in current.items() if not each.single()}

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
        try:
            key = self._planner.propose()
        except SearchExhausted:  # a study runs for as many trials as it was told to
            unit = np.random.default_rng([self._seed, 3, number]).random(len(space.layout))
            key = space.layout.key(space.layout.from_unit_cube(unit))
        self._proposed[number] = space.params(key)
        self._place(space, number, self._proposed[number])
        return dict(self._proposed[number])

    def _current_space(self, distributions: Distributions) -> StudySpace:
        """If the space or the constraints have changed, the planner is told all trials again."""
        old, limits = self._space, tuple(Limit(n, "max", 0.0) for n in sorted(self._constraints))
        changed = old is None or old.distributions != distributions or limits != self._goal.limits
        if old is not None and not changed and not self._doubted:
            return old
        space, self._doubted = StudySpace(distributions, self._witnesses), False
        if old is None or changed or space.layout.dimensions != old.layout.dimensions:
            self._goal = Goal(self._goal.modes, self._goal.names, limits)
            self._planner = Planner(space.layout, self._goal, Strategy(), self._seed)
            self._planner.resume([], Standing(), None, rank_again=False)
            self._open: set[int] = set()
        self._space = space
        return space

    def _catch_up(self, space: StudySpace, trials: Sequence[FrozenTrial], number: int) -> None:
        for trial in trials:
            fresh = trial.number >= len(self._planner.records)
            if trial.state.is_finished() and (fresh or trial.number in self._open):
                self._planner.conclude(
                    self._place(space, trial.number, trial.params, self._outcome(trial))
                )
                self._open.discard(trial.number)
                self._proposed.pop(trial.number, None)
            elif trial.number in self._open or (fresh and trial.number < number):
                self._place(
                    space, trial.number, self._proposed.get(trial.number, {}) | trial.params
                )

    def _place(
        self, space: StudySpace, number: int, params: dict[str, Any], outcome: Outcome | None = None
    ) -> Record:
        for missing in range(len(self._planner.records), number):
            self._place(space, missing, {})
        key, is_outside = space.key(params), not space.holds(params)
        record = Record(number, key, None, 0, None, outcome or Outcome(), is_outside=is_outside)
        self._planner.put(record)
        self._open.add(number)
        return record

    def _outcome(self, trial: FrozenTrial) -> Outcome:
        values = [min(max(value, -_LARGEST), _LARGEST) for value in trial.values or [math.nan]]
        if trial.state == TrialState.FAIL or any(map(math.isnan, values)):
            return Outcome(state="failed")
        constraints = _constraints(trial)
        if trial.state == TrialState.COMPLETE:  # to Optuna, one that is not set is not broken
            constraints = dict.fromkeys(self._constraints, 0.0) | constraints
        return Outcome(
            state="complete" if trial.state == TrialState.COMPLETE else "pruned",
            value=values[0],
            curve=sorted(trial.intermediate_values.items()),
            metrics=dict(zip(self._goal.names, values, strict=False)) | constraints,
        )


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    """Each is kept at 0 or below. Before Optuna 5, they were a list among the system's notes."""
    given = getattr(trial, "constraints", None)
    if given is None:
        given = dict(enumerate(trial.system_attrs.get("constraints") or ()))
    return {f"constraint {k}": min(max(v, -_LARGEST), _LARGEST) for k, v in given.items()}
