"""A config's `search` section."""

from typing import Any

from torch_cmawm import arguments
from torch_cmawm.cli import names, spelling
from torch_cmawm.cli.document import Document
from torch_cmawm.search.records.goal import FITS
from torch_cmawm.search.running.command.reading.sources import MetricsFrom

FORMAT = 1
FOR_SEARCH = ["mode", "objectives", "limits", "algorithm", "seed", "directory", "start"]
FOR_SEARCH += ["feasible", "pruner", "noisy", "extend", "fits"]
FOR_RUN = ["trials", "timeout", "workers", "progress", "trial_timeout", "target", "patience"]
_OTHERS = ["format", "command", "monitor", "metrics_from", "base", "checkpoint_seconds"]
_SIDES = ("min", "max")
_WORDS = {"mode": _SIDES, "algorithm": ("auto", "one-plus-one", "population")}
_WORDS |= {"pruner": ("auto", "none"), "fits": FITS}


def read_settings(document: Document) -> dict[str, Any]:
    section = document.content.get("search") or {}
    if not isinstance(section, dict):
        raise document.error(("search",), f"must be a mapping, got {section!r}")
    valid = [*FOR_SEARCH, *FOR_RUN, *_OTHERS]
    section = spelling.keys(document, ("search",), section, valid)
    if (version := spelling.number(section.get("format", FORMAT))) != FORMAT:
        cause = f"this version reads format {FORMAT}, got {version!r}; upgrade torch-cmawm"
        raise document.error(("search", "format"), cause)
    document.check_keys(("search",), section, valid)
    settings = {}
    for key, value in section.items():
        try:
            # A blank means the default; but a blank `mode` could turn the search upside down.
            if value is not None or key in ("mode", "checkpoint_seconds"):
                settings[key] = _read(key, value)
        except (TypeError, ValueError) as error:
            raise document.error(("search", key), error) from None
    if "feasible" in settings:
        settings["feasible"] = names.resolve(document, ("search", "feasible"), section["feasible"])
    return settings


def _read(key: str, value: Any) -> Any:
    if key in ("trials", "workers", "seed", "patience"):
        value = spelling.number(value)
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        return arguments.whole_number(key, whole, int(key in ("workers", "patience")))
    if key in ("timeout", "trial_timeout"):
        return arguments.positive(key, spelling.number(value))
    if key == "target":
        return arguments.finite(key, spelling.number(value))
    if key == "checkpoint_seconds":
        return arguments.seconds_or_none(key, spelling.number(value))
    if key in ("noisy", "extend", "progress"):
        arguments.one_of(key, value := spelling.truth(value), (False, True))
    elif key in _WORDS:
        value = spelling.word(value, _WORDS[key])
        return None if (key, value) == ("pruner", "none") else value
    elif key == "objectives" and isinstance(value, dict):
        return {name: spelling.word(mode, _SIDES) for name, mode in value.items()}
    elif key == "limits" and isinstance(value, dict):
        return {name: _read_sides(sides) for name, sides in value.items()}
    elif key == "metrics_from":
        if isinstance(value, dict):
            value = {spelling.word(kind, ("pattern", "file")): item for kind, item in value.items()}
        MetricsFrom.read(value := spelling.word(value, ("output",)))
    elif key in ("monitor", "directory", "base") and not isinstance(value, str):
        raise TypeError(f"{key} must be text, got {value!r}")
    return value


def _read_sides(sides: Any) -> Any:
    if not isinstance(sides, dict):
        return sides
    return {spelling.word(side, _SIDES): spelling.number(bound) for side, bound in sides.items()}
