"""The progress bar."""

import sys
from collections import Counter
from typing import Any

from tqdm import tqdm

from torch_cmawm.search.records.trial import Trial


class Progress:
    def __init__(self, wanted: bool | None, total: int | None, trials: list[Trial]) -> None:
        notebook = "ipykernel" in sys.modules
        if wanted is None:
            wanted = notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._states = Counter(trial.state for trial in trials if trial.state != "running")
        self._bar: Any = None
        if wanted:
            done = self._states.total()
            total = total and max(total, done)
            self._bar = tqdm(total=total, initial=done, unit="trial", dynamic_ncols=True)

    def finished(self, trial: Trial, best: Trial | None) -> None:
        if self._bar is not None:
            self._states[trial.state] += 1
            notes = [] if best is None else [f"best {best.value:.5g} (trial {best.number})"]
            notes += [f"{self._states[s]} {s}" for s in ("pruned", "failed") if self._states[s]]
            self._bar.set_postfix_str(", ".join(notes), refresh=False)
            self._bar.update()

    def say(self, text: str) -> bool:
        """Prints above the bar; false if there is none."""
        if self._bar is not None:
            self._bar.write(text, file=sys.stderr)
        return self._bar is not None

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
