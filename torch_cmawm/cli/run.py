"""`torch-cmawm run`: from a config to a finished search and its best.yaml."""

from pathlib import Path
from typing import Any

import yaml

from torch_cmawm import arguments
from torch_cmawm.cli import names
from torch_cmawm.cli.document import Document, Dumper
from torch_cmawm.cli.files import write_whole
from torch_cmawm.cli.ranges import to_space
from torch_cmawm.cli.status import print_best

FORMAT = 1
_PLAIN = ("search", "space", "objective")
_LIGHTNING = ["model", "data", "trainer", "optimizer", "lr_scheduler", "seed_everything"]
_LIGHTNING += ["ckpt_path", "weights_only"]
_FOR_SEARCH = ("mode", "algorithm", "seed", "directory", "start", "feasible", "pruner")
_FOR_RUN = ("trials", "timeout", "workers")


def run(file: Path, flags: dict[str, Any]) -> None:
    names.look_in_working_directory()
    document = Document(file)
    content = document.content
    if not isinstance(content, dict):
        raise document.error((), "a config is a mapping with a search section")
    document.check_keys((), content, (*_PLAIN, *_LIGHTNING))
    plain = "space" in content or "objective" in content
    settings = _settings(document, plain) | flags
    settings.setdefault("directory", Path("runs") / file.stem)
    if "trials" not in settings and "timeout" not in settings:
        raise document.error(("search",), "needs trials or timeout, or the flag --trials")
    space, objective = (_plain if plain else _lightning)(document, settings)

    from torch_cmawm.search.loop import Search
    from torch_cmawm.search.ranks import RANKS

    try:
        search = Search(space, **{key: settings[key] for key in _FOR_SEARCH if key in settings})
    except (TypeError, ValueError) as error:
        named = str(error).partition(" ")[0].partition("[")[0]
        raise document.error(("search", named), error) if named in settings else error from None
    directory = Path(settings["directory"]).expanduser()
    try:
        search.run(objective, **{key: settings[key] for key in _FOR_RUN if key in settings})
    finally:
        if search.best is not None and not RANKS.following:
            best = search.best.params if plain else objective.config(search.best)
            text = yaml.dump(best, Dumper=Dumper, sort_keys=False, allow_unicode=True)
            write_whole(directory / "best.yaml", text.encode())
            if weights := search._best_weights():
                write_whole(directory / "best.pt", weights)
    if not RANKS.following:
        print_best(search.trials, search.best)
        if search.best is not None:
            print(f"The winner is in {directory / 'best.yaml'}")


def _settings(document: Document, plain: bool) -> dict[str, Any]:
    section = document.content.get("search") or {}
    if not isinstance(section, dict):
        raise document.error(("search",), f"must be a mapping, got {section!r}")
    version = section.get("format", FORMAT)
    if version != FORMAT:
        cause = f"this version reads format {FORMAT}, got {version!r}; upgrade torch-cmawm"
        raise document.error(("search", "format"), cause)
    valid = ["format", *_FOR_SEARCH, *_FOR_RUN, *([] if plain else ["monitor"])]
    document.check_keys(("search",), section, valid)
    # A blank means the default, but for `mode`, where that could turn the search upside down.
    settings = {key: item for key, item in section.items() if item is not None or key == "mode"}
    for key, value in settings.items():
        try:
            if key in ("trials", "workers", "seed"):
                whole = int(value) if isinstance(value, float) and value.is_integer() else value
                settings[key] = arguments.whole_number(key, whole, int(key == "workers"))
            elif key == "timeout":
                arguments.positive(key, value)
            elif key in ("monitor", "directory") and not isinstance(value, str):
                raise TypeError(f"{key} must be text, got {value!r}")
        except (TypeError, ValueError) as error:
            raise document.error(("search", key), error) from None
    if "feasible" in settings:
        settings["feasible"] = names.resolve(document, ("search", "feasible"), section["feasible"])
    return settings


def _plain(document: Document, settings: dict[str, Any]) -> tuple[Any, Any]:
    content = document.content
    for key in content:
        if key not in _PLAIN:
            raise document.error((key,), "a config has either space and objective, or a model")
    if not isinstance(content.get("space"), dict):
        raise document.error(("space",), f"must be a mapping, got {content.get('space')!r}")
    space = to_space(document, content["space"], ("space",))
    return space, names.resolve(document, ("objective",), content.get("objective"))


def _lightning(document: Document, settings: dict[str, Any]) -> tuple[Any, Any]:
    if "model" not in document.content:
        raise document.error((), "a config needs either a model, or space and objective")
    if "monitor" not in settings:
        raise document.error(("search",), "needs monitor, the name of the metric to optimise")
    space = to_space(document, {k: v for k, v in document.content.items() if k != "search"})

    from torch_cmawm.cli.checks import check_candidates
    from torch_cmawm.cli.training import ConfigObjective

    check_candidates(document, space)
    return space, ConfigObjective(settings["monitor"])
