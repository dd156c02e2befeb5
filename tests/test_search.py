import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.spaces import holds, spaces
from torch_cmawm import Choice, Float, Int, Repeat, Search, SearchExhausted, Switch

ALGORITHMS = ["auto", "one-plus-one", "population"]
algorithms = pytest.mark.parametrize("algorithm", ALGORITHMS)
SPACE = {"x": Float(-5, 5), "k": Int(-9, 9), "op": Choice(["a", "b", "c"])}


def bowl(trial):
    p = trial.params
    return (p["x"] - 1) ** 2 + (p["k"] - 4) ** 2 + (p["op"] != "b")


def searched(space, objective, trials, **options):
    search = Search(space, **{"seed": 0, **options})
    search.run(objective, trials)
    return search


@algorithms
@pytest.mark.parametrize(("mode", "sign"), [("min", 1), ("max", -1)])
def test_finds_the_optimum(algorithm, mode, sign):
    trials = {"auto": 50, "one-plus-one": 200, "population": 400}[algorithm]
    search = searched(SPACE, lambda t: sign * bowl(t), trials, algorithm=algorithm, mode=mode)
    assert [trial.number for trial in search.trials] == list(range(trials))
    assert 0 <= sign * search.best.value < 0.01


@settings(max_examples=60)
@given(spaces, st.sampled_from(ALGORITHMS), st.integers(1, 4), st.randoms(use_true_random=False))
def test_candidates_are_valid_and_new_whatever_is_told(space, algorithm, at_once, random):
    search, open_trials = Search(space, algorithm=algorithm, seed=0), []
    values = [0.0, 1.0, -3.5, 1.7e308, -1.7e308, 5e-324, math.nan, math.inf]
    for _ in range(20):
        try:
            open_trials.append(search.ask())
        except SearchExhausted:
            break
        if len(open_trials) == at_once:
            search.tell(open_trials.pop(random.randrange(at_once)), random.choice(values))
    assert all(holds(space, trial.params) for trial in search.trials)
    assert len({repr(trial.params) for trial in search.trials}) == len(search.trials) > 0


@algorithms
@pytest.mark.parametrize("sizes", [[1], [2], [3, 3, 3]])
def test_a_small_space_is_tried_once_over(algorithm, sizes, caplog):
    space = [Choice(range(size)) for size in sizes]
    with caplog.at_level("INFO", "torch_cmawm"):
        search = searched(space, lambda trial: sum(trial.params), 100, algorithm=algorithm)
    assert len({tuple(t.params) for t in search.trials}) == len(search.trials) == math.prod(sizes)
    assert "used up" in caplog.text
    with pytest.raises(SearchExhausted):
        search.ask()


@algorithms
def test_no_option_is_favoured_by_its_place(algorithm):
    counts = Counter()
    for seed in range(25):
        space = [Choice(["a", "b", "c", "d", "e"]), Float(0, 1)]
        search = searched(space, lambda t: t.params[1], 12, algorithm=algorithm, seed=seed)
        counts.update({trial.params[0] for trial in search.trials[:2] + search.trials[-2:]})
    assert len(counts) == 5 and max(counts.values()) < 3 * min(counts.values())


@algorithms
def test_start_comes_first_and_feasible_is_never_broken(algorithm):
    start = [{"x": 0.1, "k": 0, "op": "c"}, {"x": -5, "k": 2, "op": "a"}]
    options = {"start": start, "feasible": lambda p: p["k"] < 3, "algorithm": algorithm}
    search = searched(SPACE, bowl, 80, **options)
    assert [trial.params for trial in search.trials[:2]] == start
    assert max(trial.params["k"] for trial in search.trials) == search.best.params["k"] == 2


@pytest.mark.parametrize("space", [{"x": Float(0, 1)}, {"k": Int(0, 5)}, {"k": Int(0, 10**12)}])
def test_feasible_that_rejects_everything_is_an_error(space):
    with pytest.raises(ValueError, match="feasible rejected all"):
        Search(space, feasible=lambda params: False).ask()


@algorithms
@pytest.mark.parametrize("how", [math.nan, math.inf, -math.inf, "raise"])
def test_failures_are_recorded_and_avoided(algorithm, how):
    def objective(trial):
        if trial.params["x"] < 0:
            return {}["missing"] if how == "raise" else how
        return bowl(trial)

    search = searched(
        SPACE, objective, 80, algorithm=algorithm, start=[{"x": 4, "k": 0, "op": "a"}]
    )
    failed = [trial for trial in search.trials if trial.params["x"] < 0]
    assert failed and all(trial.state == "failed" and trial.value is None for trial in failed)
    assert ("KeyError: 'missing'" if how == "raise" else str(how)) in failed[0].error
    # Of these 40 trials, random search would fail in 20. "auto" fails in 4, give or take 2.
    assert sum(trial.number >= 40 for trial in failed) <= (8 if algorithm == "auto" else 12)


