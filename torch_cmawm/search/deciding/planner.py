"""Everything that a search decides, from its records alone."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torch_cmawm.search.deciding import algorithms
from torch_cmawm.search.deciding.algorithms import ALGORITHMS, Algorithm, small_tensors
from torch_cmawm.search.deciding.history import History
from torch_cmawm.search.deciding.novelty import first_new
from torch_cmawm.search.deciding.pruning import Forecast, Pruner, Rival
from torch_cmawm.search.deciding.race import Pooling, Race
from torch_cmawm.search.records.curves import Course
from torch_cmawm.search.records.errors import SearchExhausted
from torch_cmawm.search.records.goal import Goal, Losses, joined, ranking_loss
from torch_cmawm.search.records.messages import AlgorithmState, Record, Standing
from torch_cmawm.space.layout import Key, Layout

_CONTENDERS = 8  # in a noisy search, the candidates whose weights are kept


@dataclass(frozen=True)
class Strategy:
    """The arguments of `Search` that bear on what is trained."""

    algorithm: str = "auto"
    start: list[Key] = field(default_factory=list)
    feasible: Callable[[Key], bool] = lambda key: True
    prunes: bool = False
    is_noisy: bool = False
    has_feasible: bool = False

    def check(self, goal: Goal) -> None:
        if goal.several and self.is_noisy:
            raise ValueError("noisy=True takes one objective; keep one, and make the others limits")
        if self.algorithm != "auto" and (goal.several or self.is_noisy):
            wish = "several objectives" if goal.several else "noisy=True"
            raise ValueError(f'algorithm {self.algorithm!r} cannot take {wish}; use "auto"')


class Planner:
    def __init__(self, layout: Layout, goal: Goal, strategy: Strategy, seed: int) -> None:
        self._layout, self._goal, self._strategy, self._seed = layout, goal, strategy, seed
        self._algorithm: Algorithm | None = None  # a space of constants needs none
        if len(layout):
            with small_tensors():
                self._algorithm = ALGORITHMS[strategy.algorithm](layout, seed)
        self._race = Race(layout) if strategy.is_noisy else None
        self.records: list[Record] = []
        self.standing = Standing()
        self._replaced: list[tuple[int, list[Record]]] | None = None  # in the present `change`
        self._courses: dict[int, Course] = {}

    def resume(
        self, records: Iterable[Record], standing: Standing, state: AlgorithmState, rank_again: bool
    ) -> None:
        """Without a state, the algorithm learns it from the records. `rank_again` is for limits
        that have changed."""
        self.records, self.standing = list(records), standing
        self._rebuild_history()
        if rank_again:
            front: dict[int, Losses] = {}
            for record in filter(self._contends, self.records):
                front = joined(front, record.number, self._losses(record))
            if self._race is not None:  # which ranks them below
                front = dict.fromkeys(sorted({*front, *standing.kept}), ())
            self.standing = standing = Standing(tuple(front))
        if state is not None:
            self._load(state)
        else:
            for record in self.records:
                if record.loss is not None and not record.is_outside:
                    self._tell_algorithm(record, share=0.0)
        if self._race is None and standing.contenders:  # it was noisy until now
            best = min(standing.kept, key=lambda n: (self._losses(self.records[n]), n))
            self.standing = Standing((best,), idle=standing.idle)
        elif self._race is not None and not standing.contenders:
            self.standing = self._noisy_standing(self._race, standing.kept, standing.idle)

    def state(self) -> AlgorithmState:
        state = {} if self._algorithm is None else self._algorithm.state()
        model = None if self._race is None else self._race.model
        return state if model is None else {**state, "race": model.state()}

    def _load(self, state: Mapping[str, Any]) -> None:
        if self._algorithm is not None:
            self._algorithm.load(dict(state))
        if self._race and self._race.model and "race" in state:
            self._race.model.load(state["race"])

    @contextmanager
    def change(self) -> Iterator[None]:
        """If the block raises, as when the store cannot be written, nothing has changed."""
        state, standing, self._replaced = self.state(), self.standing, []
        try:
            yield
        except BaseException:
            self.standing = standing
            self._load(state or {})
            for number, old in reversed(self._replaced):
                self.records[number : number + 1] = old
            if self._replaced:
                self._rebuild_history()
            raise
        finally:
            self._replaced = None

    def propose(self) -> Key:
        """Raises `SearchExhausted` if nothing is left to train."""
        history, start = self._history, self._strategy.start
        while start and start[0] in history.keys:
            del start[0]
        if start:
            return start[0]
        if (key := self._repeat(is_last_resort=False)) is not None:
            return key
        try:
            return self._new_candidate()
        except SearchExhausted:
            if (key := self._repeat(is_last_resort=True)) is None:
                raise
            return key

    def _repeat(self, is_last_resort: bool) -> Key | None:
        race, feasible = self._race, self._strategy.feasible
        return None if race is None else race.repeat(self._history, feasible, is_last_resort)

    def _new_candidate(self) -> Key:
        history, algorithm, feasible = self._history, self._algorithm, self._strategy.feasible
        # Each trial has a stream of its own, so a resumed search needs no generator's state.
        random = np.random.default_rng([self._seed, 2, len(history)])
        check = (lambda x: feasible(self._layout.key(x))) if self._strategy.has_feasible else None
        points = algorithms.proposals_of(algorithm, history, random, check) if algorithm else ()
        return first_new(history, points, feasible, random)

    def put(self, record: Record) -> None:
        """Adds a trial, or replaces its record."""
        place = slice(record.number, record.number + 1)
        if self._replaced is not None:
            self._replaced.append((record.number, self.records[place]))
        self.records[place] = [record]
        self._note(record)

    def reopen(self, records: list[Record]) -> None:
        """Trials that had ended are running again, and never counted."""
        for record in records:
            self.put(record)
        self.standing = replace(self.standing, idle=max(self.standing.idle - len(records), 0))

    def conclude(self, record: Record) -> Record:
        """Learns from a trial that has ended. Returns its record, with the loss it counts as."""
        losses = self._losses(record)
        forecast = Forecast(losses[0], 1.0)
        if record.outcome.state == "pruned":
            course = record.course(self._goal)
            forecast = self._pruner().forecast(losses[0], course, losses[1:])
        record = replace(record, loss=forecast.loss)
        self.put(record)
        contends = self._contends(record)
        if self._race is not None:
            numbers = self.standing.kept | ({record.number} if contends else set())
            idle, steps = self.standing.idle + 1, Pooling.fit_steps
            self.standing = self._noisy_standing(self._race, numbers, idle, steps)
        else:
            before = self.front()
            front = joined(before, record.number, losses) if contends else before
            is_progress = record.number in front and losses not in before.values()
            idle = 0 if is_progress else self.standing.idle + 1
            self.standing = Standing(tuple(front), idle=idle)
        if not record.is_outside and not self._is_repeat(record.number):
            self._tell_algorithm(record, forecast.share)
        return record

    def _contends(self, record: Record) -> bool:
        outcome = record.outcome
        return outcome.state == "complete" and self._goal.within_limits(outcome.metrics)

    def _advances_the_front(self, number: int) -> bool:
        """A trial that only ties with an earlier one is on the front, but is no progress."""
        front = self.front()
        return number in front and number == min(n for n in front if front[n] == front[number])

    def doubt_about_the_best(self) -> str | None:
        if self._race is None or not self.standing.front:
            return None
        key = self.records[self.standing.front[0]].key
        estimates = self._race.rank(self._history).estimates
        if not (bad := sum(each.bad_runs for each in estimates if each.key == key)):
            return None
        return (
            f"{bad} of the best candidate's {self._history.key_of.count(key)} runs failed, "
            "diverged or broke a limit; its estimate is that of the others"
        )

    def _noisy_standing(self, race: Race, numbers: set[int], idle: int, steps: int = 0) -> Standing:
        """Only the trials in `numbers` still have their weights, so only they can be the best.
        Any other candidate can come back by being repeated."""
        estimates = race.rank(self._history, steps).estimates
        contenders = [(each, own) for each in estimates if (own := numbers & set(each.runs))]
        if not contenders:
            return Standing(idle=idle)
        picks = [min(own, key=lambda n: (self.records[n].loss, n)) for _, own in contenders]
        stays = (best := contenders[0][0]).key in [self.records[n].key for n in self.standing.front]
        luckiest = min(picks, key=lambda n: (self.records[n].loss, n))  # the best, if noisy ends
        kept = tuple(dict.fromkeys([*picks[:_CONTENDERS], luckiest]))
        return Standing(kept[:1], kept, (self._goal.loss(best.mean), best.error), idle * stays)

    def _is_repeat(self, number: int) -> bool:
        keys = self._history.key_of
        return self._race is not None and keys.index(keys[number]) < number

    def front(self) -> dict[int, Losses]:
        return {number: self._losses(self.records[number]) for number in self.standing.front}

    def stop_rule(self, number: int) -> Pruner | None:
        return self._pruner() if self._strategy.prunes and not self._is_repeat(number) else None

    def _pruner(self) -> Pruner:
        front, known = self.front(), self._courses
        self._courses = {n: known.get(n) or self.records[n].course(self._goal) for n in front}
        return Pruner([Rival(losses, self._courses[n]) for n, losses in front.items()])

    def _losses(self, record: Record) -> Losses:
        return self._goal.losses(record.outcome.value, record.outcome.metrics)

    def _tell_algorithm(self, record: Record, share: float) -> None:
        if self._algorithm is not None and record.loss is not None:
            history, number, loss = self._history, record.number, record.loss
            if self._goal.several and math.isfinite(loss):  # each advance beats all before it
                loss = -1.0 - number if self._advances_the_front(number) else 1.0
            loss = ranking_loss(loss, history.constraints[number].tolist(), self._goal.upper_bounds)
            with small_tensors():
                self._algorithm.tell(number, history.points[number], float(loss), share)

    def _rebuild_history(self) -> None:
        self._history = History(self._layout, len(self._goal.modes) - 1, self._goal.upper_bounds)
        self._courses = {}
        for record in self.records:
            self._note(record)

    def _note(self, record: Record) -> None:
        self._history.place(record.number, record.key, record.is_outside)
        if record.loss is not None:
            outcome, goal = record.outcome, self._goal
            known = {n: v for n, v in outcome.metrics.items() if math.isfinite(v)}
            metrics = goal.costs(known), goal.constraints(known)
            self._history.score(record.number, record.loss, outcome.state == "pruned", *metrics)
