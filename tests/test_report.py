import math
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from torch_cmawm import Choice, Float, Search
from torch_cmawm.cli import main

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM and "CI" not in os.environ, reason="needs Chromium")
MARKUP = "</script><img src=x onerror=alert(1)>{{7*7}}<!--"
INKED = """canvas => {
    const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
    return pixels.some((red, i) => i % 4 == 0 && pixels[i + 2] > red + 100);
}"""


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
        assert not trouble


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
    assert page.locator("figcaption").all_text_contents()[2:] == [
        "Learning curves, by step",
        MARKUP,
        "lr",
    ]
    for canvas in page.locator("canvas").all():
        page.wait_for_function(INKED, arg=canvas.element_handle())
    assert {"complete", "pruned", "failed", "running"} == set(column(page, 2))
    assert MARKUP in column(page, 5) and page.locator("img").count() == 0
    page.click("#failures summary")
    assert "Traceback" in (text := page.inner_text("#failures pre")) and MARKUP in text

    assert column(page, 1)[0] == str(search.best.number)
    for descending in (False, True):
        page.click("th:has-text('lr')")
        rates = list(map(float, column(page, 6)))
        assert rates == sorted(rates, reverse=descending)
    page.check("#outliers")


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
    assert Path("run/report.html").stat().st_size < 5e6
    page.wait_for_function(INKED, arg=page.locator("canvas").first.element_handle())
    for selector in ("th:has-text('number')", "th:has-text('number')", "#next"):
        page.click(selector)
    assert column(page, 1) == [str(number) for number in range(9949, 9899, -1)]
    assert page.inner_text("#page") == "Page 2 of 200"
