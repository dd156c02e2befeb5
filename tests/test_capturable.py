"""`capturable=True`: one generation stands for all, whether it is replayed or compiled."""

import copy
import dataclasses
import itertools
import math

import pytest
import scipy.stats
import torch
from torch._dynamo.testing import CompileCounterWithBackend

from benchmarks import launches
from tests.devices import IS_REAL, never_waiting
from tests.problems import IS_ALL, OPTIMUM, both, drive, loss, mixed, slow, solve, variants
from tests.replaying import Recording
from torch_cmawm import CMAESwM, OnePlusOneCMAESwM
from torch_cmawm.core import noise

PATHS = {"ordinary": {}, "fused": {"fused": True}, "capturable": {"capturable": True}}
LAYOUTS = {"continuous": torch.float32, "integer": torch.int64, "binary": torch.bool}
DEFAULTS = {"variant": "default", "covariance": "full", "batched": False, "dtype": torch.float64}
OTHERS = {"variant": "paper", "covariance": "diagonal", "batched": True, "dtype": torch.float32}


def set_ups(always):
    """Each layout with every combination of options. Unless TEST_ALL is set, only `always` run:
    pairs of a layout and the names of the options that are not at their default."""
    cases = []
    for layout, *flags in itertools.product(["mixed", *LAYOUTS], *[(False, True)] * len(OTHERS)):
        names = tuple(itertools.compress(OTHERS, flags))
        options = DEFAULTS | {name: OTHERS[name] for name in names}
        if IS_ALL or (layout, names) in always:
            cases.append(pytest.param(layout, options, id="-".join([layout, *names])))
    return pytest.mark.parametrize(("layout", "options"), cases)


EXTREMES = [("mixed", ()), ("mixed", tuple(OTHERS))]
SOME = [*EXTREMES, ("integer", ("batched",))]


def build(kind, layout="mixed", options=DEFAULTS, device="cpu", **more):
    """An optimizer, and a function that runs one generation and returns its candidates."""
    runs = [2] * options["batched"]
    groups = mixed(runs, device)
    if layout != "mixed":
        groups = [torch.ones(*runs, len(OPTIMUM), dtype=LAYOUTS[layout], device=device)]
    optimizer = kind(groups, **{"seed": 0, "capturable": True, **options, **more})
    optimum = torch.tensor(OPTIMUM, dtype=options["dtype"], device=device)

    def generation():
        x = optimizer.ask()
        optimizer.tell((x - optimum).square().sum(-1))
        return x

    return optimizer, generation


def assert_same_state(first, second, tolerance=0.0):
    ours, theirs = (
        {name: each.state_dict()[name] for name in ("state", "streams")} for each in (first, second)
    )
    torch.testing.assert_close(ours, theirs, rtol=tolerance, atol=tolerance, equal_nan=True)


@both
@set_ups(SOME)
def test_a_replayed_generation_equals_the_eager_run(kind, layout, options):
    (replayed, recorded), (eager, generation) = (build(kind, layout, options) for _ in range(2))
    graph = Recording(recorded)  # the very first, with no warm-up
    assert torch.equal(graph.result, generation())
    for _ in range(150):
        assert torch.equal(graph.replay(), generation())
    assert_same_state(replayed, eager)
    assert eager.stop_reason() == replayed.stop_reason()


@both
def test_a_replay_does_not_stand_for_an_ordinary_run(kind):
    """So the test above can fail."""
    recorded, generation = (build(kind, capturable=False)[1] for _ in range(2))
    graph, _ = Recording(recorded), generation()
    assert not all(torch.equal(graph.replay(), generation()) for _ in range(5))


@both
@pytest.mark.parametrize("generations", [0, 5])
@pytest.mark.parametrize("path", PATHS)
def test_a_graph_goes_on_from_a_state_that_is_loaded_later(kind, path, generations):
    source = kind(mixed(), seed=1, **PATHS[path])
    for _ in range(generations):
        source.tell(loss(source.ask()))
    asked = source.ask()
    (replayed, recorded), (eager, generation) = build(kind), build(kind, seed=2)
    graph = Recording(recorded)
    for optimizer in (replayed, eager):
        optimizer.load_state_dict(source.state_dict())
    torch.testing.assert_close(graph.replay(), asked)
    generation()
    for _ in range(5):
        assert torch.equal(graph.replay(), generation())
    assert_same_state(replayed, eager)
    assert torch.equal(replayed.ask(), eager.ask())


