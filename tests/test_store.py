import contextlib
import sqlite3
import tempfile
import zlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import scripts
from tests.spaces import spaces
from tests.test_search import ALGORITHMS, SPACE, algorithms, bowl, searched
from torch_cmawm import Choice, Ordinal, Search, load
from torch_cmawm.search.storing import database


def record(search):
    return [(t.number, t.state, t.value, repr(t.params), t.curve) for t in search.trials]


def execute(statement):
    with contextlib.closing(sqlite3.connect("run/search.sqlite")) as connection, connection:
        connection.execute(statement)


@settings(max_examples=30)
@given(spaces, st.sampled_from(ALGORITHMS), st.integers(0, 17), st.booleans())
def test_a_resumed_search_equals_an_unbroken_one(space, algorithm, first, left_open):
    def objective(trial):
        return zlib.crc32(repr(trial.params).encode())

    with tempfile.TemporaryDirectory() as directory:
        options = {"algorithm": algorithm, "directory": directory}
        search = searched(space, objective, first, **options)
        if left_open and len(search.trials) == first:
            with contextlib.suppress(Exception):  # the space may be used up
                search.ask()
        resumed = searched(space, objective, 18, **options)
    assert record(resumed) == record(searched(space, objective, 18, algorithm=algorithm))


@algorithms
def test_a_long_search_resumes_exactly_and_without_its_seed(algorithm):
    def objective(trial):
        return round(bowl(trial), 2)  # a floor to stall on

    for total in (30, 60, 110, 150):
        seed = 0 if total == 30 else None
        resumed = searched(SPACE, objective, total, algorithm=algorithm, directory="run", seed=seed)
    assert record(resumed) == record(searched(SPACE, objective, 150, algorithm=algorithm))


def test_options_come_back_as_the_objects_declared():
    options = [1, 1.0, True, (3, 3), None, dict, "é"]
    searched({"o": Choice(options)}, lambda trial: 0, 7, directory="a dir/é?#")
    found = [t.params["o"] for t in Search({"o": Choice(options)}, directory="a dir/é?#").trials]
    assert sorted(map(id, found)) == sorted(map(id, options))
    loaded = {repr(trial.params["o"]) for trial in load("a dir/é?#").trials}
    assert loaded == {"1", "1.0", "True", "(3, 3)", "None", "'dict'", "'é'"}


@pytest.mark.parametrize(
    ("sizes", "options", "message"),
    [
        (
            [16, 32],
            {},
            r"size was Ordinal\(\[16, 32, 64\]\) and is now Ordinal\(\[16, 32\]\).*new dir",
        ),
        ([16, 32, 64], {"mode": "max"}, "mode was 'min' and is now 'max'"),
        ([16, 32, 64], {"seed": 1}, "seed was 0 and is now 1"),
    ],
)
def test_a_changed_search_is_refused(sizes, options, message):
    search = searched({"size": Ordinal([16, 32, 64])}, lambda trial: 0, 2, directory="run")
    with pytest.raises(ValueError, match=message):
        Search({"size": Ordinal(sizes)}, directory="run", **options)
    assert record(load("run")) == record(search)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:6000]), "damaged"),
        (lambda file: file.write_bytes(b"not a database" * 99), "damaged"),
        (lambda file: execute("DELETE FROM trials WHERE number = 1"), "damaged"),
        (lambda file: execute("UPDATE trials SET params = 'cos\nsystem'"), "damaged"),
        (
            lambda file: execute("CREATE TRIGGER t AFTER INSERT ON trials BEGIN SELECT 1; END"),
            "trig",
        ),
        (lambda file: execute("PRAGMA user_version = 4"), "format 4.*upgrade"),
        (lambda file: execute("PRAGMA application_id = 7"), "not a torch-cmawm search"),
    ],
)
def test_a_store_that_cannot_be_read_is_explained_and_left_alone(harm, message):
    searched(SPACE, bowl, 3, directory="run")
    harm(file := Path("run/search.sqlite"))
    before = file.read_bytes()
    for opening in (lambda: load("run"), lambda: Search(SPACE, directory="run")):
        with pytest.raises(ValueError, match=message):
            opening()
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    "statement",
    ["UPDATE trials SET key = '[1]'", "UPDATE search SET value = '[1]' WHERE name = 'state'"],
)
def test_damage_that_only_a_writer_meets_is_explained(statement):
    searched(SPACE, bowl, 3, directory="run")
    execute(statement)
    with pytest.raises(ValueError, match="damaged"):
        Search(SPACE, directory="run")


def test_a_full_disk_loses_nothing(monkeypatch):
    search = Search(SPACE, seed=0, directory="run")
    for _ in range(9):
        trial = search.ask()
        search.tell(trial, bowl(trial))
    trial = search.ask()
    for step in range(5000):
        trial.report(bowl(trial), step)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(database, "use_journal", lambda file: file.execute("PRAGMA max_page_count=1"))
        search.tell(trial)
    assert [t.state for t in load("run").trials] == ["complete"] * 9 + ["running"]
    search.tell(trial)
    search.run(bowl, 15)
    assert [t.value for t in search.trials] == [t.value for t in searched(SPACE, bowl, 15).trials]


def test_a_second_writer_is_refused_readers_are_not_and_a_dead_one_never_blocks():
    code = """
        import pathlib, time
        from tests.test_search import SPACE, bowl, searched

        def objective(trial):
            if trial.number == 3:
                pathlib.Path("waiting").touch()
                time.sleep(600)
            return bowl(trial)

        searched(SPACE, objective, 9, directory="run")
    """
    with scripts.started(code):
        scripts.wait_for(Path("waiting").exists)
        with pytest.raises(RuntimeError, match="in use by another search"):
            Search(SPACE, directory="run")
        assert [trial.state for trial in load("run").trials] == ["complete"] * 3 + ["running"]
    assert record(searched(SPACE, bowl, 9, directory="run")) == record(searched(SPACE, bowl, 9))


def test_a_rerun_notebook_cell_takes_over_and_the_old_search_cannot_write():
    old = Search(SPACE, seed=0, directory="run")
    trial = old.ask()
    new = searched(SPACE, bowl, 2, directory="run")
    with pytest.raises(RuntimeError, match="another search has written"):
        old.tell(trial, 1.0)
    assert record(load("run")) == record(new)


def test_a_missing_directory_is_named():
    with pytest.raises(FileNotFoundError, match="nowhere holds no search"):
        load("nowhere")
