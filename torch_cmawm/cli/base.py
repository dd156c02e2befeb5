"""`base`: the project's own config, over which each candidate is merged."""

import copy
import difflib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_cmawm.cli.document import Document
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.records.messages import Identity
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.command.objective import Command
from torch_cmawm.space.labels import Path as Place
from torch_cmawm.space.labels import path_name
from torch_cmawm.space.specs import Spec
from torch_cmawm.space.ties import REFERENCE, Tie, find, parts_of, resolved


class Base:
    def __init__(self, file: Path) -> None:
        self._document = Document(file)
        self.content = self._document.content
        if not isinstance(self.content, dict):
            raise self._document.error((), "a base config must be a mapping")

    def under(self, candidate: dict[Any, Any]) -> Any:
        """The whole config. A `${...}` that names none of its values stays for the project."""
        whole = copy.deepcopy(self.content)
        for place, value in self._changes(candidate, ()):
            node = whole
            for key in place[:-1]:
                if isinstance(node, dict) and not isinstance(node.get(key), dict | list):
                    if isinstance(node.get(key), str) and REFERENCE.fullmatch(node[key]):
                        raise ValueError(
                            f"{path_name(place)} lies inside {node[key]}, a tie of the base "
                            "config; search the value that it names"
                        )
                    node[key] = {}
                node = node[key]
            node[place[-1]] = value
        return resolved(_with_ties(whole, whole, ()))

    def _changes(self, values: dict[Any, Any], place: Place) -> Iterator[tuple[Place, Any]]:
        for key, value in values.items():
            inner = self._place_of(key, place)
            if isinstance(value, dict) and value:
                yield from self._changes(value, inner)
            elif value != {} or not isinstance(self._at(inner), dict):
                yield inner, value

    def _place_of(self, key: Any, place: Place) -> Place:
        """A dotted key is a path, unless the base has that very key."""
        node = self._at(place)
        if isinstance(node, dict) and key in node:
            return (*place, key)
        for part in parts_of(key) if isinstance(key, str) else [key]:
            node = self._at(place)
            if isinstance(node, list):
                if not str(part).isdecimal() or int(part) >= len(node):
                    raise ValueError(
                        f"{path_name(place)} is a list in the base, with no item {part}"
                    )
                part = int(part)
            place = (*place, part)
        return place

    def _at(self, place: Place) -> Any:
        return next(find(self.content, list(map(str, place))), None)

    def cautions(self, space: dict[Any, Any]) -> Iterator[str]:
        """About values of the search that may not change what they are meant to."""
        places = list(_places(self.content, ()))
        for place, value in self._changes(space, ()):
            siblings, source = self._at(place[:-1]), self._document.source(place)
            if place not in places and isinstance(siblings, dict) and isinstance(value, Spec):
                for close in difflib.get_close_matches(str(place[-1]), map(str, siblings), 1, 0.8):
                    yield f"{path_name(place)} is not in the base config; did you mean {close}?"
            same = [each for each in places if source and self._document.source(each) == source]
            if len(same) > 1 and same[0] == place:
                yield (
                    f"in the base config, {path_name(same[1])} is a YAML alias of "
                    f"{path_name(place)}, and does not follow the search; to tie the two, write "
                    f"${{{'.'.join(map(str, place))}}}"
                )


def _places(node: Any, place: Place) -> Iterator[Place]:
    yield place
    if isinstance(node, dict | list):
        for key, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _places(item, (*place, key))


def _with_ties(node: Any, whole: Any, place: Place) -> Any:
    if isinstance(node, dict):
        return {key: _with_ties(item, whole, (*place, key)) for key, item in node.items()}
    if isinstance(node, list):
        return [_with_ties(item, whole, (*place, index)) for index, item in enumerate(node)]
    targets = {}
    for name in REFERENCE.findall(node) if isinstance(node, str) else ():
        up = len(name) - len(name.lstrip("."))  # OmegaConf's ${.sibling} and ${..uncle}
        path = [*map(str, place[:-up] if up else ()), *parts_of(name[up:])]
        if list(find(whole, path)):
            targets[name] = path
    return Tie(node, targets) if targets else node


class CommandOverBase(Command):
    def __init__(self, base: Base, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._base = base
        if "config" not in self.template.places:
            raise ValueError("base reaches the script through {config}, which the command lacks")

    @property
    def identity(self) -> Identity:
        own = super().identity
        return own._replace(command=f"{own.command} {self._base.content!r}")

    def config(self, trial: Trial) -> Any:
        try:
            return self._base.under(super().config(trial))
        except ValueError as error:
            raise Misconfigured(str(error)) from None
