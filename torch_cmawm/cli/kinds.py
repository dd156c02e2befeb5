"""The three kinds of config: with a command, with a function, and with a Lightning model."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from torch_cmawm.cli import names, spelling
from torch_cmawm.cli.base import Base, CommandOverBase
from torch_cmawm.cli.document import Document, nearest
from torch_cmawm.cli.examples import examples
from torch_cmawm.cli.ranges import RangeReader
from torch_cmawm.cli.references import tied
from torch_cmawm.search.records.goal import COSTS
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.command.objective import Command
from torch_cmawm.space.labels import Path as Place
from torch_cmawm.space.tree import Tree

_PLAIN = ["search", "space", "objective"]
_LIGHTNING = ["model", "data", "trainer", "optimizer", "lr_scheduler", "seed_everything"]
_LIGHTNING += ["ckpt_path", "weights_only"]


class Job(NamedTuple):
    space: Any
    objective: Any
    config_of: Callable[[Trial], Any]  # what trains a trial again


def read_job(document: Document, settings: dict[str, Any]) -> Job:
    if "command" in settings:
        return _with_a_command(document, settings)
    for key in sorted(settings.keys() & {"metrics_from", "base"}):
        raise document.error(("search", key), "needs search.command")
    content = document.content = spelling.keys(document, (), document.content, _PLAIN + _LIGHTNING)
    is_plain = "space" in content or "objective" in content
    for key in content.keys() - {*_PLAIN, *_LIGHTNING}:
        cause = f"unknown key; {nearest(key, _PLAIN + _LIGHTNING)}"
        raise document.error((key,), cause, command_would_help=not is_plain)
    return (_with_a_function if is_plain else _with_a_model)(document, settings)


def _space(document: Document, values: Any, root: Place, has_a_parser: bool = False) -> Any:
    space = RangeReader(document, has_a_parser).read(values, root)
    space = tied(document, space, root, has_a_parser)
    try:
        list(examples(Tree(space)))
    except ValueError as error:  # a tie that leads nowhere in some
        raise document.error(root, error) from None
    return space


def _all_but_search(document: Document) -> dict[Any, Any]:
    return {key: item for key, item in document.content.items() if key != "search"}


def _refuse(document: Document, settings: dict[str, Any], *keys: str) -> None:
    for key in settings.keys() & keys:
        raise document.error(("search", key), "has no meaning in this kind of config")


def _check_monitor(document: Document, settings: dict[str, Any], is_needed: bool) -> None:
    objectives = settings.get("objectives")
    first = next(iter(objectives), None) if isinstance(objectives, dict) else None
    if first is not None and first not in COSTS:
        limits = settings["limits"] if isinstance(settings.get("limits"), dict) else {}
        if settings.get("monitor", first) not in {**settings["objectives"], **limits}:
            raise document.error(("search", "monitor"), f"is not the first objective, {first!r}")
    if is_needed and "monitor" not in settings and objectives is None:
        raise document.error(("search",), "needs monitor, the name of the metric to optimise")


def _with_a_command(document: Document, settings: dict[str, Any]) -> Job:
    _refuse(document, settings, "checkpoint_seconds")
    _check_monitor(document, settings, is_needed=False)
    space = _space(document, _all_but_search(document), (), True)
    base = _base(document, settings["base"], space) if "base" in settings else None
    arguments = (settings["command"], settings.get("monitor"), settings.get("metrics_from"))
    try:
        command = Command(*arguments) if base is None else CommandOverBase(base, *arguments)
    except (TypeError, ValueError) as error:
        raise document.error(("search", "command"), error) from None
    return Job(space, command, command.config)


def _base(document: Document, file: str, space: Any) -> Base:
    """Its path is from the working directory, as the command's are."""
    try:
        base = Base(Path(file))
        for candidate in examples(Tree(space)):
            base.under(candidate)
        for text in base.cautions(space):
            document.warn(("search", "base"), text)
    except ValueError as error:
        raise document.error(("search", "base"), error) from None
    return base


def _with_a_function(document: Document, settings: dict[str, Any]) -> Job:
    content = document.content
    _refuse(document, settings, "monitor", "checkpoint_seconds")
    for key in content.keys() - set(_PLAIN):
        raise document.error((key,), "a config has either space and objective, or a model")
    if not isinstance(content.get("space"), dict):
        raise document.error(("space",), f"must be a mapping, got {content.get('space')!r}")
    space = _space(document, content["space"], ("space",))
    objective = names.resolve(document, ("objective",), content.get("objective"))
    return Job(space, objective, lambda trial: trial.params)


def _with_a_model(document: Document, settings: dict[str, Any]) -> Job:
    if "model" not in document.content:
        cause = "a config needs either a model, or space and objective"
        raise document.error((), cause, command_would_help=True)
    _check_monitor(document, settings, is_needed=True)
    space = _space(document, _all_but_search(document), ())

    from torch_cmawm.cli.checks import check_candidates
    from torch_cmawm.cli.training import ConfigObjective

    check_candidates(document, space)
    objective = ConfigObjective(settings.get("monitor"), settings.get("checkpoint_seconds", 600))
    return Job(space, objective, objective.config)
