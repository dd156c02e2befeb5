"""Values that fit within a limit only if other parameters move with them."""

import pytest
import torch

from tests.test_store import record
from torch_cmawm import Choice, Float, Int, Ordinal, Repeat, Search, Switch

LAYERS = [Int(2, 4)] * 12
SPACE = {"width": Ordinal([1, 2, 4]), "ratios": LAYERS, "lr": Float(0, 1)}
MOST = 16 * 26  # the widest model fits in about one of 6,000 draws


def size(params):
    return params["width"] ** 2 * sum(params["ratios"])


def loss(trial):
    params = trial.params
    return 3 / params["width"] - sum(params["ratios"]) / 50 + (params["lr"] - 0.6) ** 2


def fits(params):
    return size(params) <= MOST


@pytest.mark.parametrize("seed", range(3))
def test_the_widest_model_is_found_under_feasible(seed):
    (search := Search(SPACE, seed=seed, feasible=fits)).run(loss, 15)
    assert search.best.params["width"] == 4 and all(fits(t.params) for t in search.trials)


def test_a_repair_changes_no_more_of_the_best_trial_than_it_must():
    start = [{"width": 2, "ratios": [2 + k % 3] * 12, "lr": k / 7} for k in range(8)]
    (search := Search(SPACE, seed=0, feasible=fits, start=start)).run(loss, 8)
    repaired = search.ask().params
    assert size(repaired) == MOST and repaired["lr"] == pytest.approx(search.best.params["lr"])


@pytest.mark.parametrize("seed", range(2))
def test_the_widest_model_is_found_under_a_measured_limit(seed):
    search = Search(SPACE, seed=seed, objectives={"loss": "min"}, limits={"size": {"max": MOST}})
    search.run(lambda trial: {"loss": loss(trial), "size": size(trial.params)}, 40)
    assert search.best.params["width"] == 4


def test_an_option_within_a_branch_is_reached_when_the_others_must_rise():
    net = {"op": Choice(["a", "b", "large"]), "strides": Repeat(Int(1, 3), 12, 12)}
    space = Switch({"none": {}, "net": net})

    def feasible(params):
        assert not torch.is_inference_mode_enabled()
        return params.get("op") != "large" or sum(params["strides"]) >= 35

    search = Search(space, seed=0, feasible=feasible)
    search.run(
        lambda trial: (
            -["a", "b", "large"].index(trial.params.get("op", "b")) + ("op" not in trial.params) * 9
        ),
        16,
    )
    assert search.best.params["op"] == "large"


def test_a_check_that_rejects_nothing_changes_nothing_and_a_repair_resumes_exactly():
    (plain := Search(SPACE, seed=0)).run(loss, 12)
    (checked := Search(SPACE, seed=0, feasible=lambda params: True)).run(loss, 12)
    assert record(checked) == record(plain)
    for total in (8, 10, 13):
        (parts := Search(SPACE, seed=0, feasible=fits, directory="run")).run(loss, total)
    (whole := Search(SPACE, seed=0, feasible=fits)).run(loss, 13)
    assert record(parts) == record(whole)


def test_a_search_goes_on_from_its_start_where_no_random_candidate_is_feasible():
    space = {"widths": [Int(8, 512, step=8) for _ in range(8)], "lr": Float(0, 1)}
    start = [{"widths": [48] * 8, "lr": 0.5}]
    search = Search(space, seed=0, start=start, feasible=lambda p: sum(p["widths"]) <= 400)
    search.run(lambda trial: trial.params["widths"][0], 8)
    assert len({tuple(trial.params["widths"]) for trial in search.trials}) > 4
