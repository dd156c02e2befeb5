import math
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from plotly.offline import get_plotlyjs

from torch_cmawm import Choice, Float, Int, Ordinal, Repeat, Search, Switch, load
from torch_cmawm.cli import main
from torch_cmawm.cli.report.axes import axes_of
from torch_cmawm.cli.report.figures import score_name
from torch_cmawm.cli.report.importance import importances

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM and "CI" not in os.environ, reason="needs Chromium")
MARKUP = "</script><img src=x onerror=alert(1)>{{7*7}}<!--"
INKED = "plot => plot.querySelector('.point, .js-line, .parcoords .axis') !== null"


@pytest.fixture
def view():
    """Opens a directory's report offline. An error, a dialog or a request fails the test."""
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM).new_page(offline=True)
        trouble = []
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda what: trouble.append(what))
        page.on("request", lambda r: r.url.startswith("file:") or trouble.append(r.url))

        def show(directory):
            assert main(["report", directory]) == 0
            page.goto(Path(directory, "report.html").resolve().as_uri())
            return page

        yield show
        # Without a GPU, Chromium remarks on the speed of its own WebGL.
        assert not [each for each in trouble if "GL Driver Message" not in str(each)]


def objective(trial):
    if trial.number == 4:
        raise ValueError(MARKUP)
    for epoch in range(1, 9):
        trial.report(abs(math.log10(trial.params["lr"]) + 2) + 1 / epoch, epoch)
        if trial.should_prune():
            return


def running_search():
    space = {"lr": Float(1e-5, 1, log=True), MARKUP: Choice([MARKUP, None, math.inf])}
    search = Search(space, seed=0, directory="run", pruner="auto")
    search.run(objective, 20)
    search.ask()
    return search


def column(page, index):
    return page.locator(f"#trials tbody td:nth-child({index})").all_text_contents()


def test_a_running_search_with_hostile_text(view):
    search = running_search()
    page = view("run")
    assert f"trial {search.best.number}" in page.inner_text("#best h2")
    assert page.locator("#progress figcaption").all_text_contents()[2] == "Learning curves, by step"
    assert page.locator("#parameters figcaption").all_text_contents() == [
        MARKUP,
        "lr",
    ]
    for plot in page.locator(".plot").all():
        plot.scroll_into_view_if_needed()
        page.wait_for_function(INKED, arg=plot.element_handle())
    assert {"complete", "pruned", "failed", "running"} == set(column(page, 2))
    assert MARKUP in column(page, 5) and page.locator("img").count() == 0
    page.click("#failures summary")
    assert "Traceback" in (text := page.inner_text("#failures pre")) and MARKUP in text

    assert column(page, 1)[0] == str(search.best.number)
    for descending in (False, True):
        page.click("th:has-text('lr')")
        rates = list(map(float, column(page, 6)))
        assert rates == sorted(rates, reverse=descending)
    page.fill("#filter", "pruned lr < 0.001")
    expected = [t.number for t in search.trials if t.state == "pruned" and t.params["lr"] < 1e-3]
    assert sorted(map(int, column(page, 1))) == expected != []


def test_no_trials_and_ten_thousand(view):
    Search({"x": Float(0, 1)}, directory="empty")
    assert "No trial is complete" in view("empty").inner_text("#best")

    running_search()
    with closing(sqlite3.connect("run/search.sqlite")) as database, database:
        database.executemany(
            "INSERT INTO trials SELECT ?, state, key, params, started, finished, value, loss,"
            " curve, error, metrics, shares, failure, outside FROM trials WHERE number = ?",
            [(number, number % 20) for number in range(21, 10_000)],
        )
    page = view("run")
    assert Path("run/report.html").stat().st_size < len(get_plotlyjs()) + 2e6
    page.wait_for_function(INKED, arg=page.locator(".plot").first.element_handle())
    for selector in ("th:has-text('number')", "th:has-text('number')", "#next"):
        page.click(selector)
    assert column(page, 1) == [str(number) for number in range(9949, 9899, -1)]
    assert page.inner_text("#page") == "Page 2 of 200"


def test_the_front_its_limits_the_bounds_and_the_logs(view):
    def measured(trial):
        (trial.directory / "output.log").write_text(f"log {trial.number}")
        return {"gain": trial.params["size"] - abs(trial.params["k"]), "size": trial.params["size"]}

    goal = {"objectives": {"gain": "max", "size": "min"}, "limits": {"size": {"max": 50}}}
    space = {"size": Float(1, 100, log=True), "k": Int(0, 9)}
    (search := Search(space, seed=0, directory="run", **goal)).run(measured, 20)
    page = view("run")
    page.wait_for_function(INKED, arg=page.locator("#trade_offs .plot").element_handle())
    assert all(text in page.inner_text("#trade_offs") for text in ("gain", "size ≤ 50"))
    assert page.eval_on_selector_all("#parameters .plot", "p => p.map(e => e.layout?.xaxis.type)")[
        1
    ] in ("log", None)
    hint = page.inner_text("#bounds")
    assert "lower bound of k" in hint and "size" not in hint and "--extend" in hint
    page.fill("#filter", "front")
    assert column(page, 1) == [str(trial.number) for trial in search.front]
    page.click("#trials tbody a")
    assert page.inner_text("body") == f"log {search.best.number}"


def test_axes_take_their_scale_and_ends_from_the_space():
    space = {
        "o": Switch({"a.b": {"lr": Float(1e-4, 1, log=True)}}),
        "n": Repeat(Int(0, 7, step=3), 1, 2),
    }
    space |= {"c": Choice([{"x": Float(2, 3)}, {}]), "batch": Ordinal([8, 16, 32, 64])}
    Search(space, seed=0, directory="run").run(lambda trial: trial.number % 3, 12)
    spans = {axis.name: axis.span[:3] for axis in axes_of(load("run")) if axis.declared}
    assert spans == {
        **{"o.lr": (1e-4, 1, True), "len(n)": (1, 2, False), "n[0]": (0, 6, False)},
        **{"n[1]": (0, 6, False), "c.x": (2, 3, False), "batch": (8, 64, True)},
    }


def test_the_score_is_named_after_the_metric_that_it_is():
    def objective(trial):
        trial.log(val_loss=trial.params[0], size=3)
        return trial.params[0]

    Search([Float(0, 1)], seed=0, directory="run").run(objective, 3)
    assert score_name(load("run")) == "val_loss"
    Search([Float(0, 1)], seed=0, directory="run").run(lambda trial: 7.0, 4)
    assert score_name(load("run")) == "value"


def test_importances_of_a_function_whose_answer_is_known():
    def additive(trial):
        p = trial.params  # the terms' variances are 3/4, 1/3, 1/4 and 0
        return 3 * p["a"] + math.log10(p["b"]) + (p["c"] == "x")

    space = {
        "a": Float(0, 1),
        "b": Float(0.01, 1, log=True),
        "c": Choice(["x", "y"]),
        "d": Float(0, 1),
    }
    Search(space, seed=0, directory="run").run(additive, 40)
    stored = load("run")
    found = importances(axes_of(stored), {trial.number: trial.value for trial in stored.trials})
    assert found == pytest.approx([9 / 16, 4 / 16, 3 / 16, 0], abs=0.05)
