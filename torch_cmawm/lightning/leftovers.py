"""Keeps what one trial did to a shared object from the next trial; or else names it."""

from __future__ import annotations

import copy
import weakref
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeGuard

from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_cmawm.lightning import internals
from torch_cmawm.lightning.internals import is_a
from torch_cmawm.measuring.snapshots import SCALARS, Change, Items, Part, Row, Snapshot, Stream
from torch_cmawm.search.records.attempt import Attempt

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

_LOAN = "torch_cmawm_loan"
_Training = tuple[
    str, Callable[[], object]
]  # a search, and a weak reference to a trial's evaluations


def is_machinery(thing: object) -> bool:
    """Whether an object is ours or the compiler's, and so no part of a training's state."""
    home = getattr(
        thing if callable(thing) and hasattr(thing, "__code__") else type(thing), "__module__", ""
    )
    is_compilers = str(home).startswith(("torch._dynamo", "torch._inductor", "torch.fx"))
    is_ours = str(home).startswith("torch_cmawm.") or is_a(thing, "Scoring")
    return is_ours or (is_compilers and not isinstance(thing, nn.Module))


@dataclass
class _Loan:
    """Kept on a shared object, whose copies and pickles do not take it along."""

    users: int = 0
    changes: list[Change] = field(default_factory=list)

    def __reduce__(self) -> tuple[type[_Loan], tuple[()]]:
        return _Loan, ()


def was_lent(thing: object) -> bool:
    return _LOAN in vars(thing)


def undo_the_last_trial(thing: object) -> list[str]:
    """Leaves alone what the user has set since. Returns the places that cannot be put back."""
    loan = getattr(thing, "__dict__", {}).get(_LOAN)
    if loan is None or loan.users:
        return []
    changes, loan.changes = [each for each in loan.changes if each.still_holds], []
    return [change.place for change in changes if not change.undo()]


@contextmanager
def lent(thing: object, name: str, attempt: Attempt) -> Iterator[None]:
    """The trial finds `thing` as the first trial found it. It stays the same object, since the
    user's closures may hold it; and it keeps the last trial's changes, for them to be looked at."""
    loan: _Loan = vars(thing).setdefault(_LOAN, _Loan())
    histories = [(c.part, _appended(c)) for c in loan.changes if _appended(c) and c.still_holds]
    if loan.users:
        attempt.warn(
            f"trials on several threads share {name}, and each sees the others' changes to it; "
            "pass a function that makes a new one, or use workers"
        )
        histories = []
    for place in undo_the_last_trial(thing)[:1]:
        attempt.warn(_shared(place))

    def ignores(each: object) -> bool:
        is_a_run = each is internals.open_run(thing) and is_a(thing, "Logger")
        return is_machinery(each) or is_a(each, "Trainer") or is_a_run

    snapshot = None if loan.users else Snapshot({name: thing}, ignores, keeps_arrays=True)
    loan.users += 1
    try:
        yield
    finally:
        loan.users -= 1
        for part, earlier in histories:  # a list that only grows is the user's record of all trials
            start = len(part.saved[""])
            part.thing[start:start] = earlier
        if snapshot is not None:
            loan.changes = snapshot.changes()


def _appended(change: Change) -> list[object]:
    part, after = change.part, change.after
    if not (isinstance(part, Items) and isinstance(part.thing, list) and isinstance(after, Row)):
        return []
    before = part.saved[""]
    is_prefix = all(old is new for old, new in zip(before, after, strict=False))
    return after[len(before) :] if is_prefix else []


def _shared(place: str) -> str:
    return (
        f"trials share {place}, and start with it as an earlier trial left it; if it bears on "
        "training, make it anew in each trial, or copy it"
    )


# Objects that training has changed: for which training, and each field as it was left.
_CHANGED = WeakIdKeyDictionary()
_FIRST_STATES = WeakIdKeyDictionary()  # of callbacks, with the training that last had them
# The same for trained weights, by their address and content: a new layer may wrap old memory.
_TRAINED: dict[tuple[int, int], _Training] = {}
_MOST_TRAINED = 20_000
# The lists of plain values that the last model held, with their lengths when its fit ended.
_LISTS: dict[int, tuple[list[object], int, _Training]] = {}


