"""The report's figures, as the plain data that Plotly draws."""

import html
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from torch_cmawm.cli.columns import short_names
from torch_cmawm.cli.report.axes import Axis
from torch_cmawm.cli.report.importance import importances
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.stored import StoredSearch

Figure = dict[str, Any]  # a title, and Plotly's `data` and `layout`
Across = Callable[[Trial], Any]
_MOST_MARKS, _MOST_CURVES, _MOST_CURVE_POINTS = 1200, 200, 120
_PARALLEL_PIXELS = 1050
_GREEN, _BLUE, _ORANGE, _RED, _GREY = "#0b8457", "#2f6fde", "#c77700", "#c62f3e", "#98a2b3"
_MARKS = {
    "beyond a limit": {"color": _GREY, "symbol": "circle-open", "size": 6},
    "pruned": {"color": _ORANGE, "symbol": "x-thin-open", "size": 6},
    "complete": {"color": _BLUE, "size": 6, "opacity": 0.65},
    "front": {"color": _GREEN, "size": 10},
}


def score_name(search: StoredSearch) -> str:
    """The first objective; or else the one metric that has always been the value."""
    if search.goal.first:
        return search.goal.first
    complete = [trial for trial in search.trials if trial.state == "complete"]
    logged = complete[0].metrics if complete else ()
    same = [name for name in logged if all(t.metrics.get(name) == t.value for t in complete)]
    return same[0] if len(same) == 1 else "value"


