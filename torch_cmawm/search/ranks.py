"""One candidate trained by several processes, each of which runs the user's whole script.

Rank 0 leads: it owns the directory and makes every decision. The others follow, each with a
replica of the search, and take the leader's decisions from the job's key-value store.

Under `torchrun` that store is there from the start. Lightning's `ddp` starts the other ranks
only inside the first `fit`, so they find their first trial in the environment that they inherit.
"""

import json
import os
from datetime import timedelta
from typing import Any

import torch.distributed as distributed

_OFFER = "TORCH_CMAWM_TRIAL"
_PATIENCE = timedelta(days=7)  # a dead leader closes the connection long before this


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

    def offer(self, number: int, key: tuple[Any, ...]) -> None:
        """Tells any ranks that this process is about to start which trial they are to train."""
        if not self.following and not self._leading():
            os.environ[_OFFER] = json.dumps([number, key])
            self._offered = True

    def first_trial(self) -> Any:
        """For a follower that has yet to join the leader: the trial on offer. Else `None`."""
        if not self.following or self._together:
            return None
        self._together = True
        return json.loads(os.environ[_OFFER])

    def agree(self, decision: Any) -> Any:
        """The leader's `decision`, which is plain data. All ranks must call this in step."""
        if not (self._together if self.following else self._leading()):
            return decision
        if self._store is None:
            address, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
            self._store = distributed.TCPStore(address, port, timeout=_PATIENCE)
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
        launched = self._offered and distributed.is_available() and distributed.is_initialized()
        return self._together or (launched and _world_size() > 1)


def _world_size() -> int:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_world_size()  # Lightning unsets the variable after each fit
    return int(os.environ.get("WORLD_SIZE", 1))


RANKS = Ranks()
