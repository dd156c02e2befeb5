"""What `Shrinker` finds in a model, and what it builds from it."""

import copy
import functools
import gc
import io
import itertools
import weakref

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.shrinking.ablation import without_refit
from tests import networks
from tests.networks import NETWORKS, PICTURES, SEQUENCES, perceptron, prepared
from tests.problems import slow
from torch_cmawm.measuring.flops import count_flops
from torch_cmawm.shrinking import Shrinker, calibration, load_shrunk, moments
from torch_cmawm.shrinking.passes import Pass, distance

run = Pass(None, torch.device("cpu"))
every_network = pytest.mark.parametrize("name", NETWORKS)
DECODERS = ["GPT-2", "grouped keys", "one key"]


@functools.cache
def shrunk(name):
    """The model, a copy from before it was shrunk, its batches, and its `Shrinker`."""
    model, batches = prepared(name)
    return model, copy.deepcopy(model), batches, Shrinker(model, batches)


def halved(name, keeps_blocks=True):
    sizes = NETWORKS[name][2].items()
    return {key: keeps_blocks if size is True else size // 2 for key, size in sizes}


@torch.no_grad()
def error(small, model, batch):
    return distance(zip(run(model, batch), run(small, batch), strict=True))


def size(model):
    return sum(each.numel() for each in model.parameters())


def same_state(first, second):
    own, other = first.state_dict(), second.state_dict()
    return list(own) == list(other) and all(own[key].equal(other[key]) for key in own)


@every_network
def test_every_set_and_block_is_found(name):
    model, _, batches, shrinker = shrunk(name)
    assert shrinker.uniform(1.0) == NETWORKS[name][2]
    assert error(shrinker.build(shrinker.uniform(1.0)), model, batches[0]) == 0


@every_network
@pytest.mark.parametrize("keeps_blocks", [True, False])
def test_a_candidate_is_a_plain_module_that_loads_and_trains(name, keeps_blocks):
    model, before, batches, shrinker = shrunk(name)
    small = shrinker.build(halved(name, keeps_blocks))
    assert size(small) < size(model)
    assert {type(each) for each in small.modules()} <= {type(each) for each in model.modules()}
    assert not any(each._forward_hooks or each._forward_pre_hooks for each in small.modules())
    assert set(small.state_dict()) <= set(model.state_dict())

    torch.save(small.state_dict(), file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    loaded = load_shrunk(NETWORKS[name][0](), saved).eval()
    assert repr(loaded) == repr(small) and error(loaded, small, batches[0]) == 0

    optimizer = torch.optim.SGD(small.train().parameters(), lr=0.1)
    sum(each.square().mean() for each in run(small, batches[0])).backward()
    assert all(each.grad.isfinite().all() for each in small.parameters())
    optimizer.step()
    assert same_state(model, before) and repr(model) == repr(before) and not model.training
    assert same_state(shrinker.build(halved(name, keeps_blocks)), loaded)


@every_network
def test_the_formulas_give_the_counted_flops_and_parameters(name):
    model, _, batches, shrinker = shrunk(name)
    for keeps_blocks in (True, False):
        small = shrinker.build(params := halved(name, keeps_blocks))
        with torch.no_grad():
            part, whole = (count_flops(run.prepared(m, batches[0])).total for m in (small, model))
        counts = shrinker._choices.counts(params)
        assert shrinker._anatomy.flops(counts) == pytest.approx(part / whole)
        assert shrinker._anatomy.parameters(counts) == pytest.approx(size(small) / size(model))


@every_network
def test_the_refit_beats_plain_cutting_on_unseen_inputs(name):
    model, _, _, shrinker = shrunk(name)
    torch.manual_seed(1)
    unseen, params = NETWORKS[name][1](), halved(name)
    plain = error(without_refit(shrinker, params), model, unseen)
    assert error(shrinker.build(params), model, unseen) < 0.9 * plain


def test_units_that_are_copies_or_dead_go_at_no_cost():
    model, batches = perceptron(12)
    with torch.no_grad():
        model[0].weight[:4], model[0].bias[:4] = 2 * model[0].weight[8:], 2 * model[0].bias[8:]
        model[0].bias[4:8] = -100
    shrinker = Shrinker(model, batches)
    assert error(shrinker.build({"0": 4}), model, batches[0]) < 1e-3
    assert error(shrinker.build({"0": 3}), model, batches[0]) > 3e-3


def test_the_refit_holds_up_with_fewer_samples_than_units():
    model, batches = perceptron(64)
    shrinker, unseen = Shrinker(model, [batches[0][:12]]), torch.cat(batches[1:])
    plain = error(without_refit(shrinker, {"0": 32}), model, unseen)
    assert error(shrinker.build({"0": 32}), model, unseen) < plain


def test_batch_norm_statistics_are_those_of_the_candidate():
    _, _, batches, shrinker = shrunk("residual")
    small, inputs = shrinker.build(halved("residual", False) | {"2": True}), {}
    norms = [each for each in small.modules() if isinstance(each, nn.BatchNorm2d)]
    for norm in norms:
        norm.register_forward_pre_hook(lambda own, given: inputs.update({own: given[0]}))
    small(torch.cat([batches[0], *batches[2:]]))  # the second is held out
    for norm in norms:
        variance, mean = torch.var_mean(inputs[norm], (0, 2, 3))
        torch.testing.assert_close((norm.running_mean, norm.running_var), (mean, variance))


def test_a_model_in_training_keeps_its_modes_gradients_statistics_and_random_stream():
    model, batches = prepared("residual")
    model.train()[0].eval().requires_grad_(False)
    model(batches[0]).sum().backward()
    before, gradient = copy.deepcopy(model), model[-1].weight.grad.clone()
    stream = torch.get_rng_state()
    small = Shrinker(model, batches).build(halved("residual"))
    assert same_state(model, before) and model[-1].weight.grad.equal(gradient)
    assert torch.get_rng_state().equal(stream)
    for each in (model, small):
        assert each[1].training and not each[0].training
        assert each[-1].weight.requires_grad and not each[0][0].weight.requires_grad


@pytest.mark.parametrize(
    ("make", "batch", "name", "reason"),
    [
        (networks.Rolling, SEQUENCES, "first", "other outputs than zeroing"),
        (lambda: networks.Flattening(is_fixed=True), PICTURES, "conv", "fails when it is cut"),
        (networks.Auxiliary, SEQUENCES, "first", "fails in training mode"),
        (networks.torch_encoder, SEQUENCES, "layers.0.self_attn", "MultiheadAttention"),
        (networks.UNet, PICTURES, "out", "an output of the model"),
    ],
)
def test_what_fails_its_proof_is_left_whole_with_the_reason(make, batch, name, reason):
    torch.manual_seed(0)
    shrinker = Shrinker(make(), [batch()])
    assert name not in shrinker.space and reason in shrinker.left_whole[name]


@pytest.mark.parametrize("name", DECODERS)
def test_a_decoder_without_its_first_block_generates_alike_with_and_without_a_cache(name):
    model, batches = prepared(name, num_hidden_layers=3)
    shrinker = Shrinker(model, batches[:1])
    params = shrinker.uniform(0.7)
    params[next(key for key, value in params.items() if value is True)] = False
    small, prompt = shrinker.build(params), batches[0]["input_ids"][:2]
    options = {"min_new_tokens": 3, "max_new_tokens": 3, "pad_token_id": 0}
    options |= {"output_logits": True, "return_dict_in_generate": True}
    cached, plain = (small.generate(prompt, use_cache=u, **options).logits for u in (True, False))
    torch.testing.assert_close(cached, plain)
    assert (small.config.num_hidden_layers, model.config.num_hidden_layers) == (2, 3)


def test_a_hugging_face_model_is_saved_and_loaded_as_the_manual_says():
    from safetensors.torch import load_file

    model, _, batches, shrinker = shrunk("GPT-2")
    small = shrinker.build(halved("GPT-2", keeps_blocks=False))
    small.save_pretrained("small")
    model.config.save_pretrained("small")
    fresh = type(model)(type(model.config).from_pretrained("small"))
    loaded = load_shrunk(fresh, load_file("small/model.safetensors")).eval()
    assert error(loaded, small, batches[0]) == 0
    assert loaded.lm_head.weight is loaded.transformer.wte.weight


@pytest.mark.parametrize("name", ["residual", "fused", pytest.param("BERT", marks=slow)])
def test_a_candidate_exports_and_compiles_to_one_graph(name):
    _, _, batches, shrinker = shrunk(name)
    small, batch = shrinker.build(halved(name, keeps_blocks=False)), batches[0]
    exported = torch.export.export(small, *(((), batch) if name == "BERT" else ((batch,),)))
    compiled = torch.compile(small, fullgraph=True, backend="eager")
    assert max(error(each, small, batch) for each in (exported.module(), compiled)) < 1e-10


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_the_dtype_is_kept(dtype):
    model, batches = perceptron()
    expected = error(Shrinker(model, batches).build({"0": 8}), model, batches[0])
    model, batches = model.to(dtype), [each.to(dtype) for each in batches]
    small = Shrinker(model, batches).build({"0": 8})
    assert {each.dtype for each in small.parameters()} == {dtype}
    assert error(small, model, batches[0]) == pytest.approx(expected, rel=0.5)


def test_a_data_loader_with_labels_equals_its_inputs():
    model, batches = perceptron()
    inputs = torch.cat(batches)
    loader = DataLoader(TensorDataset(inputs, torch.zeros(len(inputs))), len(batches[0]))
    assert same_state(*(Shrinker(model, each).build({"0": 8}) for each in (loader, batches)))


def test_a_stream_larger_than_the_allowance_is_used_but_not_kept(monkeypatch):
    monkeypatch.setattr(calibration, "_KEPT_BYTES", 2 * 32 * 8 * 4)  # two batches
    model = perceptron()[0]
    alive, most = weakref.WeakSet(), 0

    class Batch:
        def __init__(self):
            self.inputs = torch.randn(32, 8)

    def forward(model, batch):
        return model(batch.inputs)

    def stream():
        nonlocal most
        for number in range(60):
            if number % 10 == 9:
                alive.update(each for each in gc.get_objects() if type(each) is Batch)
                most = max(most, len(alive))
            yield Batch()

    found = Shrinker(model, stream(), forward)._candidates.calibration
    assert 4 <= most <= 12
    assert found.moments["2.weight"]._mass == pytest.approx(58 * 32)


def test_no_activation_outlives_the_pass_over_its_batch():
    (model, batches), seen = perceptron(), []

    def forward(model, batch):
        with model[2].register_forward_pre_hook(lambda _, x: seen.append(weakref.ref(x[0]))):
            return model(batch)

    shrinker = Shrinker(model, batches, forward)
    gc.collect()
    assert shrinker.space and len(seen) > 8
    assert not [each for each in seen if each() is not None]


def test_recomputing_what_cannot_be_cached_gives_the_same_model(monkeypatch):
    model, _, batches, shrinker = shrunk("residual")
    monkeypatch.setattr(calibration, "_CACHED_BYTES", 0)
    params = halved("residual")
    assert same_state(Shrinker(model, batches).build(params), shrinker.build(params))


@pytest.mark.parametrize("widest", [100, 4])
def test_moments_in_parts_give_the_weighted_least_squares_solution(widest, monkeypatch):
    monkeypatch.setattr(moments, "WIDEST", widest)
    torch.manual_seed(0)
    inputs, weights = 50 + torch.randn(1, 600, 5).double(), torch.rand(600).double()
    targets, found = inputs[..., :2] + torch.randn(1, 600, 2), moments.Moments(has_offset=True)
    for start, stop in itertools.pairwise([0, 7, 300, 600]):
        found.add(inputs[:, start:stop], weights[start:stop], targets[:, start:stop])
    roots, design = weights.sqrt()[:, None], nn.functional.pad(inputs[0], (0, 1), value=1)
    exact = torch.linalg.lstsq(roots * design, roots * targets[0]).solution
    matrices, offset = found.fit(torch.zeros(1, 2, 5).double())
    assert (inputs[0] @ matrices[0].T + offset - design @ exact).abs().max() < 0.02


def test_few_tokens_are_extended_with_made_up_ones_that_keep_the_padding():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Embedding(2000, 8), nn.Linear(8, 64), nn.ReLU(), nn.Linear(64, 4))
    ids = nn.functional.pad(torch.randint(1, 2000, (8, 5)), (0, 2))
    real, *made_up = Shrinker(model, [ids])._candidates.calibration.fitting
    assert len(made_up) > 2
    for each in made_up:
        assert not each.batch.equal(real.batch) and not each.batch[:, 5:].any()


@pytest.mark.parametrize(
    ("model", "batches", "kind", "message"),
    [
        ("model", [torch.ones(4, 8)], TypeError, "must be an nn.Module"),
        (nn.ReLU(), [torch.ones(4, 8)], ValueError, "no parameters"),
        (nn.LazyLinear(2), [torch.ones(4, 8)], ValueError, "lazy or meta"),
        (nn.Linear(8, 2), [torch.ones(4, 8)], ValueError, "nothing in the model can be cut"),
        (None, [], ValueError, "batches is empty"),
        (None, 3, TypeError, "a list of inputs or a DataLoader"),
        (None, [torch.ones(4, 7)], ValueError, "does not run on the first batch"),
        (None, [torch.ones(1, 8)], ValueError, "at least two batches"),
        *(
            (
                None,
                [
                    *[torch.ones(4, 8)] * k,
                    *[torch.full((4, 8), torch.nan)],
                    *[torch.ones(4, 8)] * 3,
                ],
                ValueError,
                "not finite",
            )
            for k in range(3)
        ),
    ],
)
def test_bad_input_is_refused(model, batches, kind, message):
    with pytest.raises(kind, match=message):
        Shrinker(model or perceptron()[0], batches)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"0.0": 9}, "from 1 to 8"), ({"0.0": 4.0}, "from 1 to 8"), ({"1": "no"}, "True or False")],
)
def test_params_outside_the_space_are_refused(change, message):
    shrinker = shrunk("residual")[3]
    with pytest.raises(ValueError, match=message):
        shrinker.build(halved("residual") | change)
    with pytest.raises(ValueError, match="lacks 4 of the names"):
        shrinker.build(change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state: state | {"other": torch.ones(1)}, "keys that the model lacks: other"),
        (lambda state: {"0.weight": state["0.weight"]}, "lacks keys of the model"),
        (lambda state: state | {"0.bias": torch.ones(99)}, "no part of the model's: 0.bias"),
    ],
)
def test_load_shrunk_refuses_another_state_and_changes_nothing(change, message):
    model, state = perceptron()[0], perceptron(4)[0].state_dict()
    with pytest.raises(ValueError, match=message):
        load_shrunk(model, change(state))
    assert same_state(model, perceptron()[0])
