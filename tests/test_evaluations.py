"""A result is one whole evaluation, or the combination of fits that was asked for."""

import math
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_cmawm import Float, Search

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LIMIT = {"limits": {"errors": {"max": 2}}}


def result(objective, **options):
    (search := Search({"x": 0}, **options)).run(objective)
    return search.trials[0]


def loop(epochs, logs_first, returns=None):
    def objective(trial):
        trial.log(size=7)
        for step, (loss, errors) in enumerate(epochs, 1):
            if logs_first:
                trial.log(errors=errors)
            trial.report(loss, step)
            if not logs_first:
                trial.log(errors=errors)
        return returns

    return objective


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=1), st.booleans())
def test_a_loop_counts_as_its_best_epoch_within_the_limits(epochs, logs_first):
    trial = result(loop(epochs, logs_first), **LIMIT)
    within = [epoch for epoch in epochs if epoch[1] <= 2]
    assert (trial.value, trial.metrics["errors"]) == min(within or epochs)
    assert trial.metrics["size"] == 7 and trial.within_limits == bool(within)


@pytest.mark.parametrize(("returned", "errors"), [(1, 4), (3, 0), (2, 1), (2.5, 0)])
def test_a_returned_value_brings_the_metrics_of_its_own_epoch(returned, errors):
    trial = result(loop([(1, 4), (2, 1), (3, 0)], True, returned), **LIMIT)
    assert (trial.value, trial.metrics["errors"]) == (returned, errors)


def test_a_cost_that_comes_first_does_not_choose_the_epoch():
    def objective(trial):
        trial.log(size=7)
        for step, errors in enumerate([9, 2, 1, 3]):
            trial.log(errors=errors)
            trial.report(errors, step)

    assert result(objective, objectives={"size": "min"}, **LIMIT).metrics == {
        "size": 7,
        "errors": 1,
    }


def test_later_objectives_break_a_tie():
    trial = result(loop([(1, 2), (1, 0), (1, 1)], False), objectives={"a": "min", "errors": "min"})
    assert trial.metrics["errors"] == 0


def test_an_epoch_that_lacks_a_changing_metric_is_not_the_result():
    def objective(trial):
        for step, loss in enumerate([1, 5, 0, 4], 1):
            trial.report(loss, step)
            if step % 2 == 0:
                trial.log(errors=step / 2)

    trial = result(objective, **LIMIT)
    assert (trial.value, trial.metrics) == (4, {"errors": 2})


def test_metrics_that_cannot_be_placed_are_named():
    def at_the_end(trial):
        trial.report(1, 1), trial.report(2, 2), trial.log(errors=0)

    def on_both_sides(trial):
        trial.log(errors=9)
        loop([(1, 0), (2, 1)], logs_first=False)(trial)

    with pytest.warns(UserWarning, match="errors was given only once"):
        assert result(at_the_end, **LIMIT).value == 1
    with pytest.warns(UserWarning, match=r"unclear to which report each trial.log\(errors"):
        result(on_both_sides, **LIMIT)


def folds(*curves):
    def objective(trial):
        for size, curve in enumerate(curves):
            trial.log(size=size)
            for step, loss in enumerate(curve):
                trial.report(loss + trial.params["x"], step)
                if trial.should_prune():
                    return

    return objective


@pytest.mark.parametrize(
    ("fits", "value", "size"), [("mean", 4, 1), ("best", 1, 1), ("last", 5, 2)]
)
@pytest.mark.parametrize("curves", [([9, 6, 7], [1, 2], [8, 5]), ([6], [1], [5])])
def test_fits_combine_as_asked(curves, fits, value, size):
    trial = result(folds(*curves), fits=fits)
    assert (trial.value, trial.metrics) == (value, {"size": size})


def test_unasked_the_best_fit_counts_with_one_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        (search := Search({"x": Float(0, 1)})).run(folds([3, 2], [1, 4]), 3)
    assert search.best.value == 1 + search.best.params["x"]
    assert [str(each.message)[:27] for each in caught] == ["a trial fits several models"]


def test_a_fold_that_diverges_fails_the_mean():
    assert result(folds([1, 1], [math.nan, math.nan]), fits="mean").state == "failed"


@pytest.mark.parametrize("fits", ["mean", "last"])
def test_a_rivals_lucky_fold_prunes_nobody(fits):
    search = Search({"x": Float(0, 1)}, fits=fits, pruner="auto", start=[{"x": 0}])
    search.run(folds([5] * 9, [0] * 9, [9] * 9), 1)
    search.run(folds([3] * 9, [3] * 9, [3] * 9), 2)
    assert search.best.number == 1


def test_a_rivals_epochs_beyond_a_limit_prune_nobody():
    def objective(trial):
        for step in range(1, 21):
            loss, errors = (3, 0) if trial.number else [(0, 9), (5, 0)][step == 20]
            trial.report(loss, step), trial.log(errors=errors)
            if trial.should_prune():
                return

    (search := Search({"x": Float(0, 1)}, pruner="auto", **LIMIT)).run(objective, 2)
    assert [trial.value for trial in search.trials] == [5, 3] and search.best.number == 1


def test_a_bad_value_of_fits_is_named():
    with pytest.raises(ValueError, match="fits must be one of None, 'mean', 'best', 'last'"):
        Search({"x": 0}, fits="median")
