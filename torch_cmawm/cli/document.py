"""Reads a YAML file as people save it, and remembers where each value stood."""

import codecs
import difflib
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from torch_cmawm.space.labels import Path as Place
from torch_cmawm.space.labels import path_name

MOST_BYTES = 256 * 1024
MOST_VALUES = 20_000  # with aliases expanded
MOST_DEPTH = 32
_MARKS = {  # UTF-32's begins with UTF-16's, so it goes first
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_TRY_A_COMMAND = (
    "(If your own script takes this config, name it in search.command, as in "
    "'python main.py fit --config {config}'.)"
)
_LEGACY = 0xE000  # a byte of an unknown code page is held as this character, plus its value
_MERGE = "tag:yaml.org,2002:merge"
_SCALARS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "null")}
_CONTAINERS = {f"tag:yaml.org,2002:{kind}" for kind in ("map", "seq")}


class ConfigError(ValueError):
    """One line: the file, the place in it, and the cause."""


def nearest(name: Any, valid: Iterable[Any]) -> str:
    """The end of a complaint about `name`."""
    names = sorted(map(str, valid))
    if close := difflib.get_close_matches(str(name).lower(), names, 1, 0.5):
        return f"did you mean {close[0]!r}?"
    return f"expected one of {', '.join(names[:12])}{', ...' * (len(names) > 12)}"


class _Loader(yaml.SafeLoader):
    depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self.depth += 1
        if self.depth > MOST_DEPTH + 1:
            problem = f"nested more than {MOST_DEPTH} levels deep"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=self.peek_event().start_mark)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node


# PyYAML reads 1e-4 as text, and 2026-01-01 as a date; LightningCLI does neither.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?(([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)[eE][-+]?[0-9]+|\.[0-9]+)$"),
    list("-+0123456789."),
)


