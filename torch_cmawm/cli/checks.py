"""Finds the mistakes in a Lightning config before anything is trained."""

import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch import Trainer

from torch_cmawm.cli import names
from torch_cmawm.cli.document import Document
from torch_cmawm.cli.training import command_line
from torch_cmawm.space.labels import Path as Place
from torch_cmawm.space.specs import Options
from torch_cmawm.space.tree import Tree

_MOST_EXAMPLES = 50
_CLASS_KEYS = ("class_path", "init_args", "dict_kwargs")


def check_candidates(document: Document, space: Any) -> None:
    for config in _examples(Tree(space)):
        model = config["model"]
        if not isinstance(model, dict) or "class_path" not in model:
            if isinstance(model, dict) and "init_args" in model:
                document.check_keys(("model",), model, _CLASS_KEYS)
            raise document.error(("model",), "needs class_path, with its arguments in init_args")
        if isinstance(config.get("trainer"), dict):
            document.check_keys(("trainer",), config["trainer"], _parameters(Trainer))
        _check_classes(document, config, ())
        try:
            command_line(config)
        except (ArgumentError, TypeError, ValueError, KeyError) as error:
            raise document.error(*_locate(config, str(error))) from None


def _examples(tree: Tree) -> Iterator[Any]:
    """A few candidates which between them hold every option, and both ends of every range."""
    layout = tree.layout
    wanted = [
        (index, coordinate)
        for index, (dimension, high) in enumerate(zip(layout.dimensions, layout.high, strict=True))
        for coordinate in (
            range(int(high) + 1) if isinstance(dimension.spec, Options) else (0, high)
        )
    ]
    for _ in range(_MOST_EXAMPLES):
        point = np.zeros(len(layout))
        for index, coordinate in wanted:
            point[index] = coordinate
        index = wanted[-1][0] if wanted else 0
        while wanted and (condition := layout.dimensions[index].condition):
            index = condition.parent
            point[index] = min(condition.last, layout.high[index])
        key = layout.key(point)
        yield tree.candidate(key)
        wanted = [(i, c) for i, c in wanted if key[i] is None or point[i] != c]
        if not wanted:
            return


def _check_classes(document: Document, value: Any, place: Place) -> None:
    if isinstance(value, dict) and "class_path" in value:
        document.check_keys(place, value, _CLASS_KEYS)
        name, given = value["class_path"], value.get("init_args")
        # LightningCLI finds a bare name, such as EarlyStopping, among the subclasses it knows.
        if place == ("model",) or not (isinstance(name, str) and name.isidentifier()):
            kind = names.resolve(document, (*place, "class_path"), name)
            if isinstance(given, dict) and isinstance(kind, type):
                document.check_keys((*place, "init_args"), given, _parameters(kind))
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _check_classes(document, item, (*place, key))


@functools.cache
def _parameters(kind: type) -> set[str]:
    """As LightningCLI sees them: with those that `**kwargs` passes on."""
    added = ArgumentParser().add_class_arguments(kind, fail_untyped=False)
    return {name.partition(".")[0] for name in added}


def _locate(config: Any, message: str) -> tuple[Place, str]:
    """The place that jsonargparse's nested complaint names, and its innermost cause."""
    place: Place = ()
    for dotted in re.findall(r'[Pp]arser key "([^"]+)"', message):
        for key in dotted.split("."):
            if isinstance(config, dict) and key not in config and "init_args" in config:
                place, config = (*place, "init_args"), config["init_args"]
            if isinstance(config, dict) and key in config:
                place, config = (*place, key), config[key]
    cause = re.split(r'[Pp]arser key "[^"]+":', message)[-1]
    if (wanted := re.search(r"Expected a <class '([\w.]+)'>", cause)) and wanted[1] != "NoneType":
        cause = f"expected {wanted[1]}, got {config!r}"
    return place, cause.partition("- Expected a <class 'NoneType'>")[0]
