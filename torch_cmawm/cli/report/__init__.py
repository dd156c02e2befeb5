"""`torch-cmawm report`: one HTML file that needs no network."""

import base64
import hashlib
import math
from collections import Counter
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from torch_cmawm.cli.columns import columns, flatten
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.stored import StoredSearch, load
from torch_cmawm.search.storing import plain
from torch_cmawm.search.storing.files import write_whole

_MOST_CURVE_POINTS = 200_000  # in all; long curves are thinned to fit
_MOST_FAILURES = 200


def write_report(directory: Path) -> Path:
    search = load(directory)
    read = lambda name: files(__name__).joinpath(name).read_text("utf-8")  # noqa: E731
    script = read("plots.js") + read("page.js")
    varying = columns(search.trials)
    best = [] if search.best is None else list(flatten(search.best.params))
    failures: dict[str, list[int]] = {}
    for trial in search.trials:
        if trial.error is not None:
            failures.setdefault(str(trial.error), []).append(trial.number)
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(read("page.html"))
        .render(
            name=search.directory.resolve().name,
            search=search,
            counts=Counter(trial.state for trial in search.trials),
            searched=[(name, value) for name, value in best if name in varying],
            constant=[(name, value) for name, value in best if name not in varying],
            failures=list(failures.items())[:_MOST_FAILURES],
            more_failures=max(0, len(failures) - _MOST_FAILURES),
            data=_data(search, varying),
            style=read("page.css"),
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
    )
    file = search.directory / "report.html"
    write_whole(file, page.encode(errors="replace"))
    return file


def _data(search: StoredSearch, varying: dict[str, list[Any]]) -> dict[str, Any]:
    trials = search.trials
    began = min((trial.started or 0 for trial in trials), default=0)
    points = max(8, _MOST_CURVE_POINTS // max(len(trials), 1))
    return {
        "sign": 1 if search.mode == "min" else -1,
        "best": None if search.best is None else search.best.number,
        "trials": [
            {
                "number": trial.number,
                "state": trial.state,
                "value": trial.value,
                "time": _since(began, trial.finished),
                "seconds": _since(trial.started, trial.finished),
                "curve": _thin(trial, points),
            }
            for trial in trials
        ],
        "columns": plain.strict(list(varying.items())),
    }


def _since(start: float | None, end: float | None) -> float | None:
    return None if start is None or end is None else round(end - start, 4)


def _thin(trial: Trial, most: int) -> list[list[float]]:
    curve = [[step, float(f"{value:.6g}")] for step, value in trial.curve if math.isfinite(value)]
    stride = math.ceil(len(curve) / most) or 1
    return curve[:-1:stride] + curve[-1:]