class LeftoverCheck:
    """For the objects of one fit that we were not given, and so cannot put back."""

    def __init__(self, trainer: Trainer, module: LightningModule, attempt: Attempt) -> None:
        self._training = _training_of(attempt)
        roots: dict[str, object] = {"data": vars(trainer).get("datamodule"), "model": module}
        roots |= {type(each).__name__: each for each in internals.callbacks_of(trainer)}
        roots |= {"train_dataloader": trainer.train_dataloader}
        roots |= {"val_dataloader": trainer.val_dataloaders}
        self._snapshot = Snapshot(roots, _is_passing)
        _name_a_leftover(self._snapshot.parts, attempt)

    def finish(self) -> None:
        left: dict[int, tuple[object, dict[tuple[int, str], int]]] = {}
        for part, name, after in self._snapshot.changes():
            if _digest(after) != _digest(part.saved.get(name)):
                fields = left.setdefault(id(part.owner), (part.owner, {}))[1]
                fields[id(part.thing), name] = _digest(after)
                if not name and (memory := _memory(part, after)) is not None:
                    _TRAINED[memory] = self._training
        for owner, fields in left.values():
            with suppress(TypeError):
                _CHANGED[owner] = self._training, fields
        for memory in list(_TRAINED)[:-_MOST_TRAINED]:
            del _TRAINED[memory]
        _LISTS.clear()
        for place, thing in self._snapshot.objects.items():
            if place.startswith("model.") and _is_a_plain_list(thing):
                _LISTS[id(thing)] = thing, len(thing), self._training


def _is_a_plain_list(thing: object) -> TypeGuard[list[object]]:
    return type(thing) is list and all(type(each) in SCALARS for each in thing)


def check_the_streams(trainer: Trainer, attempt: Attempt) -> None:
    """Before the loaders are started, which draws from their generators."""
    if _CHANGED:
        train, validation = internals.data_sources(trainer)
        snapshot = Snapshot({"train_dataloader": train, "val_dataloader": validation}, _is_passing)
        _name_a_leftover([part for part in snapshot.parts if isinstance(part, Stream)], attempt)


def check_the_model(module: LightningModule, attempt: Attempt) -> None:
    """Before the sanity check, which would change a leftover, such as a metric's running sum."""
    if _CHANGED:
        snapshot = Snapshot({"model": module}, lambda t: _is_passing(t) or type(t) is nn.Parameter)
        _name_a_leftover(snapshot.parts, attempt)


def _is_passing(thing: object) -> bool:
    kinds = ("Trainer", *internals.PASSING_PARTS, *internals.PASSING_PARTS_INSIDE)
    return is_machinery(thing) or is_a(thing, *kinds)


def _training_of(attempt: Attempt) -> _Training:
    return attempt.assignment.search_id, weakref.ref(attempt.evaluations)


def _name_a_leftover(parts: list[Part], attempt: Attempt) -> None:
    def is_earlier(training: _Training | None) -> bool:
        is_ours = training is not None and training[0] == attempt.assignment.search_id
        return is_ours and training is not None and training[1]() is not attempt.evaluations

    for part in parts:
        memory = _memory(part, part.saved.get(""))
        names = [""] if memory is not None and is_earlier(_TRAINED.get(memory)) else []
        # A constructor may add to a list in a config, and the next one adds to it again.
        thing, length, training = _LISTS.get(id(part.thing), ([], 0, None))
        names += [""] if len(thing) != length and is_earlier(training) else []
        with suppress(TypeError):  # it cannot be referred to weakly
            training, fields = _CHANGED.get(part.owner, (None, {}))
            saved = part.saved.items() if is_earlier(training) else ()
            names += [n for n, value in saved if fields.get((id(part.thing), n)) == _digest(value)]
        if names:
            attempt.warn(_shared(f"{part.place}.{names[0]}" if names[0] else part.place))
            return


def _memory(part: Part, checksum: object) -> tuple[int, int] | None:
    is_weights = type(part.thing) is nn.Parameter and isinstance(checksum, int) and checksum
    return (part.thing.data_ptr(), hash(checksum)) if is_weights else None


def _digest(value: object) -> int:
    """Of plain content. It holds no reference, which would keep a finished model alive."""
    if isinstance(value, Row):
        return zlib.crc32(repr([each if type(each) in SCALARS else 0 for each in value]).encode())
    return zlib.crc32(ascii(value).encode()) if type(value) in SCALARS[1:] else 0


def reset_reused_callbacks(trainer: Trainer, attempt: Attempt) -> None:
    """A callback's `state_dict` is its own word on what it remembers of a training."""
    for callback in internals.callbacks_of(trainer):
        if was_lent(callback) or is_a(callback, "Checkpoint"):  # which may pick among all trials
            continue
        state: Mapping[str, object]
        state, training = _FIRST_STATES.get(callback) or (
            copy.deepcopy(callback.state_dict()),
            None,
        )
        if training is not None and training() is not attempt.evaluations and state:
            callback.load_state_dict(copy.deepcopy(state))
        _FIRST_STATES[callback] = state, weakref.ref(attempt.evaluations)