@both
@set_ups(EXTREMES)
def test_a_generation_compiles_to_one_graph_once(kind, layout, options):
    torch.compiler.reset()
    (optimizer, generation), (eager, expected) = (build(kind, layout, options) for _ in range(2))
    counter = CompileCounterWithBackend("aot_eager" if IS_ALL else "eager")
    first = optimizer.state_dict()
    compiled = torch.compile(generation, fullgraph=True, backend=counter)
    tolerance = 1e-9 if options["dtype"] == torch.float64 else 1e-3
    for _ in range(35):  # sums are taken in another order, so the runs would drift apart
        eager.load_state_dict(optimizer.state_dict())
        torch.testing.assert_close(compiled(), expected(), rtol=tolerance, atol=tolerance)
        torch.testing.assert_close(optimizer.mean, eager.mean, rtol=tolerance, atol=tolerance)
    optimizer.ask()
    optimizer.load_state_dict(first)
    compiled()
    assert counter.frame_count == 1


@slow
@both
@pytest.mark.parametrize("options", [DEFAULTS, OTHERS], ids=["defaults", "others"])
def test_inductor_makes_the_same_update(kind, options):
    torch.compiler.reset()
    (optimizer, generation), (eager, expected) = (build(kind, options=options) for _ in range(2))
    compiled = torch.compile(generation, fullgraph=True)
    for _ in range(40):
        eager.load_state_dict(optimizer.state_dict())
        compiled(), expected()
        assert_same_state(optimizer, eager, 1e-4 if options is DEFAULTS else 1e-2)


@pytest.mark.skipif(not launches.IS_SUPPORTED, reason="needs a newer torch")
@pytest.mark.parametrize(("kind", "most"), [(CMAESwM, 30), (OnePlusOneCMAESwM, 18)])
def test_a_compiled_generation_takes_few_launches(kind, most):
    assert 5 < launches.compiled(launches.generation(kind, capturable=True)) <= most


@both
@variants
@pytest.mark.parametrize("layout", ["mixed", "integer"])
def test_it_makes_the_ordinary_update(kind, variant, layout):
    """It moves the scale of C into σ in every generation, so only their product is compared."""
    options = DEFAULTS | {"variant": variant}
    (ours, generation), (plain, ordinary) = (
        build(kind, layout, options, capturable=flag) for flag in (True, False)
    )
    if kind is CMAESwM:  # and it never puts off an update of the factor
        plain._engine.constants = dataclasses.replace(plain._engine.constants, gap=1)
    for _ in range(36):
        ours.ask()
        plain.load_state_dict(ours.state_dict())
        assert torch.equal(generation(), ordinary())
        states = [each.state_dict()["state"] for each in (ours, plain)]
        for state in states:
            state["factor"] *= state.pop("sigma")
            state.pop("deviations", None)
        torch.testing.assert_close(*states, equal_nan=True)


@both
@pytest.mark.parametrize("other", ["ordinary", "fused"])
def test_a_state_crosses_to_another_path_and_back(kind, other):
    source = kind(mixed(), seed=0, capturable=True)
    for target in (kind(mixed(), **PATHS[other]), kind(mixed(), capturable=True)):
        drive(source, loss, 15)
        asked = source.ask()
        target.load_state_dict(source.state_dict())
        torch.testing.assert_close(target.ask(), asked)
        assert torch.equal(target.mean, source.mean) and target.best_value == source.best_value
        source = target
    solve(source, loss, 6000)
    assert source.best_x.tolist() == pytest.approx(OPTIMUM, abs=1e-4)