def test_five_failures_at_the_start_end_the_run():
    search = Search(SPACE)
    with pytest.raises(RuntimeError, match=r"(?s)first 5 trials all failed.*ZeroDivisionError"):
        search.run(lambda trial: 1 / 0, 100)
    assert len(search.trials) == 5 and search.best is None
    search.run(bowl, 8)
    assert search.best.number >= 5


def test_with_no_value_the_best_report_counts():
    search = Search(SPACE, mode="max")
    trial = search.ask()
    for step, value in enumerate([0.2, 0.9, math.nan, 0.5]):
        trial.report(value, step)
    search.tell(trial)
    assert (trial.state, trial.value, search.best) == ("complete", 0.9, trial)


def test_trials_is_a_total_and_timeout_starts_no_more():
    search = searched(SPACE, bowl, 5)
    search.run(bowl, 7)
    search.run(bowl, 3)
    search.run(bowl, timeout=0)
    assert len(search.trials) == 7


def test_progress_shows_the_best_value(capsys):
    Search(SPACE).run(lambda trial: 0.125, 3)
    assert capsys.readouterr() == ("", "")
    Search(SPACE).run(lambda trial: 0.125, 3, progress=True)
    assert "3/3" in (shown := capsys.readouterr().err) and "best 0.125" in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mode": "maximize"}, "mode must be one of 'min', 'max', got 'maximize'"),
        ({"algorithm": "tpe"}, "algorithm .* got 'tpe'"),
        ({"pruner": True}, "pruner .* got True"),
        ({"seed": 1.5}, "seed .* got 1.5"),
        ({"start": [{"x": 0, "k": 10, "op": "a"}]}, r"start\[0\]: k=10 is not in Int\(-9, 9\)"),
        ({"start": [{"x": 0, "k": 1}]}, "op is missing"),
        ({"start": {"x": 0}}, "start must be a list"),
    ],
)
def test_bad_arguments_are_named_and_leave_no_directory(options, message, tmp_path):
    with pytest.raises((ValueError, TypeError), match=message):
        Search(SPACE, directory="run", **options)
    assert not (tmp_path / "run").exists()


def test_a_bad_tell_changes_nothing():
    search = Search(SPACE)
    trial = search.ask()
    for arguments, message in [
        ((trial, "good"), "value must be a number, got 'good'"),
        ((trial,), "has no value"),
        ((Search(SPACE).ask(), 1.0), "another search"),
        ((0, 1.0), "must be a Trial"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            search.tell(*arguments)
    search.tell(trial, 1.0)
    with pytest.raises(ValueError, match="already told"):
        search.tell(trial, 0.0)
    assert search.best.value == 1.0


class TestAuto:
    def test_converges_finely(self):
        space = [Float(-10, 10)] * 3 + [Int(-10, 10)] * 3
        optimum = np.array([1.3, -2.2, 4.1, 2, -3, 5])
        search = searched(space, lambda trial: ((trial.params - optimum) ** 2).sum(), 400)
        assert search.best.value < 1e-6

    def test_explores_elsewhere_when_it_stalls(self):
        search = searched(
            [Float(0, 1)] * 2, lambda t: max(math.dist(t.params, (0.2, 0.2)), 0.1), 120
        )
        assert search._ledger._planner._algorithm._first > 0
        anew = search.trials[search._ledger._planner._algorithm._first :][:6]
        assert max(math.dist(trial.params, (0.2, 0.2)) for trial in anew) > 0.6

    def test_huge_outliers_and_noise_do_not_blind_it(self):
        random = np.random.default_rng(0)

        def objective(trial):
            return 1e300 if trial.params["k"] < 0 else bowl(trial) + 0.05 * random.normal()

        assert bowl(searched(SPACE, objective, 60).best) < 0.3

    def test_a_conditional_space(self):
        def objective(trial):
            blocks, optimizer = trial.params
            widths = sum((width - 6) ** 2 / 10 for width in blocks)
            return widths + abs(len(blocks) - 3) + abs(optimizer.get("momentum", 0) - 0.9)

        space = [Repeat(Int(1, 9), 1, 5), Switch({"adam": {}, "sgd": {"momentum": Float(0, 1)}})]
        assert searched(space, objective, 80).best.value < 0.15

    @pytest.mark.parametrize("n", [1, 100])
    def test_beats_random_search_in_few_and_many_dimensions(self, n):
        optimum = np.random.default_rng(0).random(n)
        search = searched([Float(0, 1)] * n, lambda t: ((t.params - optimum) ** 2).sum(), 60)
        drawn = ((np.random.default_rng(1).random((60, n)) - optimum) ** 2).sum(1).min()
        assert search.best.value < drawn * 0.7

    def test_open_trials_are_spread_out(self):
        search = searched([Float(0, 1)] * 2, lambda t: math.sin(9 * t.params[0]) * t.params[1], 8)
        points = [search.ask().params for _ in range(4)]
        assert min(math.dist(a, b) for a in points for b in points if a is not b) > 0.01
