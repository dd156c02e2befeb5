"""A process and all that it starts, which end together: on demand, or when the search dies.

This file is also the script of the guardian, so it imports nothing of ours.
"""

import os
import secrets
import subprocess
import sys
import time
from contextlib import suppress

import psutil

_VARIABLE = "TORCH_CMAWM_FAMILY"


class Family:
    """Members are known by a mark in the environment that they inherit, so a daemon that has
    left its parent and its process group is found too.

    A guardian process waits on a pipe from this one. However this one dies, the pipe closes, and
    the guardian ends the family.
    """

    def __init__(self) -> None:
        self._mark, self._group = secrets.token_hex(8), 0
        self.environment = {_VARIABLE: f"{os.environ.get(_VARIABLE, '')} {self._mark}".strip()}
        self._guardian = subprocess.Popen(
            [sys.executable, "-P", __file__, self._mark],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def add_group(self, leader: int) -> None:
        """A process group, whose members belong even if they clear their environment."""
        self._group = leader
        assert self._guardian.stdin is not None
        with suppress(OSError):
            self._guardian.stdin.write(f"{leader}\n".encode())

    def kill(self) -> None:
        _end(self._mark, self._group, grace=0.0)

    def end(self, grace: float = 0.0) -> None:
        """Also dismisses the guardian. `grace` is the seconds between SIGTERM and SIGKILL."""
        _end(self._mark, self._group, grace)
        self._guardian.kill()
        self._guardian.communicate()


def _members(mark: str, group: int) -> list[psutil.Process]:
    everyone = {p.pid: p for p in psutil.process_iter() if p.pid != os.getpid()}
    found, children = [], dict[int, list[int]]()
    for pid, process in everyone.items():
        with suppress(psutil.Error, OSError):
            if process.status() == psutil.STATUS_ZOMBIE:
                continue
            children.setdefault(process.ppid(), []).append(pid)
            in_group = group and hasattr(os, "getpgid") and os.getpgid(pid) == group
            if in_group or mark in process.environ().get(_VARIABLE, ""):
                found.append(pid)
    for pid in found:  # it grows as it goes
        found += [child for child in children.pop(pid, []) if child not in found]
    return [everyone[pid] for pid in found]


def _end(mark: str, group: int, grace: float) -> None:
    began, asked = time.monotonic(), set()
    # Again and again, since one may start another as it is being ended.
    while (members := _members(mark, group)) and time.monotonic() < began + grace + 10:
        for process in members:
            with suppress(psutil.Error):
                if time.monotonic() >= began + grace:
                    process.kill()
                elif process.pid not in asked:
                    asked.add(process.pid)
                    process.terminate()
        time.sleep(0.02)


if __name__ == "__main__":
    _end(sys.argv[1], int(sys.stdin.read() or 0), grace=0.0)
