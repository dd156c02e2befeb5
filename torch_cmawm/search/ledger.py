"""The trials of a search. Each change goes to the planner and the store together, or to neither."""

import os
import secrets
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_cmawm.search.deciding.planner import Planner, Strategy
from torch_cmawm.search.records.goal import Goal
from torch_cmawm.search.records.messages import (
    Assignment,
    Failure,
    Identity,
    Outcome,
    Record,
    Standing,
    seed_of,
)
from torch_cmawm.search.records.trial import Trial, show, temporary_folder, trial_for
from torch_cmawm.search.records.validation import UNLIKE_SAMPLES, ValidationSums, are_alike
from torch_cmawm.search.running.failures import CANDIDATES_OWN
from torch_cmawm.search.running.mistakes import forgotten_mode
from torch_cmawm.search.running.ranks import RANKS, Choice
from torch_cmawm.search.storing import plain, settings
from torch_cmawm.search.storing.formats import Contents
from torch_cmawm.search.storing.store import NoStore, Store
from torch_cmawm.space.adoption import Adopter
from torch_cmawm.space.tree import Tree


class Ledger:
    def __init__(
        self,
        tree: Tree,
        goal: Goal,
        strategy: Strategy,
        seed: int | None,
        directory: Path | None,
        extend: bool,
        lacks_a_mode: bool = False,
    ) -> None:
        self._lacks_a_mode, self._has_met_a_command = lacks_a_mode, False
        self._tree, self.goal, self._strategy, self._directory = tree, goal, strategy, directory
        self._home = temporary_folder(self)[0] if directory is None else directory.resolve()
        self.mutex = threading.RLock()
        self._warned: set[str] = set()
        self._validation: ValidationSums | None = None  # of the first trial that has one
        self.store = (
            NoStore(directory) if directory is None or RANKS.following else Store(directory)
        )
        given = {**goal.as_arguments(), "algorithm": strategy.algorithm, "seed": seed}
        try:
            self._open({**given, "space": tree.description}, extend)
        except BaseException:
            self.store.release()
            raise

    def _open(self, given: dict[str, Any], extend: bool) -> None:
        found = self.store.read()
        if found is not None:
            try:
                settings.check_same(self._directory, found.settings, given, extend)
            except ValueError:
                if not _may_start_anew(found, given):
                    raise
                # A mistake has been mended, and there is no result that it could be mixed with.
                self.warn(
                    f"no trial in {self._directory} had succeeded, so the changed search starts "
                    "there from the beginning"
                )
                for record in found.records:
                    self.store.set_aside(record.number)
                found = None
        seed = secrets.randbits(63) if given["seed"] is None else given["seed"]
        fresh = {**given, "seed": seed, "id": secrets.token_hex(8), "monitors": [], "command": None}
        stored, records, standing, state = found or Contents(fresh, [], Standing(), "null")
        self._settings = {**stored, "space": given["space"], "limits": given["limits"]}
        if stored["space"] != given["space"]:
            records, state = self._adopt(records, stored["space"]), "null"
        if is_loosened := stored["limits"] != given["limits"]:
            records, state = list(map(self._under_looser_limits, records)), "null"
        self._seed, self.id = stored["seed"], stored["id"]
        self._planner = Planner(self._tree.layout, self.goal, self._strategy, self._seed)
        with self.store.explained():
            self._planner.resume(records, standing, plain.parse(state), rank_again=is_loosened)
            self.trials = [self._view(record) for record in records]
        self._interrupted = [r.number for r in records if r.outcome.state == "running"]
        newcomers = sorted(set(self.standing.front) - standing.kept) if is_loosened else []
        had_weights = newcomers and any(map(self.store.weights, standing.kept))
        if found is None or self._settings != stored or self.standing != standing:
            self._save(records, settings=self._settings, replaces_all=found is None)
        if had_weights:
            self.warn(
                f"trials {newcomers} lead within the new limits, but their weights were not kept, "
                "since they broke the old ones; train them again from their params"
            )

    def _under_looser_limits(self, record: Record) -> Record:
        """A candidate that was refused its training is owed one now."""
        outcome = record.outcome
        was_declined = outcome.state == "pruned" and outcome.value is None
        is_owed = was_declined and not self.goal.broken_limits(outcome.metrics)
        return _reopened(record) if is_owed else record

    def meet(self, identity: Identity) -> None:
        """Before an objective runs. Raises if its scores cannot be ranked with those so far."""
        records, old = self._planner.records, self._settings["command"]
        monitor = None if self.goal.first else identity.monitor
        if monitor is not None:
            settings.check_monitor(self._settings, records, monitor)
        self._question_the_mode(monitor)
        if identity.command is None:
            return
        new = settings.command_hash(self._settings, f"{identity.command} {identity.monitor}")
        if old not in (None, new) and any(r.outcome.state == "complete" for r in records):
            self.warn(
                "the command has changed since this search last ran, or its metrics_from has. New "
                "trials will be ranked with the old ones; if they train or score differently, use "
                "a new directory"
            )
        elif _all_failed(records) and (new != old or not self._has_met_a_command):
            # Where the command is the same, the script may have been mended since the last process.
            spared = (None,) if new != old else (None, *CANDIDATES_OWN)
            if failed := [r.number for r in records if r.outcome.failure not in spared]:
                why = "the command has changed" if new != old else "no trial has succeeded yet"
                self.warn(f"{why}, so the trials that failed are trained again")
                for number in failed:
                    self.store.set_aside(number)
                self.forgive(failed)
        self._has_met_a_command = True
        if new != old:
            self._save([], settings={**self._settings, "command": new})
            self._settings["command"] = new

    def _question_the_mode(self, monitor: str | None) -> None:
        if self._lacks_a_mode and monitor and (text := forgotten_mode(monitor)):
            self.warn(text)

    def warn(self, text: str) -> None:
        if text not in self._warned and not RANKS.following:
            self._warned.add(text)
            warnings.warn(text, stacklevel=1)

    def warn_about_the_best(self) -> None:
        if (text := self._planner.doubt_about_the_best()) is not None:
            self.warn(text)

    def _adopt(self, records: list[Record], old_space: dict[str, str]) -> list[Record]:
        try:
            adopter = Adopter(self._tree, old_space)
            adopted = [adopter.adopt(record.params) for record in records]
        except ValueError as error:
            raise ValueError(
                f"{self._directory} cannot be extended: {error}. {settings.WAY_OUT}"
            ) from None
        pairs = zip(records, adopted, strict=True)
        return [replace(record, key=new.key, is_outside=new.is_outside) for record, new in pairs]

    def _save(self, records: list[Record], **more: Any) -> None:
        self.store.save(records, self.standing, self._planner.state(), **more)

    def _params(self, record: Record) -> Any:
        """A new copy, which the objective may edit."""
        if record.is_outside:
            return Adopter(self._tree).adopt(record.params).params
        return self._tree.candidate(record.key)

    def _assignment(self, record: Record) -> Assignment:
        seed, params = seed_of(self._seed, record.number), self._params(record)
        return Assignment(
            *(record.number, params, seed, record.key, self.id, self.goal, record.started),
            home=self._home,
            is_stored=self._directory is not None,
            is_noisy=self._strategy.is_noisy,
            monitors=tuple(self._settings["monitors"]),
        )

    def _view(self, record: Record) -> Trial:
        assignment = self._assignment(record)
        return show(trial_for(assignment), record, assignment.params)

    @property
    def standing(self) -> Standing:
        return self._planner.standing

    @property
    def best(self) -> Trial | None:
        return self.trials[self.standing.front[0]] if self.standing.front else None

    @property
    def handed_out(self) -> int:
        return len(self.trials) - len(self._interrupted)

    def has_reached(self, target: float) -> bool:
        """In a noisy search it is the estimate that must, for one run may be lucky."""
        if not self.standing.front:
            return False
        value = self._planner.records[self.standing.front[0]].outcome.value
        value = value if self.standing.estimate is None else self.standing.estimate[0]
        return value is not None and self.goal.loss(value) <= self.goal.loss(target)

    @contextmanager
    def choosing(self) -> Iterator[Choice]:
        """Call `begin` inside. They are apart since a slow `feasible` must not hold up Ctrl-C."""
        with self.mutex:
            self.store.acquire()
            with self._planner.change():
                yield RANKS.agree_on_choice(self._choose)

    def _choose(self) -> Choice:
        number = self._interrupted[0] if self._interrupted else len(self.trials)
        earlier = self._planner.records[number] if self._interrupted else None
        if earlier is not None and not earlier.is_outside and self._strategy.feasible(earlier.key):
            return Choice(number, earlier.key, self._seed)
        # An interrupted candidate that is no longer allowed gives its number to a new one.
        key = self._planner.propose()
        if earlier is not None:
            self.store.set_aside(number)
        return Choice(number, key, self._seed)

    def begin(self, choice: Choice, timeout: float | None = None) -> Trial:
        number, key, self._seed = choice
        while len(self.trials) < number:  # trials from before this rank was started
            missed = self.begin(choice._replace(number=len(self.trials)))
            self._conclude(missed, missed.attempt.failure(Failure.DIED, "It ran on rank 0 alone."))
        record = Record(number, key, self._tree.candidate(key), time.time())
        self._planner.put(record)
        self._save([record])
        front = () if self._strategy.is_noisy else tuple(self._planner.front().values())
        trial = self._hand_out(
            record, timeout, front=front, stop_rule=self._planner.stop_rule(number)
        )
        self.trials[number : number + 1] = [trial]
        self._interrupted = [other for other in self._interrupted if other != number]
        return trial

    def _hand_out(self, record: Record, timeout: float | None, **more: Any) -> Trial:
        with suppress(FileNotFoundError):
            more["working_directory"] = os.getcwd()
        trial = trial_for(replace(self._assignment(record), timeout=timeout, **more))
        trial.attempt.show_warning = self.warn
        return trial

    def control(self, timeout: float | None) -> Trial:
        """The quickest complete trial again, as a check that is never recorded."""
        complete = [r for r in self._planner.records if r.outcome.state == "complete"]
        record = min(complete, key=lambda r: (r.finished or r.started) - r.started)
        return self._hand_out(record, timeout, home=None, is_stored=False, is_control=True)

    def finish(self, trial: Trial, outcome: Outcome) -> Outcome:
        """If the store cannot be written, nothing changes, and the trial can be told again.
        Returns the outcome on which all ranks agree."""
        with self.mutex, self._planner.change():
            outcome = RANKS.agree_on_outcome(outcome)
            self._conclude(trial, outcome)
        for text in outcome.warnings:
            self.warn(text)
        self._validation = self._validation or outcome.validation
        if not are_alike(self._validation or {}, outcome.validation or {}):
            self.warn(UNLIKE_SAMPLES)
        self._question_the_mode(next(reversed(outcome.monitors), None))
        return outcome

    def _conclude(self, trial: Trial, outcome: Outcome) -> None:
        number, plain_outcome = trial.number, replace(outcome, model=None, validation=None)
        record = replace(self._planner.records[number], finished=time.time(), outcome=plain_outcome)
        record = self._planner.conclude(record)
        more = {}
        if outcome.value is not None and outcome.monitors and not self._settings["monitors"]:
            more["settings"] = {**self._settings, "monitors": list(outcome.monitors)}
        self._save([record], models={number: outcome.model}, **more)
        self._settings = more.get("settings", self._settings)
        self._interrupted = [other for other in self._interrupted if other != number]
        for view in {trial, self.trials[number]}:  # two, if it came back from another process
            assignment = self._assignment(record)
            view.attempt.close(assignment)
            show(view, record, assignment.params)

    def take_back(self, numbers: Iterable[int]) -> None:
        """Trials that `run` could not finish are the next to be asked for."""
        records = self._planner.records
        unfinished = {n for n in numbers if records[n].outcome.state == "running"}
        self._interrupted = sorted({*self._interrupted, *unfinished})

    def forgive(self, numbers: list[int]) -> None:
        """Failed trials that were not at fault become interrupted ones."""
        with self.mutex, self._planner.change():
            records = [_reopened(self._planner.records[number]) for number in numbers]
            self._planner.reopen(records)
            self._save(records)
        for record in records:
            show(self.trials[record.number], record, self._params(record))
        self.take_back(numbers)


def _reopened(record: Record) -> Record:
    return replace(record, finished=None, outcome=Outcome(), loss=None)


def _may_start_anew(found: Contents, given: dict[str, Any]) -> bool:
    """Also a search that was stopped in its first trials, to be given the `mode` that it lacked."""
    has_not_begun = all(record.outcome.state == "running" for record in found.records)
    return _all_failed(found.records) or (has_not_begun and given["mode"] != found.settings["mode"])


def _all_failed(records: list[Record]) -> bool:
    """Of those that have ended, of which there is one at least."""
    return {record.outcome.state for record in records} - {"running"} == {"failed"}
