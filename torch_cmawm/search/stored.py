"""`load`: a search as its directory holds it."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch_cmawm.literals import Mode
from torch_cmawm.search.records.goal import Goal
from torch_cmawm.search.records.messages import Assignment, seed_of
from torch_cmawm.search.records.trial import Trial, show, trial_for
from torch_cmawm.search.storing import database
from torch_cmawm.search.storing.reading import read_contents, read_weights
from torch_cmawm.search.storing.settings import goal_of


@dataclass(frozen=True)
class StoredSearch:
    """What a search directory held when `load` read it. The fields are those of `Search`."""

    trials: list[Trial]
    best: Trial | None
    mode: Mode
    directory: Path
    front: list[Trial] = field(default_factory=list)
    estimate: tuple[float, float] | None = None
    goal: Goal = field(default_factory=Goal)  # this and the next two are for our own commands
    space: dict[str, str] = field(default_factory=dict)
    location: Path = Path()  # `directory`, wherever the process goes next

    def weights(self, trial: Trial) -> bytes | None:
        """As `Search.weights`."""
        if (found := read_weights(self.location, trial.number)) is not None:
            return found
        was_leading = trial.number in [member.number for member in self.front]
        if was_leading and trial.number not in read_contents(self.location).standing.kept:
            raise RuntimeError(f"{self.directory} has a new best trial; load() it again")
        return None

    def __repr__(self) -> str:
        return f"<{len(self.trials)} trials from {self.directory}, best: {self.best}>"


def load(directory: str | os.PathLike[str]) -> StoredSearch:
    """Reads `.trials`, `.best` and `.front` from a search directory, even while the search runs.

    No space is needed, so an option that is not plain data, such as a class, comes back as text.

    Args:
        directory: The `directory` of a `Search`. Nothing in it is changed.

    >>> from torch_cmawm import Int, Search
    >>> Search({"k": Int(1, 3)}, directory="runs/k").run(lambda trial: trial.params["k"])
    >>> load("runs/k").best.params
    {'k': 1}
    """
    path = Path(directory).expanduser()
    settings, records, standing, _ = read_contents(path)
    with database.explained(path):
        goal = goal_of(settings)
        shared: dict[str, Any] = {"search_id": settings["id"], "goal": goal, "home": path.resolve()}
        trials = []
        for record in records:
            seed = seed_of(settings["seed"], record.number)
            assignment = Assignment(record.number, record.params, seed, **shared)
            trials.append(show(trial_for(assignment), record, record.params))
        front = [trials[number] for number in standing.front]
        best, space = next(iter(front), None), dict(settings["space"])
    return StoredSearch(
        trials, best, goal.modes[0], path, front, standing.estimate, goal, space, shared["home"]
    )