class Figures:
    def __init__(self, search: StoredSearch, axes: list[Axis], score: str) -> None:
        self._search, self._axes, self._goal = search, axes, search.goal
        self._name = score
        self._front = {trial.number for trial in search.front}
        self._scored = [trial for trial in search.trials if trial.value is not None]
        self._shown = self._some(self._scored, _MOST_MARKS)

    def _some(self, trials: list[Trial], most: int) -> list[Trial]:
        """The front, the best few, and others at even intervals."""
        if len(trials) <= most:
            return trials
        ranked = sorted(
            trials, key=lambda t: math.inf if t.value is None else self._goal.loss(t.value)
        )
        kept = self._front | {
            t.number for t in (*ranked[: most // 10], *trials[:: len(trials) // most + 1])
        }
        return [trial for trial in trials if trial.number in kept]

    def _scatter(self, across: Across, up: Across) -> list[dict[str, Any]]:
        groups: dict[str, list[Trial]] = {kind: [] for kind in _MARKS}
        for trial in self._shown:
            kind = "beyond a limit" if self._goal.broken_limits(trial.metrics) else trial.state
            if across(trial) is not None and up(trial) is not None:
                groups["front" if trial.number in self._front else kind].append(trial)
        return [
            {
                **{"x": [across(t) for t in members], "y": [up(t) for t in members]},
                **{"name": kind, "mode": "markers", "marker": _MARKS[kind]},
                "customdata": [trial.number for trial in members],
                "hovertemplate": "trial %{customdata}<br>%{x}, %{y}<extra></extra>",
            }
            for kind, members in groups.items()
            if members
        ]

    def _score_axis(self, values: Sequence[float]) -> dict[str, Any]:
        """The view leaves out a few diverged trials, which would squeeze the others flat."""
        axis = _metric_axis(self._name, values)
        losses = np.sort([self._goal.loss(value) for value in values] or [0.0]).clip(-1e300, 1e300)
        reach = losses[len(losses) * 3 // 4] - losses[0]
        if axis["type"] == "linear" and len(losses) >= 8 and 0 < 6 * reach < losses[-1] - losses[0]:
            ends = losses[0] - 0.2 * reach, losses[0] + 4 * reach
            axis["range"] = sorted(self._goal.loss(float(end)) for end in ends)
        return axis

    def _against(self, title: str, across: Across, x_axis: dict[str, Any]) -> Figure:
        y_axis = self._score_axis([t.value for t in self._shown if t.value is not None])
        data = self._scatter(across, lambda trial: trial.value)
        return {"title": title, "data": data, "layout": {"xaxis": x_axis, "yaxis": y_axis}}

    def trade_offs(self) -> Iterator[Figure]:
        """Each pair of objectives, and the first against each limited metric."""
        names = list(dict.fromkeys([self._name, *self._goal.metrics]))
        for up, across in itertools.combinations(names, 2):
            if up != self._name and not {up, across} <= set(self._goal.names):
                continue
            axes = {"x": across, "y": up}
            getters = [self._metric(name) for name in axes.values()]
            layout: dict[str, Any] = {"shapes": []}
            for (letter, name), getter in zip(axes.items(), getters, strict=True):
                values = [v for trial in self._shown if (v := getter(trial)) is not None]
                limits = [limit for limit in self._goal.limits if limit.metric == name]
                values += [limit.bound for limit in limits]
                is_score = name == self._name and not limits
                layout[f"{letter}axis"] = (
                    self._score_axis(values) if is_score else _metric_axis(name, values)
                )
                layout["shapes"] += [
                    _limit_line(letter, limit.bound, str(limit)) for limit in limits
                ]
            data = self._scatter(*getters)
            if len(self._goal.names) == 2 and {up, across} == set(self._goal.names):
                steps = {
                    letter: [get(t) for t in self._search.front]
                    for letter, get in zip("xy", getters, strict=True)
                }
                data.insert(0, {**steps, **_line(_GREEN, 1.5, "vh")})
            yield {"title": f"{up} against {across}", "data": data, "layout": layout}

    def _metric(self, name: str) -> Across:
        def get(trial: Trial) -> float | None:
            value = trial.value if name == self._name else trial.metrics.get(name)
            return value if value is not None and math.isfinite(value) else None

        return get

    def progress(self) -> Iterator[Figure]:
        trials = self._search.trials
        began = min((trial.started or 0 for trial in trials), default=0)
        span = max((trial.finished or began for trial in trials), default=began) - began
        unit, length = (
            ("hours", 3600) if span > 10800 else ("minutes", 60) if span > 300 else ("seconds", 1)
        )
        ways: dict[str, Across] = {
            "trial": lambda trial: trial.number,
            unit: lambda trial: round(((trial.finished or began) - began) / length, 4),
        }
        for name, across in ways.items():
            title = f"Best so far, by {'trial' if name == 'trial' else 'time'}"
            figure = self._against(title, across, {"title": {"text": name}})
            figure["data"].append({**self._record(across), **_line(_GREEN, 2, "hv")})
            yield figure
        if reported := [trial for trial in trials if trial.curve]:
            yield self._curves(self._some(reported, _MOST_CURVES))

    def _record(self, across: Across) -> dict[str, list[Any]]:
        x, y = list[Any](), list[Any]()
        for trial in sorted(self._scored, key=across):
            counts = trial.state == "complete" and trial.within_limits
            if counts and (not y or self._goal.loss(trial.value or 0) < self._goal.loss(y[-1])):
                x.append(across(trial))
                y.append(trial.value)
        return {"x": [*x, max(map(across, self._scored))], "y": [*y, y[-1]]} if y else {}

    def _curves(self, trials: list[Trial]) -> Figure:
        """One trace for each colour, with a gap between its curves."""
        colours = {"complete": _BLUE, "pruned": _ORANGE, "failed": _RED, "best": _GREEN}
        points: dict[str, list[Any]] = {kind: [] for kind in colours}
        for trial in trials:
            curve = [(step, float(f"{v:.6g}")) for step, v in trial.curve if math.isfinite(v)]
            thinned = curve[: -1 : len(curve) // _MOST_CURVE_POINTS + 1] + curve[-1:]
            points.get("best" if trial is self._search.best else trial.state, []).extend(
                [*thinned, (None, None)]
            )
        faint = max(0.15, min(0.6, 3 / math.sqrt(len(trials))))
        data = [
            {
                **{"x": [step for step, _ in own], "y": [value for _, value in own]},
                **_line(colours[kind], 2.5 if kind == "best" else 1),
                "opacity": 1 if kind == "best" else faint,
            }
            for kind, own in points.items()
        ]
        if all(len(trial.curve) == 1 for trial in trials):
            data = [{**trace, "mode": "markers"} for trace in data]
        values = [value for own in points.values() for _, value in own if value is not None]
        layout = {"xaxis": {"title": {"text": "step"}}, "yaxis": self._score_axis(values)}
        return {"title": "Learning curves, by step", "data": data, "layout": layout}

    def importances(self) -> Iterator[Figure]:
        """A pruned trial counts with its best value, which shows a poor region as well as any."""
        for name in self._goal.names or [self._name]:
            get = self._metric(name)
            scores = {t.number: v for t in self._scored if (v := get(t)) is not None}
            if (
                name != self._name
                and scores
                and 0 < min(scores.values()) < max(scores.values()) / 30
            ):
                scores = {number: math.log(value) for number, value in scores.items()}
            if (shares := importances(self._axes, scores)) is None:
                continue
            ranked = sorted(zip(shares, (axis.name for axis in self._axes), strict=True))[-20:]
            bars: dict[str, Any] = {
                "x": [share for share, _ in ranked],
                "y": [_text(n, 40) for _, n in ranked],
            }
            labels = {"text": [f"{share:.0%}" for share, _ in ranked], "textposition": "outside"}
            style = {
                "type": "bar",
                "orientation": "h",
                "marker": {"color": _BLUE},
                "cliponaxis": False,
            }
            layout = {
                "xaxis": {"tickformat": ".0%", "range": [0, 1.12 * ranked[-1][0]]},
                "yaxis": {"type": "category", "dtick": 1},
                "height": 50 + sum(14 + 14 * (1 + label.count("<br>")) for label in bars["y"]),
            }
            yield {
                "title": f"Share of the effect on {name}",
                "data": [bars | labels | style],
                "layout": layout,
            }

    def regions(self) -> Iterator[Figure]:
        """Parallel coordinates, with the best trials drawn last. A wide space takes several."""
        trials = sorted(self._shown, key=lambda trial: -self._goal.loss(trial.value or 0))
        if len(trials) < 2:
            return
        names = short_names([axis.name for axis in self._axes])
        score = Axis(self._name, [trial.value for trial in self._search.trials], [])
        colours = [[0, "#d0d5dd"], [0.5, "#b2ccf5"], [0.85, _BLUE], [1, _GREEN]]
        for own in _side_by_side(
            [_dimension(axis, names[axis.name], trials) for axis in self._axes]
        ):
            dimensions = [*own, _dimension(score, self._name, trials)]
            longest = max(len(dimension["label"]) for dimension in dimensions)
            ticks = max(map(len, dimensions[0].get("ticktext", ["0.0001"])))
            trace = {"type": "parcoords", "dimensions": dimensions, "labelangle": -20}
            trace |= {"line": {"color": list(range(len(trials))), "colorscale": colours}}
            margin = {
                "t": 50 + 2.6 * longest,
                "l": 20 + 6.5 * ticks,
                "r": 30 + 7 * max(len(d["label"]) for d in dimensions[-2:]),
                "b": 25,
            }
            layout = {"margin": margin, "height": 330 + margin["t"]}
            yield {
                "title": "Parallel coordinates: green is best. Drag along an axis to select.",
                "data": [trace],
                "layout": layout,
            }

    def parameters(self) -> Iterator[Figure]:
        for axis in self._axes:
            x_axis: dict[str, Any]
            if (span := axis.span) is None:
                labels = {value: _text(str(value), 14) for value in axis.values}
                x_axis = {
                    "type": "category",
                    "categoryorder": "array",
                    "categoryarray": list(labels.values()),
                }
                cells = [labels.get(cell) for cell in axis.cells]
            else:
                low, high = (math.log10(end) if span.is_log else end for end in span[:2])
                x_axis = {"type": "log" if span.is_log else "linear"}
                x_axis["range"] = [low - 0.05 * (high - low), high + 0.05 * (high - low)]
                x_axis |= {"tickvals": _ticks(axis), "tickformat": ".3~g"}
                cells = axis.cells
            yield self._against(axis.name, _by_number(cells), x_axis)


def _by_number(cells: list[Any]) -> Across:
    return lambda trial: cells[trial.number]


def _text(text: str, width: int = 1000) -> str:
    """Plotly reads markup in its labels, and wraps none."""
    return "<br>".join(html.escape(line, quote=False) for line in _lines(text, width)) or " "


def _lines(text: str, width: int) -> list[str]:
    """Broken after an underscore or a dot, where there is no blank."""
    lines = [""]
    for piece in re.findall(r"[^\s_.]*[\s_.]?", text):
        if lines[-1] and len(lines[-1]) + len(piece) > width:
            lines.append("")
        lines[-1] += piece
    return lines


def _metric_axis(name: str, values: Sequence[float]) -> dict[str, Any]:
    is_wide = len(values) > 1 and 0 < min(values) < max(values) / 30
    is_log = is_wide and np.median(values) < max(values) / 4
    return {
        "title": {"text": _text(name, 30)},
        "type": "log" if is_log else "linear",
        **({"minorloglabels": "complete"} if is_log else {}),
    }


def _line(colour: str, width: float, shape: str = "linear") -> dict[str, Any]:
    line = {"color": colour, "width": width, "shape": shape}
    return {"mode": "lines", "line": line, "hoverinfo": "skip"}


def _limit_line(letter: str, bound: float, text: str) -> dict[str, Any]:
    other = "y" if letter == "x" else "x"
    ends = {
        f"{letter}0": bound,
        f"{letter}1": bound,
        f"{other}0": 0,
        f"{other}1": 1,
        f"{other}ref": "paper",
    }
    label = {"text": _text(text), "font": {"color": _RED}, "yanchor": "bottom"}
    return {
        "type": "line",
        **ends,
        "line": {"color": _RED, "dash": "dash", "width": 1.5},
        "label": label,
    }


def _ticks(axis: Axis) -> list[float]:
    span = axis.span
    assert span is not None
    if len(axis.values) <= 8 and not span.is_continuous:
        return sorted({span.low, *axis.values, span.high})
    if span.is_log and (decades := math.log10(span.high / span.low)) >= 2:
        first, last = math.ceil(math.log10(span.low)), math.floor(math.log10(span.high))
        return [10.0**power for power in range(first, last + 1, int(decades // 5) + 1)]
    inner = (np.geomspace if span.is_log else np.linspace)(span.low, span.high, 5)[1:-1]
    is_whole = all(type(value) is int for value in axis.values)
    return [span.low, *(round(v) if is_whole else float(f"{v:.3g}") for v in inner), span.high]


def _side_by_side(dimensions: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    """As many in a figure as leave room for the longest tick's text between two of them."""
    if not dimensions:
        return []
    room = 25 + 6 * max(len(line) for each in dimensions for line in each["ticktext"])
    figures = -(-len(dimensions) // max(_PARALLEL_PIXELS // room - 1, 2))
    count = -(-len(dimensions) // figures)
    return [dimensions[first : first + count] for first in range(0, len(dimensions), count)]


def _dimension(axis: Axis, label: str, trials: list[Trial]) -> dict[str, Any]:
    """From 0 to 1 on its own scale, with a place below for trials in which it was inactive."""
    cells = [axis.cells[trial.number] for trial in trials]
    if (span := axis.span) is None:
        places = {value: i / max(len(axis.values) - 1, 1) for i, value in enumerate(axis.values)}
        ticks = {place: _text(str(value)) for value, place in places.items()}
    else:
        places = {value: float(span.position(value)) for value in set(cells) - {None}}
        ticks = {float(span.position(tick)): f"{tick:.4g}" for tick in _ticks(axis)}
    if None in cells:
        places[None], ticks[-0.15] = -0.15, "inactive"
    return {
        "label": _text(label),
        "values": [round(places[cell], 4) for cell in cells],
        "range": [min(0, *ticks), 1],
        "tickvals": list(ticks),
        "ticktext": list(ticks.values()),
    }
