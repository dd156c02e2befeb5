"""Finds how a LightningModule runs on one sample, and measures that."""

import copy
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import DataLoader

from torch_cmawm.measuring.copying import copied, is_bulk_data, tensors_in, walk
from torch_cmawm.measuring.flops import count_flops
from torch_cmawm.measuring.isolation import stand_in_for
from torch_cmawm.measuring.latency import latency_ms
from torch_cmawm.measuring.loaders import batch_size_of, collated
from torch_cmawm.measuring.parameters import count_parameters
from torch_cmawm.measuring.samples import Call, Sample, error_of, one_sample
from torch_cmawm.search.records.errors import Misconfigured

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule, Trainer

_REMEDY = "set its example_input_array to one sample, or log the metric yourself"
_STEP_INDICES = ((0,), (), (0, 0))  # a step may take the batch's index, and the loader's
_REACHING_THE_TRAINER = ("log", "log_dict", "print", "manual_backward", "optimizers")


class _Arguments(NamedTuple):
    positional: tuple[object, ...]
    named: Mapping[str, object]


class _Ignoring:
    """Takes any call, in place of a logger or an optimizer."""

    def __call__(self, *arguments: object, **options: object) -> "_Ignoring":
        return self

    def __getattr__(self, name: str) -> "_Ignoring":
        return self


class _Seen(BaseException):
    """Ends a step as soon as it reaches the model, whatever the step catches."""


def measure(
    trainer: "Trainer", module: "LightningModule", batch: object, names: Collection[str]
) -> dict[str, float]:
    """`batch` is on the model's device. The model, its data and every random stream stay as they
    are. FLOPs and latency are those of one sample."""
    if set(names) == {"parameters"} and not any(map(is_lazy, module.parameters())):
        return {"parameters": float(count_parameters(module))}
    with _detached(trainer, module) as model, trainer.precision_plugin.forward_context():
        call, sample = _find_sample(trainer, model, batch)

        def fresh_run() -> Callable[[], object]:  # a step may change its batch
            return partial(call, copied(sample.inputs))

        # A closure in the copy may have built the lazy layers of the original instead.
        found = {"parameters": float(max(map(count_parameters, (model, module))))}
        if "flops" in names:
            count = count_flops(fresh_run())
            count.warn_if_incomplete()
            found["flops"] = count.total / sample.size
        if "latency_ms" in names:
            found["latency_ms"] = latency_ms(fresh_run, module.device) / sample.size
    if sample.doubt and (affected := sorted(set(names) - {"parameters"})):
        text = f"the size of the batch is not known for {' and '.join(affected)}: {sample.doubt}"
        warnings.warn(f"{text}. If that is wrong for the model, {_REMEDY}", stacklevel=1)
    elif sample.size > 1 and "latency_ms" in names:
        text = f"latency_ms is the time of {sample.size} samples, divided by {sample.size}"
        warnings.warn(f"{text}, as the model did not run on one; {_REMEDY}", stacklevel=1)
    return {name: found[name] for name in names}


@contextmanager
def _detached(trainer: "Trainer", module: "LightningModule") -> Iterator["LightningModule"]:
    """A copy whose steps reach no logger, optimizer or data module of the real training."""
    surroundings = (trainer, trainer.datamodule, *trainer.loggers)  # type: ignore[attr-defined]
    with stand_in_for(module, *surroundings) as model:
        bystander = copy.copy(trainer)
        bystander.loggers = [_Ignoring()]  # type: ignore[list-item]
        vars(bystander)["datamodule"] = copied(
            surroundings[1], is_bulk_data, {id(trainer): bystander, id(module): model}
        )
        for each in (module, model):  # the original is put back with all that it holds
            each.trainer = bystander
            vars(each).update(dict.fromkeys((*_REACHING_THE_TRAINER, "lr_schedulers"), _Ignoring()))
        yield model


