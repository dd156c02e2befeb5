import math
from collections import Counter

import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.spaces import holds, spaces
from torch_cmawm import Choice, CMAESwM, Float, Int, Ordinal, Repeat, Search, Space, Switch


def all_candidates(space):
    search = Search(space, seed=0)
    search.run(lambda trial: 0.0, 500)
    return [trial.params for trial in search.trials]


@given(spaces, st.integers(0, 99), st.sampled_from([1, 100]))
def test_every_row_decodes_to_a_valid_candidate_that_encodes_back(space, seed, widening):
    compiled = Space(space)
    assume(len(compiled))
    groups = [
        {**group, "sigma": group["sigma"] * widening} for group in compiled.parameter_groups()
    ]
    for row in CMAESwM(groups, seed=seed).ask():
        candidate = compiled.decode(row)
        assert holds(space, candidate)
        encoded = compiled.encode(candidate)
        again = compiled.decode(encoded)
        keys = [[-1 if g is None else g for g in compiled.tree.key(c)] for c in (candidate, again)]
        assert keys[1] == pytest.approx(keys[0], rel=1e-12, abs=1e-9)
        assert holds(space, again)


def test_steps_land_on_the_typed_literals():
    assert sorted(all_candidates(Float(0.8, 1.0, step=0.1))) == [0.8, 0.9, 1.0]
    assert sorted(all_candidates(Float(0, 0.35, step=0.1))) == [0, 0.1, 0.2, 0.3]


def test_the_ends_of_a_log_range_are_exact():
    space = Space([Float(1e-5, 0.3, log=True), Int(1, 64, log=True)])
    assert space.decode([0, 0]) == [1e-5, 1]
    assert space.decode([1, 1]) == [0.3, 64]
    assert space.decode([0.5, 0.5])[1] == 8


def test_equal_ends_make_a_constant():
    space = {"rate": Float(0.1, 0.1), "k": Int(1, 2)}
    assert len(Space(space)) == 1
    assert [params["rate"] for params in all_candidates(space)] == [0.1, 0.1]


def test_inactive_parameters_are_left_out_and_make_no_new_candidate():
    space = [
        Repeat(Int(1, 2), 0, 2),
        Switch({"sgd": {"nesterov": Choice([False, True])}, "adam": {}}),
    ]
    candidates = all_candidates(space)
    assert len(candidates) == len(set(map(repr, candidates))) == (1 + 2 + 4) * 3
    assert [[], {"name": "adam"}] in candidates


def test_options_that_compare_equal_stay_apart():
    space = Space(Choice([1, 1.0, True]))
    assert [type(space.decode(space.encode(option))) for option in (1, 1.0, True)] == [
        int,
        float,
        bool,
    ]


def test_no_option_of_a_choice_is_favoured_by_its_place():
    space = Space(Choice(list("abcde")))
    rows = CMAESwM(space.parameter_groups(), population_size=3000, seed=0).ask()
    counts = Counter(map(space.decode, rows))
    assert len(counts) == 5 and max(counts.values()) < 1.25 * min(counts.values())


def test_a_later_edit_of_the_declaration_changes_nothing():
    declared = {"k": Int(1, 2), "sizes": [1]}
    space = Space(declared)
    declared["sizes"].append(2)
    assert space.decode(torch.zeros(1)) == {"k": 1, "sizes": [1]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Float(2, 1), "low=2.0 is above high=1.0"),
        (lambda: Float(0, 1, log=True), "log=True needs low above 0, got low=0"),
        (lambda: Float(0, math.inf), "high must be finite, got inf"),
        (lambda: Float("1e-6", 1), "low must be a number, got '1e-6'"),
        (lambda: Int(0, 5, step=0), "step=0"),
        (lambda: Int(0.5, 5), "low must be a whole number, got 0.5"),
        (lambda: Int(0, math.factorial(50)), r"beyond the limit of ±2\*\*53"),
        (lambda: Choice([]), r"options is empty, got \[\]"),
        (lambda: Choice("abc"), "must be a list, got 'abc'"),
        (lambda: Ordinal([1, 2, 1]), "holds 1 twice"),
        (lambda: Ordinal([Int(0, 1)]), "use Switch"),
        (lambda: Repeat(Int(0, 1), 3, 2), "low=3, high=2"),
        (lambda: Switch({"a": 1}), "branch 'a' must be a dict"),
        (lambda: Space(Repeat(Int(0, 1), 1, 10**9)), "more than 100000 values"),
        (lambda: Space({"k": Int(0, 5)}).encode({"k": 10}), r"k=10 is not in Int\(0, 5\)"),
        (lambda: Space({"k": Int(0, 5)}).decode([1, 2]), r"row must have shape \(1,\)"),
    ],
)
def test_bad_declarations_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
