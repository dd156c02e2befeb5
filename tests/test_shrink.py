"""The search for a small model: `shrink`, and a `Shrinker` in a `Search`."""

import pickle
import re

import cloudpickle
import pytest
import torch
from torch import nn

from benchmarks.shrinking.ablation import without_refit
from nas_examples import shrink as example
from tests.networks import perceptron, prepared
from tests.problems import slow
from tests.test_shrinking import error, run, same_state, shrunk, size
from torch_cmawm import Float, Search, load
from torch_cmawm.measuring.flops import count_flops
from torch_cmawm.measuring.latency import seconds_of
from torch_cmawm.shrinking import Shrinker, load_shrunk, shrink


@torch.no_grad()
def shares(small, model, batch):
    part, whole = (count_flops(run.prepared(each, batch)).total for each in (small, model))
    return {"flops": part / whole, "parameters": size(small) / size(model)}


@pytest.mark.parametrize(
    ("name", "budget"),
    [
        ("residual", {"flops": 0.4}),
        ("gates", {"parameters": 0.6}),
        ("fused", {"flops": 0.7, "parameters": 0.5}),
        ("BERT", {"flops": 0.5}),
    ],
)
def test_every_budget_is_kept_and_the_tightest_nearly_spent(name, budget):
    model, before, batches, _ = shrunk(name)
    found = shares(shrink(model, batches, trials=6, seed=0, **budget), model, batches[0])
    assert 0.9 < max(found[key] / share for key, share in budget.items()) <= 1
    assert same_state(model, before)


def test_the_search_finds_the_layer_that_has_units_to_spare():
    torch.manual_seed(0)
    layers = [nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 16)]
    model, batches = nn.Sequential(*layers), list(torch.randn(4, 64, 16))
    with torch.no_grad():
        model[2].weight[:, 4:] = 0
        model[2].weight[:, :4] *= 8
    shrinker, small = Shrinker(model, batches), shrink(model, batches, flops=0.5, trials=8, seed=0)
    assert (small[0].out_features, small[2].out_features) == (4, 16)
    uniform = shrinker.build(shrinker.uniform(0.5))
    assert error(small, model, batches[0]) < 0.1 * error(uniform, model, batches[0])


@pytest.mark.parametrize("name", ["flops", "parameters"])
def test_an_impossible_budget_is_refused_at_once_with_the_least_possible(name):
    model, batches = perceptron()
    stream = iter(batches * 5)
    with pytest.raises(ValueError, match=f"{name}=0.01 cannot be met") as refusal:
        shrink(model, stream, **{name: 0.01})
    assert len(list(stream)) == 16
    least = float(re.search(r"reached is ([\d.]+)", str(refusal.value))[1])
    small = shrink(model, batches, trials=2, **{name: least})
    assert shares(small, model, batches[0])[name] == pytest.approx(least, rel=0.01)


def test_an_impossible_latency_is_refused():
    with pytest.raises(ValueError, match=r"latency=0\.001 cannot be met"):
        shrink(*perceptron(), latency=0.001)


def test_a_budget_of_latency_gives_a_faster_model_with_round_sizes():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv1d(32, 96, 5), nn.ReLU(), nn.Conv1d(96, 64, 5))
    batches = list(torch.randn(2, 2, 32, 1000))
    small = shrink(model, batches, latency=0.7, trials=2, seed=0)
    assert small[0].out_channels in (16, 32, 48, 64)
    with torch.no_grad():
        passes = [run.prepared(each, batches[0][:1]) for each in (small, model)]
        times = torch.tensor([[seconds_of(p, run.device) for p in passes] for _ in range(30)])
    assert times[:, 0].min() < 0.85 * times[:, 1].min()


def test_a_score_replaces_the_distance():
    model, batches = prepared("flattening")
    scored = []

    def score(candidate):
        scored.append(candidate)
        return candidate.hidden.out_features

    small = shrink(model, batches, flops=0.5, score=score, trials=6, seed=0)
    widths = [each.hidden.out_features for each in scored]
    assert small.hidden.out_features < max(widths)
    assert any(same_state(small, each) for each in scored)


def test_shrink_resumes_in_its_directory_and_refuses_another_model():
    model, _, batches, _ = shrunk("residual")
    options = {"flops": 0.5, "seed": 0, "directory": "run"}
    shrink(model, batches, trials=5, **options)
    resumed = shrink(model, batches, trials=8, **options)
    unbroken = shrink(model, batches, trials=8, **options | {"directory": "unbroken"})
    first, second = ([t.params for t in load(each).trials] for each in ("run", "unbroken"))
    assert len(first) == 8 and first == second and same_state(resumed, unbroken)
    other = prepared("residual")[0]
    other[0][0].weight.data *= 2
    with pytest.raises(ValueError, match="subject"):
        shrink(other, batches, trials=8, **options)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({}, ValueError, "give a budget"),
        ({"flops": 50}, ValueError, "share of the original"),
        ({"parameters": 0}, ValueError, "share of the original"),
        ({"flops": 0.5, "trials": 0}, ValueError, "trials"),
        ({"flops": 0.5, "score": 1}, TypeError, "score"),
        ({"flops": 0.5, "forward": lambda model, x: model(x).argmax(1)}, TypeError, "floating"),
    ],
)
def test_bad_options_are_refused(options, kind, message):
    with pytest.raises(kind, match=message):
        shrink(*perceptron(), **options)


