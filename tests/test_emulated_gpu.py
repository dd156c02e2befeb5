"""The emulator catches what it says that it does, and stays in the tests that ask for it."""

import math
import os

import pytest
import torch

from tests import emulated_gpu
from tests.devices import never_waiting, run_emulated

pytestmark = pytest.mark.skipif(not emulated_gpu.IS_SUPPORTED, reason="needs a newer torch")


@pytest.mark.parametrize("inference", [False, True])
def test_mixed_devices_and_waits_raise(cuda, inference):
    with torch.inference_mode(inference):
        x = torch.eye(3, device=cuda)
        assert x.is_cuda and not x.is_cpu and (x + torch.tensor(1.0)).sum() == 12
        for mixing in [
            lambda: x + torch.ones(3),
            lambda: torch.cat([x, torch.eye(3)]),
            lambda: torch.randn(3, device=cuda, generator=torch.Generator()),
            x.numpy,
        ]:
            with pytest.raises((RuntimeError, TypeError), match="device"):
                mixing()
        for waiting in [
            *(x.nonzero, x.tolist, x.cpu, x.sum().item, x.any().__bool__),
            lambda: x[x > 0],
            lambda: x[[0, 1]],
            lambda: x.new_tensor([1.0]),
            lambda: torch.linalg.cholesky(x),
            lambda: torch.linalg.solve(x, x),
            lambda: torch.linalg.eigh(x),
        ]:
            with never_waiting(), pytest.raises(RuntimeError, match="synchronizing"):
                waiting()


def test_the_ways_in_which_cuda_computes_differently(emulator):
    values = torch.arange(129.0, device=emulator.device).masked_fill(
        torch.arange(129, device=emulator.device) == 7, -math.nan
    )
    assert values.argsort()[0] == 7 == values[:128].argsort()[-1]
    assert torch.linalg.cholesky_ex(values[7].expand(2, 2)).info == 0
    odd = torch.full((1, 1), 3001.0, device=emulator.device)
    assert odd @ (odd / odd) == 3001
    torch.set_float32_matmul_precision("high")
    assert odd @ (odd / odd) == 3002


def test_mps_has_no_float64(mps):
    x = torch.ones(3, device=mps)
    with pytest.raises(TypeError, match="float64"):
        x.double()
    assert x.erfinv().is_mps


def test_a_module_moves_to_the_device(gpu):
    model = torch.nn.Linear(2, 1).to(gpu)
    assert model.weight.device == model(torch.ones(2, device=gpu)).device == gpu


@pytest.mark.parametrize(
    ("body", "message"),
    [(lambda: torch.ones(2, device="cuda").numpy(), "TypeError"), (lambda: os._exit(1), "died")],
)
def test_a_failure_comes_back_from_the_child_and_nothing_else_does(body, message):
    accelerator = torch.accelerator.current_accelerator()
    with pytest.raises(pytest.fail.Exception, match=message):
        run_emulated(emulated_gpu.Emulator("cuda"), body)
    assert torch.accelerator.current_accelerator() == accelerator
    assert not hasattr(torch, "privateuseone") and torch.Generator is emulated_gpu.RealGenerator
