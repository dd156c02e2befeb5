"""One candidate trained by several processes, each of which runs the user's whole script.

Rank 0 leads: it owns the directory and makes every decision. The others follow, each with a
replica of the search, and take the leader's decisions from the job's key-value store.

Under `torchrun` that store is there from the start. Lightning's `ddp` starts the other ranks
only inside the first `fit`, so they find their first trial in the environment that they inherit.
"""

import json
import os
import sys
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import timedelta
from typing import Any, NamedTuple

from torch_cmawm.search.records.errors import SearchExhausted
from torch_cmawm.search.records.messages import Assignment, Failure, Outcome

_OFFER = "TORCH_CMAWM_TRIAL"
_PATIENCE = timedelta(days=7)  # a dead leader closes the connection long before this


class Choice(NamedTuple):
    """What is to be trained next."""

    number: int
    key: tuple[Any, ...]
    seed: int  # the search's, which the leader may have drawn at random


class Ranks:
    def __init__(self) -> None:
        environment = os.environ
        self._together = "TORCHELASTIC_RUN_ID" in environment and _world_size() > 1
        if self._together:
            self.following = int(environment["RANK"]) > 0
        else:
            self.following = _OFFER in environment and int(environment.get("LOCAL_RANK", 0)) > 0
        self._offered = False
        self._store: Any = None
        self._count = 0
        self._latest: Choice | None = None

    @property
    def are_several(self) -> bool:
        return self.following or self._leading()

    def offer(self, assignment: Assignment) -> None:
        """Tells any ranks that this process is about to start which trial they are to train."""
        if not self.are_several and self._latest is not None:
            os.environ[_OFFER] = json.dumps([assignment.number, assignment.key, self._latest.seed])
            self._offered = True

    def agree_on_choice(self, choose: Callable[[], Choice]) -> Choice:
        decision: Any = None
        if self.following and not self._together:  # it has yet to join the leader
            self._together, decision = True, json.loads(os.environ[_OFFER])
        else:
            try:
                decision = None if self.following else choose()
            except SearchExhausted as error:
                decision = str(error)
            decision = self.agree(decision)
        if isinstance(decision, str):
            raise SearchExhausted(decision)
        self._latest = Choice(decision[0], tuple(decision[1]), decision[2])
        return self._latest

    def agree_on_outcome(self, own: Outcome) -> Outcome:
        """The leader's, but for the weights, which every rank has."""
        if not self.are_several:
            return own
        fields = self.agree(asdict(replace(own, model=None)))
        fields["curve"] = tuple(map(tuple, fields["curve"]))
        fields["failure"] = fields["failure"] and Failure(fields["failure"])
        return replace(Outcome(**fields), model=own.model)

    def agree(self, decision: Any) -> Any:
        """The leader's `decision`, which is plain data. All ranks must call this in step."""
        if not (self._together if self.following else self._leading()):
            return decision
        if self._store is None:
            address, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
            from torch.distributed import TCPStore

            self._store = TCPStore(address, port, timeout=_PATIENCE)
        self._count += 1
        name = f"torch_cmawm/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}/{self._count}"
        if self.following:
            decision = json.loads(self._store.get(name))
            if self._store.add(f"{name}/readers", 1) == _world_size() - 1:
                self._store.set(f"{name}/read", "")
        else:
            self._store.set(name, json.dumps(decision))
            self._store.wait([f"{name}/read"])  # the store may end with this process
        return decision

    def _leading(self) -> bool:
        launched = self._offered and _process_group() is not None
        return self._together or (launched and _world_size() > 1)


def _process_group() -> Any:
    distributed = sys.modules.get("torch.distributed")  # a worker may have no need of torch
    is_up = distributed and distributed.is_available() and distributed.is_initialized()
    return distributed if is_up else None


def is_first_rank() -> bool:
    if (group := _process_group()) is not None:
        return bool(group.get_rank() == 0)
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK"))


def _world_size() -> int:
    if (group := _process_group()) is not None:
        return int(group.get_world_size())  # Lightning unsets the variable after each fit
    return int(os.environ.get("WORLD_SIZE", 1))


RANKS = Ranks()
