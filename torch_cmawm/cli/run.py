"""`torch-cmawm run`: from a config to a finished search and its best.yaml."""

import re
import shlex
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch_cmawm.cli import names, overrides, spelling
from torch_cmawm.cli.document import Document
from torch_cmawm.cli.kinds import Job, read_job
from torch_cmawm.cli.settings import FOR_RUN, FOR_SEARCH, read_settings
from torch_cmawm.cli.status import print_summary
from torch_cmawm.search import winners
from torch_cmawm.search.records.trial import log_of, trial_folder
from torch_cmawm.search.running.command.grammars import as_yaml
from torch_cmawm.search.running.ranks import RANKS
from torch_cmawm.search.stored import StoredSearch, load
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
    directory = Path(settings["directory"]).expanduser()
    with _plain_warnings():
        search = _open(document, job, settings)
        try:
            search.run(job.objective, **{key: settings[key] for key in FOR_RUN if key in settings})
        finally:
            if not RANKS.following:
                _export(search, job, directory)
    if RANKS.following:
        return
    stored = load(directory)
    print_summary(stored)
    if search.best is not None:
        _print_what_is_next(stored)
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


def _export(search: Any, job: Job, directory: Path) -> None:
    for trial, stem in winners.stems(directory, search.front):
        winners.put(stem.with_suffix(".yaml"), as_yaml(job.config_of(trial)))
        winners.put(stem.with_suffix(".pt"), search.weights(trial) or None)


def _print_what_is_next(stored: StoredSearch) -> None:
    directory, best = stored.directory, stored.best
    assert best is not None
    print(f"The winner is in {directory / 'best.yaml'}")
    if (checkpoint := directory / "best.ckpt").exists():
        print(f"Its checkpoint, for load_from_checkpoint or --ckpt_path, is {checkpoint}")
    elif log_of(best.attempt.assignment):
        print(f"Its log and files are in {trial_folder(directory, best.number)}")
    if stored.goal.several:
        print(f"The trials of the front ({len(stored.front)}) are in {directory / 'front'}")
    if (script := directory / "best.sh").exists():
        print(f"To train it again:  sh {shlex.quote(str(script))}")
    print(f"To see all trials:  torch-cmawm report {shlex.quote(str(directory))}")


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Ours are about the user's config, so a line of our source would only distract."""
    usual, ours = warnings.formatwarning, str(Path(__file__).parents[1])

    def formatted(message: Any, category: Any, filename: str, *place: Any, **more: Any) -> str:
        if filename.startswith(ours):
            return f"torch-cmawm: warning: {message}\n"
        return usual(message, category, filename, *place, **more)

    warnings.formatwarning = formatted
    try:
        yield
    finally:
        warnings.formatwarning = usual