@both
def test_it_resumes_exactly_and_whatever_mode_it_is_in(kind):
    with torch.inference_mode():
        optimizer = kind(mixed(), seed=0, capturable=True, dtype=torch.float32)
    drive(optimizer, loss, 5)
    resumed, twin = kind(mixed(), capturable=True, dtype=torch.float32), copy.deepcopy(optimizer)
    resumed.load_state_dict(optimizer.state_dict())
    best, kept = optimizer.best_value, optimizer.best_value.item()
    expected = drive(optimizer, loss, 20)
    with torch.autocast("cpu"):
        assert torch.equal(drive(resumed, loss, 20), expected)
    assert torch.equal(drive(twin, lambda x: loss(x.clone().requires_grad_()), 20), expected)
    assert best == kept > optimizer.best_value


@both
def test_it_stays_finite_without_a_single_useful_value(kind):
    optimizer = kind(mixed([2]), batched=True, seed=0, capturable=True, dtype=torch.float32)
    x = drive(optimizer, lambda x: loss(x) * x.new_tensor([[0], [math.nan]]), 560)
    assert x.isfinite().all() and all(optimizer.stop_reason())


@both
def test_it_never_waits_for_the_device(kind, gpu):
    optimizer, generation = build(kind, options=DEFAULTS | {"dtype": torch.float32}, device=gpu)
    generation()
    with never_waiting() if gpu.type == "cuda" else torch.no_grad():
        x = generation()
        read = [optimizer.mean, optimizer.best_x, optimizer.best_value]
    assert all(tensor.device == gpu and tensor.isfinite().all() for tensor in (x, *read))
    on_host = kind(mixed(), capturable=True)
    on_host.load_state_dict(optimizer.state_dict())
    torch.testing.assert_close(on_host.ask().float(), optimizer.ask().cpu(), rtol=1e-4, atol=1e-4)


@pytest.mark.skipif(not IS_REAL["cuda"], reason="needs a real GPU")
@both
@set_ups(SOME)
def test_a_cuda_graph_equals_the_eager_run(kind, layout, options):
    """No generator is registered with the graph: torch tracks only the offsets of its own random
    operations (CUDAGeneratorImpl.h), and a generation has none. A capture runs nothing."""
    (captured, recorded), (eager, generation) = (
        build(kind, layout, options, "cuda") for _ in range(2)
    )
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        recorded(), generation()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        x = recorded()
    for _ in range(150):
        graph.replay()
        assert torch.equal(x, generation())
    assert_same_state(captured, eager)


@both
def test_a_generation_uses_no_generator(kind):
    operations = [function for function, *_ in Recording(build(kind)[1]).operations]
    assert operations and not any(torch.Tag.nondeterministic_seeded in f.tags for f in operations)


def test_its_random_numbers_are_those_of_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]  # seed 1234567
    expected = [scipy.stats.norm.ppf((word / 2**64 + 0.5) % 1) for word in published]
    position, offsets = torch.tensor([[[1234567]]]), noise.make_offsets(1, 2, torch.device("cpu"))
    z = [noise.normal(each, offsets) for each in (position, noise.advanced(position, offsets))]
    assert torch.cat(z).flatten()[:3].tolist() == pytest.approx(expected, abs=1e-5)


def test_its_normal_numbers_are_normal_and_independent():
    options = {"batched": True, "population_size": 100, "covariance": "diagonal"}
    z = CMAESwM([torch.zeros(2, 2000)], capturable=True, seed=0, **options).ask()
    flat = z.flatten()
    assert scipy.stats.kstest(flat.numpy(), "norm").pvalue > 0.01
    assert abs((flat[1:] * flat[:-1]).mean()) < 0.006 and abs((z[0] * z[1]).mean()) < 0.008


@both
def test_bad_arguments_and_calls_are_named(kind):
    with pytest.raises(ValueError, match="cannot be capturable"):
        kind(mixed(), fused=True, capturable=True)
    with pytest.raises(ValueError, match=r"capturable .* got 'yes'"):
        kind(mixed(), capturable="yes")
    with pytest.raises(RuntimeError, match="before ask"):
        kind(mixed(), capturable=True).tell([1.0])
