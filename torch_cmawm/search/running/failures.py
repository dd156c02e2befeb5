"""Tells candidates that fail from a set-up in which nothing can succeed."""

import math
import re
from collections.abc import Sequence

from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.goal import Goal
from torch_cmawm.search.records.messages import Failure, Outcome
from torch_cmawm.search.records.trial import Trial

# Before any success. One and the same error is a bug; others may be the candidates' own.
_ALIKE_TO_GIVE_UP, _UNLIKE_TO_GIVE_UP = 5, 40
CANDIDATES_OWN = (Failure.OUT_OF_MEMORY, Failure.NOT_FINITE, Failure.TIMED_OUT)
# After one. So many alike in a row call for a control; at the end of a run, fewer do.
_STREAK, _STREAK_AT_THE_END = 6, 3
_MOST_CONTROLS = 25


class CorruptedWorker(RuntimeError):
    """No candidate trains any more. The trials `innocent` failed only for that reason."""

    def __init__(self, text: str, innocent: Sequence[int] = ()) -> None:
        super().__init__(text)
        self.innocent = list(innocent)


def signature(outcome: Outcome) -> str:
    """The same for failures that differ only in their numbers, such as sizes and addresses."""
    return f"{outcome.failure} {re.sub(r'0x[0-9a-f]+|[0-9][0-9.e+-]*', '', outcome.cause)}"


class Suspicion:
    """Of one process. A failure right after another may be the first one's doing, so that trial
    deserves another run, in a fresh process: once for each cause."""

    def __init__(self) -> None:
        self._has_just_failed = False
        self._honest: set[str] = set()  # causes for which a fresh process fails too

    def calls_for_another_run(self, outcome: Outcome) -> bool:
        follows_one = self._has_just_failed
        self._has_just_failed = outcome.failure in (Failure.RAISED, Failure.OUT_OF_MEMORY)
        return follows_one and self._has_just_failed and signature(outcome) not in self._honest

    def note_the_other_run(self, outcome: Outcome) -> None:
        self._has_just_failed = outcome.failure is not None
        if outcome.failure is not None:
            self._honest.add(signature(outcome))

    def forget(self) -> None:
        """The process is a new one."""
        self._has_just_failed = False


class FailureWatch:
    """Only an experiment can tell a corrupted process from a run of bad candidates. So after a
    streak of like failures a *control* is run: a candidate that has already succeeded."""

    def __init__(self, goal: Goal, trials: Sequence[Trial], runs_here: bool) -> None:
        self._goal, self._trials, self._runs_here = goal, trials, runs_here
        self._has_succeeded = any(trial.state == "complete" for trial in trials)
        self._early: list[tuple[int, Outcome]] = []  # failures before any success
        self._streak: list[tuple[int, Outcome]] = []
        self._tolerated = _STREAK
        self._failed_controls = 0

    def note(self, number: int, outcome: Outcome) -> None:
        """Raises if the search should stop."""
        self._has_succeeded |= outcome.state == "complete"
        is_alike = self._streak and signature(self._streak[-1][1]) == signature(outcome)
        if not is_alike and not self._failed_controls:
            self._streak = []
        if outcome.failure is None:
            self._streak, self._failed_controls = [], 0
            return
        if outcome.failure is not Failure.TIMED_OUT:  # each of those had a fresh process
            self._streak.append((number, outcome))
        if outcome.failure is Failure.DEVICE_LOST and self._runs_here:
            raise CorruptedWorker(
                f"trial {number} left the GPU unusable for this process: {outcome.cause}. Run "
                "the search again to go on; with trial_timeout or workers, trials run in "
                "processes that are replaced"
            )
        if not self._has_succeeded:
            self._early.append((number, outcome))
            self._check_the_start(number, outcome)

    def _check_the_start(self, number: int, outcome: Outcome) -> None:
        if outcome.failure is Failure.MISCONFIGURED:
            raise Misconfigured(f"trial {number}: {outcome.cause}")
        if outcome.failure is Failure.MISSING_METRIC:
            seen = {name for trial in self._trials for name in trial.metrics}
            if not seen.issuperset(self._goal.metrics):
                raise Misconfigured(f"trial {number}: {outcome.cause} Is it misspelt?")
        is_a_bug = len({(o.failure, o.cause) for _, o in self._early}) == 1
        is_a_bug &= outcome.failure not in CANDIDATES_OWN
        self._give_up_at(_ALIKE_TO_GIVE_UP if is_a_bug else _UNLIKE_TO_GIVE_UP)

    def _give_up_at(self, count: int) -> None:
        if len(self._early) >= count and not self._has_succeeded:
            number, outcome = self._early[-1]
            raise RuntimeError(
                f"the first {len(self._early)} trials all failed. Trial {number}:\n{outcome.error}"
            )

    def at_the_end(self) -> None:
        self._give_up_at(_ALIKE_TO_GIVE_UP)

    def wants_a_control(self, is_ending: bool) -> bool:
        enough = self._tolerated - is_ending * (_STREAK - _STREAK_AT_THE_END)
        return self._has_succeeded and len(self._streak) >= enough

    def note_control(self, number: int, outcome: Outcome) -> None:
        """Raises once the controls have failed more often than chance would explain."""
        if outcome.failure is None or not self._streak:
            self._tolerated, self._streak, self._failed_controls = 2 * self._tolerated, [], 0
            return
        self._failed_controls += 1
        ended = sum(trial.state != "running" for trial in self._trials) - len(self._streak)
        failed = sum(trial.state == "failed" for trial in self._trials) - len(self._streak)
        by_chance = (failed + 1) / (ended + 2)
        if self._failed_controls < min(math.log(0.005) / math.log(by_chance), _MOST_CONTROLS):
            return
        # The first of them may be what did the harm, and would do it again.
        (first, _), *innocent = self._streak
        where = "this process is corrupted" if self._runs_here else "the workers are corrupted"
        raise CorruptedWorker(
            f"every trial since trial {first} has failed, and so does the candidate of trial "
            f"{number}, which succeeded before: {where}, or the code or data have changed. "
            f"{len(innocent)} of them do not count, and are trained again when the search is run "
            f"again in a new process. The error: {outcome.cause}",
            [n for n, _ in innocent],
        )