def test_a_search_trades_distance_against_latency_within_a_limit():
    model, batches = perceptron()
    shrinker = Shrinker(model, batches)
    search = Search(
        {"sizes": shrinker.space, "lr": Float(0.1, 1)},
        objectives={"distance": "min", "latency_ms": "min"},
        limits={"parameters": {"max": size(model) - 1}},
        start=[{"sizes": shrinker.uniform(share), "lr": 0.5} for share in (1.0, 0.5)],
        seed=0,
    )
    search.run(shrinker.objective, trials=5)
    whole, half, *_ = search.trials
    assert whole.metrics["distance"] == 0 and whole.number not in [t.number for t in search.front]
    assert half.metrics["flops"] == 2 * (8 * 8 + 8 * 4) and half.metrics["latency_ms"] > 0
    for trial in search.front:
        small = shrinker.build(trial.params)
        assert trial.metrics["parameters"] == size(small)
        assert trial.metrics["distance"] == pytest.approx(error(small, model, batches[1]))


def test_an_objective_that_is_sent_to_a_worker_scores_alike():
    shrinker, values = shrunk("residual")[3], []
    for objective in (shrinker.objective, pickle.loads(cloudpickle.dumps(shrinker.objective))):
        search = Search(shrinker.space, seed=0)
        search.run(objective, trials=2)
        values.append([trial.value for trial in search.trials])
    assert values[0] == values[1] and min(values[0]) > 0


@slow
def test_workers_score_candidates_as_this_process_does():
    model, _, batches, shrinker = shrunk("residual")
    search = Search(shrinker.space, seed=0)
    search.run(shrinker.objective, trials=3, workers=2)
    for trial in search.trials:
        small = shrinker.build(trial.params)
        assert trial.value == pytest.approx(error(small, model, batches[1]), rel=1e-3)


@slow
def test_the_example_halves_a_pretrained_encoder(capsys):
    small = example.main(["--trials", "5", "--save", "small.pt"])
    assert float(capsys.readouterr().out.split()[-1]) > 0.8
    assert same_state(load_shrunk(example.load(example.MODEL)[0], torch.load("small.pt")), small)


@pytest.mark.parametrize("name", ["residual", "fused", pytest.param("BERT", marks=slow)])
def test_a_model_on_a_gpu_is_shrunk_there_from_batches_on_the_host(name, gpu):
    model, batches = prepared(name)
    shrinker = Shrinker(model.to(gpu), batches[:2])
    small = shrinker.build(params := shrinker.uniform(0.5))
    assert {each.device for each in small.state_dict().values()} == {gpu}
    on_host = shrunk(name)[0]
    plain = without_refit(shrinker, params).cpu()
    assert params == shrunk(name)[3].uniform(0.5)
    assert error(small.cpu(), on_host, batches[2]) < error(plain, on_host, batches[2])


def test_costs_on_a_gpu_are_those_on_the_host_and_each_timing_waits(emulator):
    model, batches = perceptron()
    shrinker = Shrinker(model.to(emulator.device), batches)
    objectives = {"distance": "min", "latency_ms": "min"}
    search = Search(shrinker.space, objectives=objectives, start=[{"0": 8}])
    search.run(shrinker.objective, trials=1)
    metrics = search.trials[0].metrics
    assert (metrics["flops"], metrics["parameters"]) == (2 * (8 * 8 + 8 * 4), 9 * 8 + 9 * 4)
    assert sum(n for cause, n in emulator.waits.items() if cause.startswith("synchronize")) >= 5
    small = shrink(model, batches, flops=0.5, trials=2)
    loaded = load_shrunk(perceptron()[0].to(emulator.device), small.cpu().state_dict())
    assert loaded[0].weight.device == emulator.device and same_state(loaded.cpu(), small)


class TwoHeads(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = (
            nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 2))
            for _ in range(2)
        )
        self.other = self.second

    def forward(self, x):
        return self.first(x), self.other(x)


def test_a_model_whose_copy_would_run_the_original_is_refused():
    model, batches = TwoHeads(), [torch.randn(32, 4)]
    with pytest.raises(ValueError, match=r"the original's first\.0\.weight"):
        Shrinker(model, batches, lambda _, batch: model(batch))
    del model.other
    model.other = lambda x: model.second(x)
    with pytest.raises(ValueError, match=r"the original's second\.0\.weight.*lambda"):
        Shrinker(model, batches)
    assert model.training and model.second[1].num_batches_tracked == 0


def test_a_head_that_forward_leaves_out_is_named():
    with pytest.warns(UserWarning, match=r"units of second\.0 do not affect"):
        Shrinker(TwoHeads(), [torch.randn(32, 4)], lambda model, batch: model(batch)[0])


@pytest.mark.filterwarnings("error::UserWarning:torch_cmawm")
def test_a_directory_whose_scores_no_longer_hold_gets_a_warning():
    model, batches = TwoHeads(), [torch.randn(32, 4)]
    options = {"flops": 0.5, "trials": 2, "directory": "run"}
    for _ in range(2):
        shrink(model, batches, **options)
    with pytest.warns(UserWarning, match="the best stored trial scored"):
        shrink(model, [2 * batches[0]], **options)


def test_a_score_that_is_never_a_number_is_an_error():
    with pytest.raises(RuntimeError, match="no candidate could be scored"):
        shrink(TwoHeads(), [torch.randn(32, 4)], flops=0.5, trials=2, score=lambda _: torch.nan)
