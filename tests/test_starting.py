"""`start=` from an earlier search."""

from pathlib import Path

import pytest
import yaml

from tests.test_store import record
from torch_cmawm import Choice, Float, Int, Ordinal, Repeat, Search, Switch, load
from torch_cmawm.cli import main

SPACE = {"k": Int(0, 30), "kind": Choice([dict, list])}


def finished(space, candidates, values, **options):
    search = Search(space, start=candidates, **options)
    for value in values:
        search.tell(search.ask(), value)
    return search


def earlier(**options):
    candidates = [{"k": k, "kind": list} for k in (3, 9, 14, 20, 27)]
    return finished(SPACE, candidates, [5, 1, float("nan"), 2, 4], **options)


def first(search, count=3):
    return [search.ask().params for _ in range(count)]


@pytest.mark.parametrize(
    "form", [lambda s: s, lambda s: load("a"), lambda s: "a", lambda s: Path("a")]
)
def test_the_three_best_come_first_without_their_scores(form):
    search = Search(SPACE, mode="max", start=form(earlier(directory="a")))
    assert search.trials == [] and search.best is None
    assert first(search) == [{"k": k, "kind": list} for k in (9, 20, 27)]


def test_the_earlier_searchs_own_goal_says_what_is_best():
    assert [p["k"] for p in first(Search(SPACE, start=earlier(mode="max")))] == [3, 27, 20]
    space, ks = {"k": Int(0, 30)}, [{"k": k} for k in range(7)]
    results = [{"a": k, "b": -k} for k in range(7)]
    front = finished(space, ks, results, objectives={"a": "min", "b": "min"})
    assert first(Search(space, start=front)) == [{"k": 0}, {"k": 6}, {"k": 3}]
    limited = finished(space, ks, results, objectives={"a": "min"}, limits={"b": {"max": -5}})
    assert first(Search(space, start=limited)) == [{"k": 5}, {"k": 6}, {"k": 4}]


def optimizer(name, **own):
    return {"class_path": name, "init_args": own}


@pytest.mark.parametrize(
    ("old", "spec", "expected"),
    [
        (0.5, Float(1e-3, 0.1, log=True), 0.1),
        (-1, Float(1e-3, 0.1, log=True), 1e-3),
        (0.0123, Float(1e-3, 0.1, log=True), 0.0123),
        (21.5, Int(8, 64, step=8), 24),
        (99, Int(8, 70, step=8), 64),
        (0.26, Float(0, 1, step=0.1), 0.3),
        ("text", Int(0, 10), 5),
        (100, Ordinal([16, 32, 128, 256]), 128),
        (1.0, Choice([True, 1, 2]), 1),
        (None, Choice([1, 2, None]), None),
        ("gone", Ordinal(["a", "b", "c"]), "b"),
        ((3, 3), Choice([(1, 1), (5, 5), (3, 3)]), (3, 3)),
        ([1, 2, 30], Repeat(Int(0, 10), 1, 2), [1, 2]),
        ([30], Repeat(Int(0, 10), 2, 4), [10, 5]),
        ([1], [Int(0, 10), Int(0, 10)], [1, 5]),
        ({"a": 1, "gone": 2}, {"a": Int(0, 4), "b": Int(0, 4), "c": 7}, {"a": 1, "b": 2, "c": 7}),
        (
            {"name": "sgd", "m": 2},
            Switch({"sgd": {"m": Float(0, 1), "n": Int(0, 2)}, "adam": {}}),
            {"name": "sgd", "m": 1, "n": 1},
        ),
        ({"name": "gone"}, Switch({"a": {}, "b": {"m": Int(0, 2)}}), {"name": "b", "m": 1}),
        (
            optimizer("SGD", lr=0.5, decay=0.1),
            Choice(
                [
                    optimizer("Adam", lr=Float(0, 1), decay=Float(0, 1)),
                    optimizer("SGD", lr=Float(0, 0.2)),
                ]
            ),
            optimizer("SGD", lr=0.2),
        ),
    ],
    ids=repr,
)
def test_a_candidate_moves_to_the_nearest_point(old, spec, expected):
    finished({"x": old, "k": Int(0, 9), "dropped": 1}, [{"k": 7}], [1], directory="a")
    (params,) = first(Search({"x": spec, "k": Int(0, 9)}, start="a"), 1)
    assert params == {"x": expected, "k": 7} and type(params["x"]) is not bool


def test_candidates_that_merge_or_are_infeasible_give_way_to_the_next():
    assert [p["k"] for p in first(Search({"k": Int(0, 10)}, start=earlier()))] == [9, 10, 3]
    search = Search(SPACE, start=earlier(), feasible=lambda params: params["k"] != 20)
    assert [params["k"] for params in first(search)] == [9, 27, 3]


def test_it_resumes_as_an_unbroken_search():
    earlier(directory="a")
    for total in (2, 9):
        (parts := Search(SPACE, seed=0, start="a", directory="b")).run(
            lambda t: t.params["k"], total
        )
    (whole := Search(SPACE, seed=0, start="a")).run(lambda t: t.params["k"], 9)
    assert record(parts) == record(whole)


def test_an_earlier_search_that_cannot_help_is_named_at_once():
    with pytest.raises(ValueError, match=r"start must be .*nowhere"):
        Search(SPACE, start="nowhere", directory="b")
    assert not Path("b").exists() and not Path("nowhere").exists()
    with pytest.raises(ValueError, match="no complete trial"):
        Search(SPACE, start=Search(SPACE))
    with pytest.warns(UserWarning, match="no parameter of the earlier search"):
        Search({"other": Int(0, 9)}, start=earlier())
    with pytest.warns(UserWarning, match="feasible rejects every candidate"):
        Search(SPACE, start=earlier(), feasible=lambda params: params["k"] == 0)


def test_a_config_names_the_directory(monkeypatch, capsys):
    monkeypatch.syspath_prepend(".")

    def run(name, offset, **search):
        config = {"search": {"monitor": "score", "trials": 2, "seed": 0, **search}}
        config["model"] = {"class_path": "tests.tiny.Net", "init_args": {"offset": offset}}
        Path(name).write_text(yaml.safe_dump(config | {"trainer": {"max_epochs": 1}}))
        return main(["run", name])

    assert run("a.yaml", {"float": [0, 1]}) == run("b.yaml", {"float": [0, 4]}, start="runs/a") == 0
    assert load("runs/b").trials[0].params == load("runs/a").best.params
    assert run("c.yaml", {"float": [0, 4]}, start="runs/none") != 0
    assert "search.start" in capsys.readouterr().err
