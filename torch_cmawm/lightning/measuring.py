"""A model's parameters, and its FLOPs and latency for one sample, with torch's own tools."""

import copy
import statistics
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.parameter import is_lazy
from torch.utils.flop_counter import FlopCounterMode

from torch_cmawm.randomness import random_state, set_random_state
from torch_cmawm.search.records.errors import Misconfigured

_MOST_RUNS, _LEAST_RUNS, _SECONDS = 50, 5, 0.5
Run = Callable[[], Any]


def measure(trainer: Any, module: Any, batch: Any, names: Collection[str]) -> dict[str, float]:
    """`batch` is on the model's device. The model, and every random stream, stay as they are."""
    if set(names) == {"parameters"} and not any(map(is_lazy, module.parameters())):
        return {"parameters": _parameters(module)}
    with _undisturbed(module) as model, trainer.precision_plugin.forward_context():
        run = _first_that_works(_ways_to_run(model, batch))
        measures = {
            "parameters": partial(_parameters, model),
            "flops": partial(_flops, run),
            "latency_ms": partial(_latency_ms, run, module.device),
        }
        return {name: measures[name]() for name in names}


@contextmanager
def _undisturbed(module: Any) -> Iterator[Any]:
    """A copy in eval mode; or, if it cannot be copied, the model itself, put back afterwards."""
    state, modes = random_state(), {layer: layer.training for layer in module.modules()}
    buffers = [(each, each.clone()) for each in module.buffers() if not is_lazy(each)]
    try:
        model = module
        with suppress(Exception):
            model = copy.deepcopy(module, {id(module.trainer): module.trainer})
            model.trainer = module.trainer
        vars(model)["log"] = lambda *arguments, **options: None
        module.eval()  # a compiled copy may still call it
        with torch.no_grad():
            yield model.eval()
    finally:
        vars(module).pop("log", None)
        for layer, mode in modes.items():
            layer.training = mode
        with torch.no_grad():
            for buffer, saved in buffers:
                if not buffer.equal(saved):
                    buffer.copy_(saved)
        set_random_state(state)


def _ways_to_run(model: Any, batch: Any) -> Iterator[Run]:
    if (example := model.example_input_array) is not None:
        example = apply_to_collection(example, Tensor, lambda each: each.to(model.device))
        yield partial(_call, model, _first_sample(example, least_axes=2))
        yield partial(_call, model, example)
        return
    sample = _first_sample(batch, least_axes=1)
    if isinstance(sample, list | tuple):
        for count in range(1, len(sample) + 1):  # the inputs come before the targets
            yield partial(model, *sample[:count])
    yield partial(model, sample)
    if isinstance(sample, Mapping):
        yield partial(_call, model, sample)
    for index in ((0,), (), (0, 0)):  # many modules have no `forward`
        yield partial(model.validation_step, sample, *index)


def _call(model: Any, inputs: Any) -> Any:
    if isinstance(inputs, Mapping):
        return model(**inputs)
    return model(*inputs) if isinstance(inputs, list | tuple) else model(inputs)


def _first_sample(batch: Any, least_axes: int) -> Any:
    def first(each: Tensor) -> Tensor:
        return (each[:1] if each.dim() >= least_axes else each).clone()

    return apply_to_collection(batch, Tensor, first)


def _first_that_works(ways: Iterator[Run]) -> Run:
    errors = []
    for run in ways:
        try:
            run()
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            errors.append(error)
        else:
            return run
    raise Misconfigured(
        f"cannot run the model on one sample to measure it ({errors[0]!r}); set its "
        "example_input_array, or log the metric yourself"
    )


def _parameters(model: nn.Module) -> float:
    return float(sum(each.numel() for each in model.parameters() if not is_lazy(each)))


def _flops(run: Run) -> float:
    """Fused kernels for attention and recurrent layers would go uncounted, so they are off."""
    with ExitStack() as stack:
        stack.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        for backend in (torch.backends.mkldnn, torch.backends.cudnn):
            stack.callback(setattr, backend, "enabled", backend.enabled)
            backend.enabled = False  # type: ignore[attr-defined]
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        counter = stack.enter_context(FlopCounterMode(display=False))
        run()
    return float(counter.get_total_flops())


def _latency_ms(run: Run, device: torch.device) -> float:
    """The median, which a first slow run or a busy moment does not move."""
    times: list[float] = []
    while len(times) < _LEAST_RUNS or (len(times) < _MOST_RUNS and sum(times) < _SECONDS):
        began = time.perf_counter()
        run()
        if device.type != "cpu":
            getattr(torch, device.type).synchronize()
        times.append(time.perf_counter() - began)
    return 1e3 * statistics.median(times)
