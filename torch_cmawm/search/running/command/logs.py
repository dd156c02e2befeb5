"""What the end of a failed command's log says."""

import os
import re
from pathlib import Path

from torch_cmawm.search.running.command.reading.screen import plain

_TAIL_BYTES, _TAIL_LINES = 16_384, 30
_ERROR = re.compile(r"(Error|Exception|error)\b:")
# How argparse, jsonargparse, Click, Fire, Abseil, tyro, Hydra and others refuse an argument.
_REFUSAL = re.compile(
    r"unrecogni[sz]ed (argument|option)|no such option|unknown (\w+ )*(flag|option|config key)"
    r"|could not (override|append|consume arg)|error parsing override|ambiguous option"
    r"|arguments are not used|arguments are required|ignored explicit argument"
    r"|expected (one|at least one|\d+) argument|argument \S+: invalid \w+ value"
    r"|key '[^']*' is not expected|does not accept (nested key|option)|unexpected extra argument",
    re.IGNORECASE,
)


def tail(log: Path, start: int) -> list[str]:
    """Of what was written from the byte `start` on."""
    with log.open("rb") as stream:
        stream.seek(max(start, stream.seek(0, os.SEEK_END) - _TAIL_BYTES))
        text = plain(stream.read())
    # Of a line that a progress bar has written over, only the last state.
    lines = (line.rstrip("\r ").rpartition("\r")[2].rstrip() for line in text.split("\n"))
    printable = (re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", line) for line in lines)
    return [line[-1000:] for line in printable if line][-_TAIL_LINES:]


def last_words(lines: list[str]) -> str:
    """The line that names an error, since hints and progress bars may come after it."""
    errors = list(filter(_ERROR.search, lines))
    return (errors or lines or ["it printed nothing"])[-1].strip()[:300]


def refusal(lines: list[str]) -> str | None:
    """The script's own message, with any advice after it, if it refused its arguments."""
    for index in reversed(range(len(lines))):
        if _REFUSAL.search(lines[index]):
            later = lines[index + 1 :]
            if any(line.startswith("Traceback") for line in later):
                return None  # it went on, and failed for another reason
            return "\n".join(f"  {line}" for line in lines[index : index + 6])
    return None