class Document:
    """`content` is plain data, in which no two places share an object."""

    def __init__(self, file: Path, text: str | None = None) -> None:
        self.file = file
        self._lines: dict[Place, int] = {}
        self._count = 0
        self._sources: dict[Place, int] = {}
        self._is_legacy = False
        text = self._decode() if text is None else text
        try:
            self._loader = _Loader(text)
            root = self._loader.get_single_node()
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark or error.context_mark
            raise self._at(mark.line + 1 if mark else 1, _explain(error)) from None
        except yaml.reader.ReaderError as error:
            line = text.count("\n", 0, error.position) + 1
            raise self._at(line, f"holds the control character {error.character:#04x}") from None
        self.content: Any = None if root is None else self._build(root, (), 0)

    def source(self, place: Place) -> int | None:
        """The same for two places if one is reached through an alias of the other."""
        return self._sources.get(place)

    def rename(self, old: Place, new: Place) -> None:
        for table in (self._lines, self._sources) if old != new else ():
            moved = [place for place in table if place[: len(old)] == old]
            table.update({(*new, *place[len(old) :]): table[place] for place in moved})

    def warn(self, place: Place, cause: str) -> None:
        print(f"torch-cmawm: warning: {self.error(place, cause)}", file=sys.stderr)

    def error(self, place: Place, cause: object, command_would_help: bool = False) -> ConfigError:
        known = next(
            place[:n] for n in range(len(place), -1, -1) if place[:n] in self._lines or not n
        )
        where = f"{path_name(place)}: " if place else ""
        found = self._at(self._lines.get(known, 1), f"{where}{cause}")
        return ConfigError(f"{found} {_TRY_A_COMMAND}") if command_would_help else found

    def check_keys(self, place: Place, given: Iterable[Any], valid: Iterable[str]) -> None:
        valid = list(valid)
        for key in given:
            if key not in valid:
                hint = nearest(key, valid) if valid else "none is expected here"
                raise self.error((*place, key), f"unknown key; {hint}")

    def _at(self, line: int, cause: str) -> ConfigError:
        cause = " ".join(cause.split())
        return ConfigError(f"{self.file}:{line}: {cause[:600]}{'...' * (len(cause) > 600)}")

    def _decode(self) -> str:
        try:
            with self.file.expanduser().open("rb") as stream:
                data = stream.read(MOST_BYTES + 1)
        except OSError as error:
            raise ConfigError(f"cannot read {self.file}: {error.strerror}") from None
        if len(data) > MOST_BYTES:
            raise ConfigError(f"{self.file} is larger than the limit of {MOST_BYTES // 1024} KiB")
        encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8")
        if encoding == "utf-8" and 0 in data[:2]:  # YAML starts in ASCII, so zeros show the width
            width = "32" if data[1:3] == b"\0\0" else "16"
            encoding = f"utf-{width}-{'be' if data[0] == 0 else 'le'}"
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding != "utf-8" or data.startswith(codecs.BOM_UTF8):
                cause = f"byte {data[error.start]:#04x} is not {encoding.upper()}"
                raise self._at(data.count(b"\n", 0, error.start) + 1, cause) from None
            # Which code page it is cannot be known, and does not matter in comments.
            self._is_legacy = True
            text = "".join(chr(byte + _LEGACY * (byte > 127)) for byte in data)
        # Left by editors and by pasting from a web page: marks, Ctrl-Z, and blanks that YAML bars.
        text = re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
        text = "\n".join(line.rstrip("\t \xa0") for line in text.split("\n"))
        return re.sub(r"(?m)^[ \xa0]+|(?<=[:,])\xa0", lambda blanks: " " * len(blanks[0]), text)

    def _build(self, node: yaml.Node, place: Place, depth: int) -> Any:
        self._lines.setdefault(place, node.start_mark.line + 1)
        self._sources[place] = id(node)
        self._count += 1
        if self._count > MOST_VALUES:
            raise self.error(place[:1], f"more than {MOST_VALUES:,} values, with aliases expanded")
        if depth > MOST_DEPTH:
            raise self.error(place[:1], f"nested more than {MOST_DEPTH} levels deep")
        if isinstance(node, yaml.ScalarNode):
            return self._scalar(node, place)
        if node.tag not in _CONTAINERS:
            raise self.error(place, f"the tag {node.tag} is not allowed")
        if isinstance(node, yaml.SequenceNode):
            return [self._build(item, (*place, i), depth + 1) for i, item in enumerate(node.value)]
        return self._mapping(node, place, depth)

    def _scalar(self, node: yaml.ScalarNode, place: Place) -> Any:
        if self._is_legacy and (unknown := re.search(r"[\ue080-\ue0ff]", node.value)):
            raise self._at(
                node.start_mark.line + 1,
                f"byte {ord(unknown[0]) - _LEGACY:#04x} is not UTF-8, perhaps from a legacy code "
                "page such as Windows-1252; save the file as UTF-8",
            )
        if node.tag.endswith((":timestamp", ":value")):
            return node.value
        if node.tag not in _SCALARS:
            raise self.error(place, f"the tag {node.tag} is not allowed")
        if node.tag.endswith(":int") and re.fullmatch(r"[-+]?0[0-9]+", node.value):
            raise self.error(place, f"{node.value} would be octal; drop the zero, or quote it")
        try:
            return self._loader.construct_object(node)
        except (ValueError, KeyError, IndexError):
            raise self.error(place, f"{node.value!r} is not a valid {node.tag}") from None

    def _mapping(self, node: yaml.Node, place: Place, depth: int) -> dict[Any, Any]:
        own: dict[Any, Any] = {}
        merged: dict[Any, Any] = {}
        for key_node, value in sorted(node.value, key=lambda pair: pair[0].tag != _MERGE):
            line = key_node.start_mark.line + 1
            if key_node.tag == _MERGE:
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(source, yaml.MappingNode):
                        raise self._at(line, "<< must merge a mapping")
                    merged = self._build(source, place, depth + 1) | merged
                continue
            if not isinstance(key_node, yaml.ScalarNode):
                raise self._at(line, "a key must be a name, not a list or a mapping")
            key = self._scalar(key_node, place)
            if key in own:
                first = self._lines[(*place, key)]
                raise self._at(line, f"{path_name((*place, key))}: repeated; first on line {first}")
            self._lines[(*place, key)] = line
            own[key] = self._build(value, (*place, key), depth + 1)
        return merged | own


def _explain(error: yaml.MarkedYAMLError) -> str:
    if "'\\t'" in str(error.problem):
        return "YAML does not allow a tab here; use spaces"
    return ", ".join(filter(None, (error.context, error.problem)))
