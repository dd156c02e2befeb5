"""Runs a user's script in a process of its own."""

import contextlib
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}


@contextlib.contextmanager
def started(code, *arguments, launcher=()):
    """In a process group of its own, as under a terminal. Nothing of it outlives the block."""
    Path("script.py").write_text(textwrap.dedent(code))
    command = [sys.executable, *launcher, "script.py", *map(str, arguments)]
    with open("output.txt", "w") as output:
        process = subprocess.Popen(
            command, env=ENVIRONMENT, stdout=output, stderr=output, start_new_session=True
        )
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, 9)
        process.wait()


def python(*arguments):
    """What a command that must succeed prints."""
    done = subprocess.run(
        [sys.executable, *arguments], env=ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def output():
    return Path("output.txt").read_text()


def finished(code, *arguments, **options):
    with started(code, *arguments, **options) as process:
        assert process.wait(180) == 0, output()
    return output()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, output()
        time.sleep(0.02)


def gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
