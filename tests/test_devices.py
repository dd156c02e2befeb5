"""`ask` and `tell` never wait for the device."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.problems import both, drive, loss, mixed, solve, variants

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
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
    argsort fmin lerp logical_and pow roll take_along_dim topk view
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


@needs_cuda
@both
@variants
@combinations
def test_cuda_never_synchronises(kind, variant, options):
    for groups in layouts([2] * options["batched"], "cuda"):
        optimizer = kind(groups, variant=variant, **options)
        generations(optimizer)  # libraries set themselves up on first use
        torch.cuda.set_sync_debug_mode("error")
        try:
            generations(optimizer)
        finally:
            torch.cuda.set_sync_debug_mode("default")
        assert optimizer.best_x.is_cuda


@needs_cuda
@both
def test_a_run_moves_to_cuda_and_back_and_takes_scores_from_the_host(kind):
    on_host, on_gpu = kind(mixed(), seed=0), kind(mixed(device="cuda"))
    drive(on_host, loss, 10)
    on_gpu.load_state_dict(on_host.state_dict())
    solve(on_gpu, lambda x: loss(x.cpu()), 6000)
    on_host.load_state_dict(on_gpu.state_dict())
    assert torch.equal(on_host.best_x, on_gpu.best_x.cpu())


@both
def test_a_generation_takes_few_operations(kind):
    from benchmarks.fused import operations

    assert operations(kind) <= {"CMAESwM": 95, "OnePlusOneCMAESwM": 184}[kind.__name__] * 2 / 3