def _find_sample(
    trainer: "Trainer", model: "LightningModule", batch: object
) -> tuple[Call, Sample]:
    loaders = trainer.train_dataloader if trainer.training else trainer.val_dataloaders
    if (example := model.example_input_array) is not None:
        real = next(_small_batches(trainer, model, loaders, batch, 1), None)
        return _from_example(model, example, real)
    for size in (1, 2):  # some models cannot run on one sample
        for small in _small_batches(trainer, model, loaders, batch, size):
            with suppress(Misconfigured):
                call, inputs = _way_to_run(model, small)
                return call, Sample(inputs, size)
    call, inputs = _way_to_run(model, batch)
    sizes = {batch_size_of(loader) for loader in _each_loader(loaders)}
    stated = sizes.pop() if len(sizes) == 1 else None
    return call, one_sample(partial(_with_last_output, model, call), inputs, stated)


def _from_example(model: "LightningModule", example: object, real: object) -> tuple[Call, Sample]:
    call = partial(_forward, model)
    moved = apply_to_collection(copied(example), Tensor, lambda each: each.to(model.device))
    if isinstance(example, PackedSequence):
        moved = (example.to(model.device),)  # type: ignore[arg-type]
    if error := error_of(call, moved):
        with suppress(Exception):  # Lightning's own summary passes it through these hooks
            moved = _transferred(model, copied(example), 0)
        if error_of(call, moved):
            raise Misconfigured(
                f"cannot run the model on its example_input_array to measure it ({error!r}); "
                "correct that, or log the metric yourself"
            )
    if real is not None:
        real = _first_forward_call(model, real) or real
    return call, one_sample(call, moved, like=real)


def _each_loader(loaders: object) -> list[object]:
    def is_loader(thing: object) -> bool:
        return not isinstance(thing, list | tuple | dict)

    return [each for each in walk(loaders, is_loader) if is_loader(each)]


def _small_batches(
    trainer: "Trainer", model: "LightningModule", loaders: object, batch: object, size: int
) -> Iterator[object]:
    """Batches of `size` samples that are made as `batch` was: by all loaders at once, or by one.
    A data module's `collate_fn` holds the real `trainer`, which is not copied with it."""
    for index, source in [(0, loaders), *enumerate(_each_loader(loaders))]:
        try:
            small = apply_to_collection(source, DataLoader, collated, size, trainer)
            if not isinstance(source, DataLoader) and not all(
                isinstance(each, DataLoader) for each in _each_loader(source)
            ):
                continue
            small = _transferred(model, small, index)
        except Exception:  # the batch itself is still there to measure
            continue
        if _outline(small) == _outline(batch):
            yield small


def _outline(batch: object) -> tuple[type, set[tuple[int, torch.dtype]]]:
    kinds = {(each.dim(), each.dtype) for each in tensors_in(batch) if each.is_floating_point()}
    return list if isinstance(batch, tuple) else type(batch), kinds


def _transferred(model: "LightningModule", batch: object, loader_index: int) -> object:
    """What Lightning does to a batch before a step. A data module's hooks go before the model's."""

    def hook(name: str) -> Callable[..., object]:
        own = getattr(vars(model.trainer)["datamodule"], name, None)
        is_inherited = getattr(own, "__qualname__", "").startswith("DataHooks.")
        return getattr(model, name) if own is None or is_inherited else own

    batch = model.trainer.precision_plugin.convert_input(batch)
    batch = hook("on_before_batch_transfer")(batch, loader_index)
    batch = hook("transfer_batch_to_device")(batch, model.device, loader_index)
    return hook("on_after_batch_transfer")(batch, loader_index)


def _forward(model: nn.Module, inputs: object) -> object:
    if isinstance(inputs, _Arguments):
        return model(*inputs.positional, **inputs.named)
    if isinstance(inputs, Mapping):
        return model(**inputs)
    return model(*inputs) if isinstance(inputs, list | tuple) else model(inputs)


def _steps(model: "LightningModule") -> Iterator[Call]:
    def call(step: Callable[..., object], indices: tuple[int, ...], batch: object) -> object:
        return step(batch, *indices)

    for name in ("validation_step", "training_step"):
        step = getattr(model, name)
        if not getattr(step, "__qualname__", "").startswith("LightningModule."):
            yield from (partial(call, step, indices) for indices in _STEP_INDICES)


