"""`torch-cmawm run`: from a config to a finished search and its best.yaml."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_cmawm.cli import names, overrides, spelling
from torch_cmawm.cli.document import Document
from torch_cmawm.cli.kinds import Job, read_job
from torch_cmawm.cli.settings import FOR_RUN, FOR_SEARCH, read_settings
from torch_cmawm.cli.status import print_summary
from torch_cmawm.search.records.trial import Trial
from torch_cmawm.search.running.command.grammars import as_yaml
from torch_cmawm.search.running.ranks import RANKS
from torch_cmawm.search.stored import load
from torch_cmawm.search.storing.files import write_whole
from torch_cmawm.space.tree import Tree

_ENDS = ("trials", "timeout", "target", "patience")


def run(file: Path, flags: dict[str, Any], changes: Sequence[str]) -> None:
    names.look_in_working_directory()
    document = Document(file)
    if not isinstance(document.content, dict):
        raise document.error((), "a config is a mapping with a search section")
    document.content = spelling.keys(document, (), document.content, ["search"])
    for change in changes:
        overrides.apply(document.content, change)
    settings = read_settings(document) | flags
    settings.setdefault("directory", Path("runs") / file.stem)
    job = read_job(document, settings)
    if settings.keys().isdisjoint(_ENDS):
        cause = "needs trials or timeout (or target, or patience), or the flag --trials"
        raise document.error(("search",), cause)
    search = _open(document, job, settings)
    directory = Path(settings["directory"]).expanduser()
    try:
        search.run(job.objective, **{key: settings[key] for key in FOR_RUN if key in settings})
    finally:
        if search.best is not None and not RANKS.following:
            _export(search, job, directory, len(settings.get("objectives", ())) > 1)
    if RANKS.following:
        return
    stored = load(directory)
    print_summary(stored)
    if search.best is not None:
        print(f"The winner is in {directory / 'best.yaml'}")
        if stored.goal.several:
            print(f"The {len(stored.front)} trials of the front are in {directory / 'front'}")
    elif search.trials:
        has_results = any(trial.state != "failed" for trial in search.trials)
        raise RuntimeError(f"no trial {'is within the limits' if has_results else 'succeeded'}")


def _open(document: Document, job: Job, settings: dict[str, Any]) -> Any:
    from torch_cmawm.search.search import Search

    given = {key: settings[key] for key in FOR_SEARCH if key in settings}
    if isinstance(given.get("start"), list):
        tree = Tree(job.space)
        given["start"] = [_as_meant(tree, candidate) for candidate in given["start"]]
    try:
        return Search(job.space, **given)
    except (TypeError, ValueError) as error:
        named = re.split(r"[ \[=]", str(error))[0]
        raise document.error(("search", named), error) if named in settings else error from None


def _as_meant(tree: Tree, candidate: Any) -> Any:
    """With its quoted numbers as numbers, if only then it is in the space."""

    def unquoted(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: unquoted(item) for key, item in value.items()}
        return list(map(unquoted, value)) if isinstance(value, list) else spelling.number(value)

    try:
        tree.key(candidate)
    except ValueError:
        return unquoted(candidate)
    return candidate


def _export(search: Any, job: Job, directory: Path, has_a_front: bool) -> None:
    def write(trial: Trial, stem: Path) -> None:
        write_whole(stem.with_suffix(".yaml"), as_yaml(job.config_of(trial)))
        if weights := search.weights(trial):
            write_whole(stem.with_suffix(".pt"), weights)
        else:  # an earlier winner's must not pass for this one's
            stem.with_suffix(".pt").unlink(missing_ok=True)

    write(search.best, directory / "best")
    if has_a_front:
        (folder := directory / "front").mkdir(exist_ok=True)
        members = {str(trial.number): trial for trial in search.front}
        for file in folder.iterdir():
            if re.fullmatch(r"\d+\.(yaml|pt)", file.name) and file.stem not in members:
                file.unlink()
        for name, trial in members.items():
            write(trial, folder / name)
