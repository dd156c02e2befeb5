"""Finds the mistakes in a Lightning config before anything is trained."""

import functools
import re
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch import Trainer

from torch_cmawm.cli import names
from torch_cmawm.cli.document import Document
from torch_cmawm.cli.examples import examples
from torch_cmawm.cli.training import command_line
from torch_cmawm.space.labels import Path as Place
from torch_cmawm.space.tree import Tree

_CLASS_KEYS = ("class_path", "init_args", "dict_kwargs")


def check_candidates(document: Document, space: Any) -> None:
    for config in examples(Tree(space)):
        model = config["model"]
        if not isinstance(model, dict) or "class_path" not in model:
            if isinstance(model, dict) and "init_args" in model:
                document.check_keys(("model",), model, _CLASS_KEYS)
            cause = "needs class_path, with its arguments in init_args"
            raise document.error(("model",), cause, command_would_help=True)
        if isinstance(config.get("trainer"), dict):
            document.check_keys(("trainer",), config["trainer"], _parameters(Trainer))
        _check_classes(document, config, ())
        try:
            command_line(config)
        except (ArgumentError, TypeError, ValueError, KeyError) as error:
            place, cause = _locate(config, str(error))
            is_a_wrong_type = cause.startswith("expected ")
            raise document.error(place, cause, command_would_help=not is_a_wrong_type) from None


def _check_classes(document: Document, value: Any, place: Place) -> None:
    if isinstance(value, dict) and "class_path" in value:
        document.check_keys(place, value, _CLASS_KEYS)
        name, given = value["class_path"], value.get("init_args")
        # LightningCLI finds a bare name, such as EarlyStopping, among the subclasses it knows.
        is_bare = isinstance(name, str) and name.isidentifier()
        if is_bare and place == ("model",):
            cause = f"must be a dotted name, like module.name, got {name!r}"
            raise document.error((*place, "class_path"), cause, command_would_help=True)
        if not is_bare:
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
    cause = re.sub(r"- Expected a <class 'NoneType'>\s*(?=-)", "", cause)  # where it comes first
    if (wanted := re.search(r"Expected a <class '([\w.]+)'>", cause)) and wanted[1] != "NoneType":
        cause = f"expected {wanted[1]}, got {config!r}"
    cause = cause.strip() or f"{config!r} has the wrong type"
    return place, cause.partition("- Expected a <class 'NoneType'>")[0]