def _way_to_run(model: "LightningModule", batch: object) -> tuple[Call, object]:
    """`forward` on the batch's inputs; or a whole step, as many modules have no `forward`."""
    forward = partial(_forward, model)
    guesses: list[object] = [(batch,), batch] if isinstance(batch, Mapping) else [(batch,)]
    if isinstance(batch, list | tuple) and not isinstance(batch, PackedSequence):
        guesses[:0] = [tuple(batch[: count + 1]) for count in range(len(batch))]  # targets are last
    errors = []
    for inputs in guesses:
        if (error := error_of(forward, inputs)) is None:
            return _as_the_step_runs(model, batch, inputs)
        errors.append(error)
    for step in _steps(model):
        if (error := error_of(step, batch)) is None:
            return step, batch
        errors.append(error)
    telling = [each for each in errors if not isinstance(each, NotImplementedError | TypeError)]
    cause = (telling or errors)[0]
    raise Misconfigured(f"cannot run the model on one sample to measure it ({cause!r}); {_REMEDY}")


def _as_the_step_runs(
    model: "LightningModule", batch: object, guess: object
) -> tuple[Call, object]:
    """A step may give `forward` more arguments, or crop or transpose the inputs first. If it does
    that and is no single call of `forward`, only the whole step shows what a sample costs."""
    forward, first = partial(_forward, model), _first_forward_call(model, batch)
    if first is not None and _shapes(first) == _shapes(guess):
        return forward, first
    calls: list[_Arguments] = []
    entry = _entry(partial(forward, copied(guess)), _weighted_layers(model))
    for step in _steps(model):
        seen = entry and _entry(partial(step, copied(batch)), entry[:1])
        if first is None and seen is not None and seen == entry:
            break  # the step runs the layers itself, on the same inputs
        with _forward_watched(model, calls.append):
            calls.clear()
            if error_of(step, batch) is not None:
                continue
        if first is not None and len(calls) == 1:
            return forward, first
        if first is not None or seen is not None:
            return step, batch
        break
    return forward, guess


def _shapes(inputs: object) -> list[torch.Size]:
    return [each.shape for each in tensors_in(inputs)]


def _entry(
    run: Callable[[], object], layers: Iterable[nn.Module]
) -> tuple[nn.Module, list[torch.Size]] | None:
    """The first of `layers` that `run` calls, and the shapes of its inputs."""
    found = []

    def stop(layer: nn.Module, inputs: object) -> NoReturn:
        found.append((layer, _shapes(inputs)))
        raise _Seen

    with suppress(_Seen, Exception), ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_pre_hook(stop))
        run()
    return found[0] if found else None


def _first_forward_call(model: "LightningModule", batch: object) -> _Arguments | None:
    """What a step passes to `forward`, if it runs no layer with weights before that."""
    calls: list[_Arguments] = []

    def stop(*seen: object) -> NoReturn:
        calls.extend(each for each in seen if isinstance(each, _Arguments))
        raise _Seen

    with suppress(_Seen), _forward_watched(model, stop), ExitStack() as hooks:
        for layer in _weighted_layers(model):
            hooks.enter_context(layer.register_forward_pre_hook(stop))
        any(error_of(step, batch) is None for step in _steps(model))
    return calls[0] if calls else None


@contextmanager
def _forward_watched(model: nn.Module, see: Callable[[_Arguments], object]) -> Iterator[None]:
    forward = model.forward

    def watched(*positional: object, **named: object) -> object:
        see(_Arguments(positional, named))
        return forward(*positional, **named)

    vars(model)["forward"] = watched
    try:
        yield
    finally:
        vars(model)["forward"] = forward


def _layers(model: nn.Module) -> list[nn.Module]:
    """The submodules that take hooks."""
    _, *layers = model.modules()
    return [layer for layer in layers if not isinstance(layer, torch.jit.ScriptModule)]


def _weighted_layers(model: nn.Module) -> list[nn.Module]:
    return [each for each in _layers(model) if any(True for _ in each.parameters(recurse=False))]


def _with_last_output(model: nn.Module, call: Call, inputs: object) -> object:
    """A step returns a loss or nothing, so the last layer's output shows the samples instead."""
    last: list[object] = [None]

    def keep(layer: nn.Module, arguments: object, output: object) -> None:
        if any(each.numel() > 1 for each in tensors_in(output)):
            last[0] = output

    with ExitStack() as hooks:
        for layer in _layers(model):
            hooks.enter_context(layer.register_forward_hook(keep))
        return call(inputs), last[0]
