"""A search directory that is copied, read by others, or on a file system without locks."""

import errno
import fcntl
import os
import shutil
import sqlite3
import threading
import time
from contextlib import closing, suppress
from pathlib import Path, PureWindowsPath

import pytest

from tests import scripts
from tests.test_search import SPACE, bowl, searched
from tests.test_store import record
from torch_cmawm import Search, load
from torch_cmawm.search.storing import database

SECOND_WRITER = """
import sys
from pathlib import Path
from torch_cmawm.search.storing.store import Store
try:
    Store(Path("run"))
except RuntimeError as error:
    print(error)
"""


def test_a_copy_made_by_a_trial_is_whole_and_lets_no_second_writer_in():
    def objective(trial):
        if trial.number == 4:
            shutil.copytree("run", "backup")
            assert "in use by another search" in scripts.python("-c", SECOND_WRITER)
            with closing(sqlite3.connect("run/search.sqlite")) as visitor:
                visitor.execute("SELECT * FROM trials").fetchall()
        return bowl(trial)

    search = searched(SPACE, objective, 8, directory="run")
    assert record(load("run")) == record(search) == record(searched(SPACE, bowl, 8))
    assert record(searched(SPACE, bowl, 8, directory="backup")) == record(search)


def test_constant_copying_and_reading_harm_nothing():
    counts, done = [], threading.Event()

    def visit():
        while not done.is_set():
            shutil.copytree("run", "backup", dirs_exist_ok=True)
            counts.append(len(load("run").trials))

    search = Search(SPACE, algorithm="population", directory="run")
    (visitor := threading.Thread(target=visit)).start()
    try:
        search.run(bowl, 80)
        assert visitor.is_alive()
    finally:
        done.set()
        visitor.join()
    assert counts == sorted(counts) and record(load("run")) == record(search)


@pytest.mark.parametrize("sample", ["format-1/auto", "format-2/front"])
def test_a_reader_leaves_no_trace(sample):
    shutil.copytree(scripts.ROOT / "tests/samples" / sample, "run")
    before = {file: file.read_bytes() for file in Path("run").rglob("*.*")}
    stored = load("run")
    assert stored.weights(stored.best)
    assert {file: file.read_bytes() for file in Path("run").rglob("*.*")} == before


def test_a_reader_sees_past_a_transaction_that_a_kill_cut_short():
    search = searched(SPACE, bowl, 5, directory="run")
    with closing(sqlite3.connect("run/search.sqlite", isolation_level=None)) as writer:
        writer.execute("PRAGMA cache_size = 1")
        writer.execute("BEGIN")
        writer.execute("UPDATE trials SET value = 0, error = zeroblob(500000)")
        shutil.copytree("run", "killed")
    before = Path("killed/search.sqlite").read_bytes()
    assert record(load("killed")) == record(search)
    assert Path("killed/search.sqlite").read_bytes() == before
    assert record(searched(SPACE, bowl, 7, directory="killed")) == record(searched(SPACE, bowl, 7))


def test_a_forked_child_does_not_keep_the_lock():
    if not (first := os.fork()):
        with suppress(BaseException):
            holder = Search(SPACE, directory="run")
            if not os.fork():  # as a data loader's worker, which outlives the search
                while holder and not Path("done").exists():
                    time.sleep(0.05)
        os._exit(0)
    os.waitpid(first, 0)
    try:
        assert (
            len(load("run").trials) == 0
            and len(searched(SPACE, bowl, 2, seed=None, directory="run").trials) == 2
        )
    finally:
        Path("done").touch()


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks(number, monkeypatch):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    def objective(trial):
        with pytest.raises(RuntimeError, match="in use by another search"):
            Search(SPACE, directory="run")
        return len(load("run").trials)

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(fcntl, "lockf", refuse)
    for total in (2, 3):
        search = searched(SPACE, objective, total, directory="run")
    assert [trial.value for trial in search.trials] == [1, 2, 3]


def test_windows_paths_make_addresses_that_sqlite_takes():
    assert (
        database.uri(PureWindowsPath(r"\\server\share\a b"), "x") == "file:////server/share/a%20b?x"
    )
    assert database.uri(PureWindowsPath(r"C:\a"), "x") == "file:///C%3A/a?x"
