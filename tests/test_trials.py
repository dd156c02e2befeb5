"""What a trial offers, and that nothing it touches reaches another or the record."""

import argparse
import collections
import dataclasses
import functools
import pickle
import re
import time
import warnings
from pathlib import Path

import pytest
import torch

from tests.scripts import ROOT
from torch_cmawm import Choice, Float, Int, Search, Space, Trial, load

SPACE = {"x": Float(0, 1)}


def test_seed_times_and_directory():
    began = time.time()
    trial = Search(SPACE, seed=3, directory="run").ask()
    assert began <= trial.started <= time.time() and trial.finished is None
    assert not Path("run/trials").exists()
    (trial.directory / "note").write_text("kept")
    search = Search(SPACE, directory="run")
    search.run(lambda again: len((again.directory / "note").read_text()), 2)
    for first, second in (search.trials, load("run").trials):
        assert (first.value, first.seed, second.seed) == (
            4,
            trial.seed,
            Search(SPACE, seed=3).ask().seed + 1,
        )
        assert first.directory == Path("run/trials/0").resolve()
        assert trial.started <= first.started <= first.finished <= second.started


def test_without_a_directory_a_trial_has_a_temporary_one():
    (search := Search(SPACE)).run(lambda trial: (trial.directory / "file").write_text("x"), 2)
    first, second = (trial.directory for trial in search.trials)
    assert first != second and (first / "file").exists() and not list(Path().iterdir())


def test_a_trial_can_be_made_by_hand_or_told_as_a_copy():
    (own := Trial(0, {"x": 1})).report(2.0, 1)
    assert dataclasses.asdict(own)["curve"] == [(1, 2.0)] and not own.should_prune()
    search = Search(SPACE)
    copy = pickle.loads(pickle.dumps(trial := search.ask()))
    copy.report(0.5, 1)
    search.tell(copy)
    assert (trial.value, copy.state, search.best) == (0.5, "complete", trial)


def test_what_a_trial_edits_reaches_nothing_else():
    def objective(trial):
        seen.append(repr(trial.params["sizes"]) + repr(trial.params["tags"]))
        trial.params["sizes"][0].append(9)
        trial.params["tags"]["all"].add(9)
        return 0

    space = {"sizes": Choice([([1],), ([2],)]), "tags": collections.OrderedDict(all={1}), **SPACE}
    search, seen = Search(space, directory="run"), []
    search.run(objective, 6)
    shown = [repr(t.params["sizes"]) for t in [*search.trials, *load("run").trials]]
    assert not any("9" in text for text in seen + shown)
    assert len(Search(space, directory="run").trials) == 6


@dataclasses.dataclass
class Settings:
    width: object


@pytest.mark.parametrize("option", [torch.nn.Linear(1, 1), Settings(1), [torch.zeros(1)]])
def test_an_object_that_all_trials_share_gets_a_warning(option):
    with pytest.warns(UserWarning, match="part: trials share the very same"):
        Search({"part": Choice([option, None])})


def test_objects_that_cannot_change_get_none():
    options = [torch.nn.ReLU(), torch.nn.Linear, len, torch.float16, Path("a"), (1, [2]), range(3)]
    with warnings.catch_warnings(action="error"):
        search = Search({"part": Choice(options), "make": functools.partial(dict, a=1)})
    assert search.ask().params["part"] in options


@pytest.mark.parametrize(
    "hide",
    [
        Settings,
        lambda spec: argparse.Namespace(inner=[{"k": spec}]),
        lambda spec: {spec},
        lambda spec: collections.deque([spec]),
        lambda spec: functools.partial(dict, k=spec),
        lambda spec: Choice([Settings(spec), None]),
        lambda spec: {spec: 1},
    ],
)
def test_a_range_that_would_not_be_searched_is_refused(hide):
    with pytest.raises(TypeError, match=r"part holds Int\(1, 5\)"):
        Search({"part": hide(Int(1, 5))})


def test_a_named_tuple_is_searched_and_keeps_its_type():
    pair = collections.namedtuple("Pair", "width depth")
    assert Search({"pair": pair(Int(1, 5), 7)}).ask().params["pair"].depth == 7


def test_options_may_hold_ranges():
    space = {"o": Choice([{"kind": "sgd", "momentum": Int(0, 2)}, {"kind": "adam"}, Int(5, 6)])}
    start = [{"o": {"kind": "sgd", "momentum": 2}}, {"o": 6}]
    (search := Search(space, start=start)).run(lambda trial: 0, 99)
    assert [trial.params for trial in search.trials[:2]] == start and len(search.trials) == 6
    compiled = Space(space)
    assert all(compiled.decode(compiled.encode(t.params)) == t.params for t in search.trials)


def test_no_room_of_the_search_imports_another():
    layers = {"deciding", "storing", "running"}
    for layer in (*layers, "records"):
        code = "".join(
            f.read_text("utf-8") for f in (ROOT / "torch_cmawm/search" / layer).rglob("*.py")
        )
        assert set(re.findall(r"from torch_cmawm\.search\.(\w+)", code)) == {layer, "records"}
