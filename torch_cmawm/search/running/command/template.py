"""A command line with places for a candidate. It is split first and filled in afterwards."""

import difflib
import os
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.running.command import flags, grammars

_NAMES = ("config", "flags", "overrides", "directory", "seed")
_PLACE = re.compile(r"(?<!\$)\{(\w+)\}")
_VALUES = re.compile(r"(?<!\$)\{(?:flags(?::\s*([^{}]*?))?|(overrides))\}")
_SHELL_WORDS = {"|", "||", "&", "&&", ";", "<", ">", ">>", "2>", "2>&1", "&>"}
_OVERRIDE = re.compile(r"(\+{0,2}\w[\w.@/-]*=)(['\"]?)([^\[{].*|\{\w+\}.*)\2", re.DOTALL)
_NEEDS_QUOTES = re.compile(r"[^A-Za-z0-9_/.:+-]")  # in Hydra's grammar


class Template:
    def __init__(self, command: Any) -> None:
        self.words = _split(command)
        self.places = {name for word in self.words for name in _PLACE.findall(word)}
        for name in self.places - set(_NAMES):
            if close := difflib.get_close_matches(name.lower(), _NAMES, 1, 0.7):
                raise ValueError(f"command has {{{name}}}; did you mean {{{close[0]}}}?")
        for word in self.words:
            self._read_values(word)
        bare = command.split() if isinstance(command, str) else []
        if shell := _SHELL_WORDS.intersection(bare, self.words):
            raise ValueError(
                f"command has {min(shell)!r}, but there is no shell; put that part in a script"
            )
        if re.match(r"\w+=", self.words[0]):
            raise ValueError(
                f"command begins with {self.words[0]!r}, but there is no shell; set the variable "
                "for the search, or begin with env"
            )

    def _read_values(self, word: str) -> None:
        styles = ", ".join(f"{{flags:{style}}}" for style in flags.STYLES)
        if (found := _VALUES.search(word)) is None:
            if re.match(r"\{flags?:", word):
                raise ValueError(f"command has {word!r}; write one of {styles}, with no space")
            return
        if found[0] != word:
            raise ValueError(f"command has {word!r}, but {{flags}} and {{overrides}} stand alone")
        if found[1] not in (None, *flags.STYLES):
            raise ValueError(f"command has {word}, but the styles are {styles}")
        self.places.add(found[2] or "flags")

    @property
    def passes_values(self) -> bool:
        return not self.places.isdisjoint(("config", "flags", "overrides"))

    def filled(self, tree: Any, texts: Mapping[str, str]) -> list[str]:
        words: list[str] = []
        sets_variables = self.words[0] == "env"
        for word in self.words:
            sets_variables &= not words or "=" in word or word.startswith("-")
            if word == "{overrides}":
                words += grammars.as_overrides(tree)
            elif found := _VALUES.fullmatch(word):
                words += flags.as_flags(tree, found[1] or "json")
            elif not sets_variables and ("overrides" in self.places or word.startswith("hydra.")):
                words.append(_filled_for_hydra(word, texts))
            else:
                words.append(_filled(word, texts))
        for word in words:
            _check_passable(word)
        return [sys.executable, *words[1:]] if self.words[0] == "python" else words


def _filled(word: str, texts: Mapping[str, str]) -> str:
    return _PLACE.sub(lambda found: texts.get(found[1], found[0]), word)


def _filled_for_hydra(word: str, texts: Mapping[str, str]) -> str:
    """Its grammar takes a path with an accent or a bracket only in quotes."""
    used = [texts[name] for name in _PLACE.findall(word) if name in texts]
    if not (found := _OVERRIDE.fullmatch(word)) or not any(map(_NEEDS_QUOTES.search, used)):
        return _filled(word, texts)
    literal = {name: text.replace("${", "\\${") for name, text in texts.items()}
    return found[1] + grammars.quoted_for_hydra(_filled(found[3], literal))


def _check_passable(word: str) -> None:
    try:
        if b"\0" in os.fsencode(word):
            raise Misconfigured(f"{word!a} holds a null character; pass it through {{config}}")
    except UnicodeEncodeError:
        raise Misconfigured(
            f"{word!a} cannot be passed to a command in this locale, whose encoding is "
            f"{sys.getfilesystemencoding()}; set PYTHONUTF8=1, or pass it through {{config}}"
        ) from None


def _split(command: Any) -> list[str]:
    if isinstance(command, str):
        reader = shlex.shlex(re.sub(r"\\\s*\n|\\ (?=\s*-)", " ", command), posix=True)
        reader.whitespace_split, reader.commenters = True, ""
        if os.name == "nt":  # where a backslash belongs to a path
            reader.escape = ""
        try:
            command = list(reader)
        except ValueError as error:
            raise ValueError(f"command cannot be split into words: {error}") from None
    kinds = str | int | float | os.PathLike
    if not isinstance(command, Sequence) or not all(isinstance(word, kinds) for word in command):
        raise TypeError(f"command must be text or a list of words, got {command!r}")
    if not command:
        raise ValueError("command is empty")
    return [str(word) for word in command]
