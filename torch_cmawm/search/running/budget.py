"""When `run` starts no more trials."""

import math
import time
from typing import Any

from torch_cmawm import arguments


class Budget:
    """Checks the arguments of `run` that bound it. Its clock starts when it is made."""

    def __init__(
        self, trials: Any, timeout: Any, trial_timeout: Any, target: Any, patience: Any
    ) -> None:
        self.trials = None if trials is None else arguments.whole_number("trials", trials, 0)
        timeout = arguments.seconds_or_none("timeout", timeout)
        self._deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        self.trial_timeout = (
            None if trial_timeout is None else arguments.positive("trial_timeout", trial_timeout)
        )
        self.target = None if target is None else arguments.finite("target", target)
        self.patience = (
            None if patience is None else arguments.whole_number("patience", patience, 1)
        )

    def allows_more_than(self, handed_out: int) -> bool:
        within_count = self.trials is None or handed_out < self.trials
        return within_count and time.monotonic() < self._deadline
