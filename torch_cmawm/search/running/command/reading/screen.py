"""A growing log as a terminal would show it, in constant memory."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

_CHUNK = 2**20  # bytes that are read at once, and the most that a line holds
_ERASE = re.compile(r"\x1b\[[012]?K")
_TO_THE_MARGIN = re.compile(r"\x08+|\x1b\[[01]?G")
_CODES = re.compile(r"\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b\n]{0,2000}(?:\x07|\x1b\\)|[()][0-B])")
# tqdm leaves the cursor behind its bar, so what is printed next is on the same line.
_END_OF_A_BAR = re.compile(r"(\[\d\d:\d\d[^\[\]\r\n]{0,60}(?:/s|s/\w)[^\[\]\r\n]{0,500}\])(?=\S)")
_PIECE = re.compile(r"([^\r\n]*)([\r\n])")


def plain(data: bytes) -> str:
    """Without colours. Every way of writing over a line becomes a carriage return."""
    text = data.decode(errors="replace").replace("\r\n", "\n")
    if "\x1b" in text or "\x08" in text:
        text = _CODES.sub("", _ERASE.sub(" ", _TO_THE_MARGIN.sub("\r", text)))
    return _END_OF_A_BAR.sub("\\1\r", text) if "\r" in text else text


class Screen:
    """Reads `log` from the byte `start` on."""

    def __init__(self, log: Path, start: int) -> None:
        self._log, self._offset, self._rest = log, start, b""

    def pieces(self, is_last: bool, matters: Callable[[str], bool]) -> Iterator[tuple[str, bool]]:
        """Each new piece of text, and whether its line ends there or is written over. Stretches
        of which `matters` is false are skipped."""
        for text in self._stretches(is_last):
            if matters(text):
                yield from ((piece, end == "\n") for piece, end in _PIECE.findall(text))

    def _stretches(self, is_last: bool) -> Iterator[str]:
        with self._log.open("rb") as stream:
            size = stream.seek(0, 2)  # a command may write faster than we read
            stream.seek(self._offset)
            while self._offset < size and (chunk := stream.read(_CHUNK)):
                self._offset += len(chunk)
                data = self._rest + chunk
                end = max(map(data.rfind, (b"\n", b"\r", b"\x08"))) + 1
                if not end and len(data) > _CHUNK:  # a line without end is cut between two items
                    end = max(map(data.rfind, (b", ", b"; ", b" | "))) + 1 or len(data) - 256
                    data, end = data[:end] + b"\n" + data[end:], end + 1
                self._rest = data[end:]
                yield plain(data[:end])
                if not is_last and size - self._offset > _CHUNK:
                    return  # the caller has a deadline and signals to look after
        if is_last:
            rest, self._rest = self._rest, b""
            yield plain(rest) + "\n"
