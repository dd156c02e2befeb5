"""The optimizers on a second device, for which `ask` and `tell` never wait."""

import io
import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import launches
from tests.devices import IS_REAL, never_waiting
from tests.problems import IS_ALL, OPTIMUM, both, drive, loss, mixed, slow, solve, variants
from torch_cmawm import Choice, CMAESwM, Float, Int, Space, minimize, randomness

combinations = pytest.mark.parametrize(
    "options",
    [
        {"batched": batched, "covariance": covariance, "dtype": dtype}
        for batched in (False, True)
        for covariance in ("full", "diagonal")
        for dtype in (torch.float64, torch.float32)
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
# torch's docs name none of these as waiting for the host on CUDA, no result's shape depends on
# values, and `index` checks its integers inside the kernel. Check a new one before adding it.
AUDITED = """
    argsort empty_like expand fmin le lerp logical_and normal pow roll unbind
    take_along_dim topk view
    __and __or _to_copy abs add addcdiv addcmul all amax amin any baddbmm bitwise_not bmm cat
    ceil clamp constant_pad_nd copy diagonal div eq erfc exp expand_as eye full_like gather ge
    gt index isnan linalg_cholesky_ex linalg_solve_triangular linalg_vector_norm lt mT masked_fill
    max maximum mean minimum mul nan_to_num ne neg new_empty ones_like randn reciprocal reshape
    round rsub scatter select sign slice sort special_ndtri sqrt square stack sub sum to
    unsqueeze where zeros_like
"""


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.add(function.overloadpacket.__name__.rstrip("_"))
        return function(*args, **(kwargs or {}))


def layouts(runs, device):
    yield mixed(runs, device)
    for dtype in (torch.float32, torch.int64, torch.bool):
        yield [torch.zeros(*runs, 3, dtype=dtype, device=device)]


def generations(optimizer):
    """The first ones, and those round the periodic rescaling."""
    for count in (0, 31):
        optimizer._engine.state = optimizer._engine.state._replace(generation=count)
        for _ in range(2):
            optimizer.tell(optimizer.ask().sum(-1))


@both
@variants
@combinations
def test_on_the_meta_device(kind, variant, options):
    for groups in layouts([2] * options["batched"], "meta"):
        optimizer = kind(groups, variant=variant, **options)
        generations(optimizer)
        tensors = [optimizer.ask(), optimizer.best_x, optimizer.best_value, optimizer.mean]
        assert all(t.is_meta and t.dtype == options["dtype"] for t in tensors)
        assert all(t.is_meta for t in optimizer._engine.state[1:])


@both
@variants
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_only_audited_operations_run(kind, variant, covariance):
    """The meta device does not show every wait: `linalg.cholesky` and `torch.tensor` pass there."""
    for groups in layouts([], "cpu"):
        optimizer = kind(groups, variant=variant, covariance=covariance)
        with Recorder() as recorder:
            generations(optimizer)
        assert "addcmul" in recorder.names
        assert not recorder.names - set(AUDITED.split())


@both
def test_a_state_from_another_kind_of_device_loads_with_a_new_stream(kind):
    source = kind(mixed(), seed=0)
    drive(source, loss, 20)
    saved = source.state_dict()
    on_meta = kind(mixed(device="meta"))
    on_meta.load_state_dict(saved)
    assert on_meta.ask().is_meta

    saved["generator"] = {"device": "cuda", "state": torch.arange(16, dtype=torch.uint8)}
    first, second = kind(mixed(), seed=1), kind(mixed(), seed=2)
    for optimizer in (first, second):
        optimizer.load_state_dict(saved)
        assert torch.equal(optimizer.mean, source.mean)
    assert torch.equal(drive(first, loss, 5), drive(second, loss, 5))


@both
@variants
@combinations
def test_cuda_never_synchronises(kind, variant, options, cuda):
    every = list(layouts([2] * options["batched"], cuda))
    is_default = not options["batched"] and options["dtype"] == torch.float64
    for groups in every if IS_ALL or IS_REAL["cuda"] or is_default else every[:1]:
        optimizer = kind(groups, variant=variant, **options)
        if IS_REAL["cuda"]:
            generations(optimizer)  # libraries set themselves up on first use
        with never_waiting():
            generations(optimizer)
        assert optimizer.best_x.is_cuda


@both
@variants
def test_every_kind_of_dimension_runs_on_mps(kind, variant, mps):
    for groups in layouts([], mps):
        generations(optimizer := kind(groups, variant=variant))
        assert optimizer.mean.is_mps and optimizer.mean.isfinite().all()
        assert optimizer.stop_reason() is None


@both
def test_a_run_moves_to_a_gpu_and_back_and_takes_scores_from_the_host(kind, gpu):
    on_host, on_gpu = kind(mixed(), seed=0), kind(mixed(device=gpu))
    drive(on_host, loss, 30)
    on_host.ask()
    on_gpu.load_state_dict(on_host.state_dict())
    torch.testing.assert_close(on_gpu.ask().cpu().float(), on_host.ask().float())
    solve(on_gpu, lambda x: loss(x.cpu()), 6000, target=on_host.best_value.item() * 0.9)
    torch.save(on_gpu.state_dict(), file := io.BytesIO())
    on_host.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert on_host.mean.dtype == torch.float64
    torch.testing.assert_close(on_host.best_x.float(), on_gpu.best_x.cpu().float())
    solve(on_host, loss, 6000)


@both
def test_a_state_far_past_convergence_loads_in_float32(kind):
    source, target = (
        kind([torch.ones(2), torch.ones(1, dtype=torch.int64)], seed=0, dtype=dtype)
        for dtype in (torch.float64, torch.float32)
    )
    while source._engine.state.sigma > 1e-50:  # which is 0 in float32
        drive(source, lambda x: x.square().sum(-1), 50)
    target.load_state_dict(source.state_dict())
    x = drive(target, lambda x: x.square().sum(-1), 40)
    assert x.isfinite().all() and x[:, :2].abs().max() < 1e-10


def test_a_state_beyond_the_range_of_float32_is_refused_there():
    source = CMAESwM([torch.full((2,), 1e60, dtype=torch.float64)])
    with pytest.raises(ValueError, match=r"mean is beyond the range of torch\.float32"):
        CMAESwM([torch.ones(2).double()], dtype=torch.float32).load_state_dict(source.state_dict())


@both
def test_a_closure_that_returns_a_python_number_causes_no_wait(kind, cuda):
    optimizer, values = kind(mixed(device=cuda), seed=0), iter(range(0, -99, -1))
    optimizer.step(lambda: 5.0)
    with never_waiting():
        optimizer.step(lambda: next(values))
    assert optimizer.best_value == next(values) + 1


def test_nan_ranks_last_whatever_its_sign(cuda):
    means = []
    for bad in (math.nan, -math.nan, math.inf):
        optimizer = CMAESwM([torch.ones(5, device=cuda)], population_size=200, seed=0)
        x = optimizer.ask()
        optimizer.tell(x.square().sum(-1).masked_fill(x[:, 0] < 0, bad))
        means.append(optimizer.mean.tolist())
    assert means[0] == means[1] == means[2]


def test_large_integers_survive_tf32(cuda):
    k = torch.full((10,), 3001, device=cuda)
    optimizer = CMAESwM([torch.ones(2, device=cuda), k], 0.01, dtype=torch.float32, seed=0)
    torch.set_float32_matmul_precision("high")
    try:
        drive(optimizer, lambda x: (x[:, 2:] - 3001).square().sum(-1), 5)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (optimizer.mean[2:] - 3001).abs().max() < 0.3


@variants
def test_nan_in_a_covariance_update_never_reaches_the_factor(variant, cuda):
    optimizer = CMAESwM([torch.ones(2, 4, device=cuda)], batched=True, variant=variant, seed=0)
    engine = optimizer._engine
    engine.state = engine.state._replace(k=engine.state.k.clone())
    engine.state.k[0, 1, 1] = math.nan
    x = drive(optimizer, lambda x: x.square().sum(-1), engine.constants.gap + 1)
    assert x.isfinite().all()


def test_a_space_makes_and_reads_tensors_on_the_device(gpu):
    space = Space({"lr": Float(1e-3, 1e-1, log=True), "n": Int(1, 9), "op": Choice(["a", "b"])})
    start = {"lr": 0.1, "n": 7, "op": "b"}
    optimizer = CMAESwM(space.parameter_groups(start, device=gpu), seed=0)
    assert optimizer.ask().device == gpu
    assert space.decode(optimizer.best_x) == start | {"lr": pytest.approx(0.1, rel=1e-4)}


@pytest.mark.parametrize("method", [pytest.param("auto", marks=slow), "population"])
def test_minimize_stays_on_the_device(method, gpu):
    def fn(x):
        assert x.device == gpu
        return loss(x)

    groups = mixed(device=gpu)
    result = minimize(fn, groups, max_evals=3000, target=0.05, method=method, seed=0)
    assert result.reason == "target" and result.x.device == gpu
    left = [value for group in groups for value in group["params"][0].tolist()]
    assert left == pytest.approx(OPTIMUM, abs=0.25)


def test_the_restarts_and_the_model_of_minimize_run_on_the_device(gpu):
    groups = [{"params": [torch.full((2,), 3, device=gpu)], "bounds": (-9, 9)}]
    result = minimize(lambda x: (x - 1).square().sum(-1), groups, max_evals=160, seed=0)
    assert (result.evals, result.x.tolist()) == (160, [1, 1])


def test_the_random_state_holds_the_stream_of_mps(monkeypatch):
    stream = torch.zeros(4, dtype=torch.uint8)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "get_rng_state", stream.clone)
    monkeypatch.setattr(torch.mps, "set_rng_state", stream.copy_)
    with randomness.random_state_restored():
        stream += 1
    assert not stream.any()


@both
def test_a_generation_takes_few_operations(kind):
    most = {"CMAESwM": 53, "OnePlusOneCMAESwM": 112}[kind.__name__]
    assert launches.eager(launches.generation(kind)) <= most
