"""Fixtures that give any test a second device: the real one where there is one, else emulated.

    def test_something(cuda): ...      # a torch.device; also `mps`, and `gpu` for each in turn
    def test_waits(emulator): ...      # always emulated CUDA: `emulator.device`, `emulator.waits`

The emulator cannot be removed from a process, so such a test's body runs in a forked child. Make
tensors on the device in the body, not in a fixture. What the body changes in memory is lost.
"""

import contextlib
import importlib
import inspect
import multiprocessing
import os
import sys
import traceback

import pytest
import torch

from tests import emulated_gpu

_EMULATOR = pytest.StashKey[emulated_gpu.Emulator]()
IS_REAL = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}


def _emulate(request, kind):
    if not emulated_gpu.IS_SUPPORTED or not hasattr(os, "fork"):
        pytest.skip("the emulated GPU needs a newer torch, and fork")
    if _EMULATOR in request.node.stash:
        raise pytest.UsageError("a test can have only one emulated device")
    importlib.import_module("torch._dynamo")  # which optimizers import, or each child would anew
    request.node.stash[_EMULATOR] = emulated_gpu.Emulator(kind)
    return request.node.stash[_EMULATOR]


def _device(request, kind):
    return torch.device(kind, 0) if IS_REAL[kind] else _emulate(request, kind).device


@pytest.fixture
def cuda(request):
    return _device(request, "cuda")


@pytest.fixture
def mps(request):
    return _device(request, "mps")


@pytest.fixture(params=list(IS_REAL))
def gpu(request):
    return _device(request, request.param)


@pytest.fixture
def emulator(request):
    return _emulate(request, "cuda")


@contextlib.contextmanager
def never_waiting():
    """In the block, an operation that waits for CUDA raises, whether it is real or emulated."""
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def run_emulated(emulator, body):
    """Calls `body` in a child process that has the emulator, and fails or skips if it does."""
    receiver, sender = multiprocessing.Pipe(duplex=False)
    if not (child := os.fork()):
        try:
            sender.send(_outcome(emulator, body))
            sys.stdout.flush()
        finally:
            os._exit(0)
    sender.close()
    try:
        outcome, message = receiver.recv()
    except EOFError:
        outcome, message = "failed", "the process with the emulated GPU died"
    finally:
        receiver.close()
        os.waitpid(child, 0)
    if outcome == "skipped":
        pytest.skip(message)
    if outcome == "failed":
        pytest.fail(message, pytrace=False)


def _outcome(emulator, body):
    try:
        with emulator.install():
            body()
    except pytest.skip.Exception as skip:
        return "skipped", str(skip)
    except BaseException:
        return "failed", traceback.format_exc()
    return "passed", ""


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if _EMULATOR not in pyfuncitem.stash:
        return None
    test, given = pyfuncitem.obj, pyfuncitem.funcargs
    arguments = {name: given[name] for name in inspect.signature(test).parameters if name in given}
    run_emulated(pyfuncitem.stash[_EMULATOR], lambda: test(**arguments))
    return True
