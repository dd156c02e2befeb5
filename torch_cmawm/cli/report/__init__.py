"""`torch-cmawm report`: one HTML file that needs no network."""

import base64
import hashlib
from collections import Counter
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from plotly.offline import get_plotlyjs

from torch_cmawm.cli.columns import flatten, last_words, seconds
from torch_cmawm.cli.report.axes import Axis, axes_of
from torch_cmawm.cli.report.figures import Figures, score_name
from torch_cmawm.search.records.trial import Trial, trial_folder
from torch_cmawm.search.stored import StoredSearch, load
from torch_cmawm.search.storing import plain
from torch_cmawm.search.storing.files import write_whole

_MOST_FAILURES, _MOST_METRICS = 200, 30


def write_report(directory: Path) -> Path:
    search = load(directory)
    read = lambda name: files(__name__).joinpath(name).read_text("utf-8")  # noqa: E731
    scripts = [get_plotlyjs(), read("page.js")]
    axes, best, score = axes_of(search), search.best, score_name(search)
    varying = {axis.name for axis in axes}
    values = [] if best is None else list(flatten(best.params))
    failures: dict[str, list[int]] = {}
    for trial in search.trials:
        if trial.error is not None:
            failures.setdefault(str(trial.error), []).append(trial.number)
    drawer = Figures(search, axes, score)
    sections = ("trade_offs", "progress", "importances", "regions", "parameters")
    figures = {name: list(getattr(drawer, name)()) for name in sections}
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(read("page.html"))
        .render(
            name=search.directory.resolve().name,
            search=search,
            counts=Counter(trial.state for trial in search.trials),
            searched=[(name, value) for name, value in values if name in varying],
            constant=[(name, value) for name, value in values if name not in varying],
            bounds=[(a.name, side) for a in axes if best and (side := a.bound_of(best.number))],
            failures=[(error, last_words(error), numbers) for error, numbers in failures.items()][
                :_MOST_FAILURES
            ],
            more_failures=max(0, len(failures) - _MOST_FAILURES),
            figures=figures,
            data=plain.strict({"figures": figures, **_table(search, axes, score)}),
            style=read("page.css"),
            scripts=scripts,
            hashes=[
                base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts
            ],
        )
    )
    file = search.directory / "report.html"
    write_whole(file, page.encode(errors="replace"))
    return file


def _table(search: StoredSearch, axes: list[Axis], score: str) -> dict[str, Any]:
    trials, goal = search.trials, search.goal
    logged = sorted({name for trial in trials for name in trial.metrics})
    metrics = [name for name in dict.fromkeys([*goal.metrics, *logged]) if name != score]
    columns = [
        ("number", [trial.number for trial in trials]),
        ("state", [trial.state for trial in trials]),
        (score, [trial.value for trial in trials]),
        ("seconds", [seconds(trial) for trial in trials]),
        *((name, [t.metrics.get(name) for t in trials]) for name in metrics[:_MOST_METRICS]),
        *((axis.name, axis.cells) for axis in axes),
    ]
    return {
        "sign": goal.loss(1),
        "front": [trial.number for trial in search.front],
        "beyond": [trial.number for trial in trials if goal.broken_limits(trial.metrics)],
        "columns": columns,
        "logs": [_log_of(search, trial) for trial in trials],
    }


def _log_of(search: StoredSearch, trial: Trial) -> str | None:
    """A command's output, or else the folder that holds whatever the trial wrote."""
    folder = trial_folder(Path(), trial.number)
    if not (search.directory / folder).is_dir():
        return None
    has_output = (search.directory / folder / "output.log").exists()
    return folder.as_posix() + ("/output.log" if has_output else "/")
