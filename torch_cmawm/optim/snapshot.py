"""The format of an optimizer's `state_dict`: tensors and plain values, under a version."""

import hashlib
from typing import Any

import torch
from torch import Tensor

from torch_cmawm.core import covariance
from torch_cmawm.optim.coordinates import LARGEST
from torch_cmawm.optim.engine import Engine

FORMAT = 1
_DTYPES = {str(dtype): dtype for dtype in LARGEST}


def save(settings: dict[str, Any], engine: Engine) -> dict[str, Any]:
    (state, pending), generator = engine.saved(), engine.generator
    return {
        "format": FORMAT,
        "settings": dict(settings),
        "state": _copy(state),
        "pending": None if pending is None else _copy(pending),
        "generator": {"device": generator.device.type, "state": generator.get_state()},
        # These two are optional, so what is saved now opens in every release of this format.
        "reasons": list(engine.given_reasons),
        "streams": engine.streams,
    }


def restore(saved: Any, settings: dict[str, Any], engine: Engine) -> None:
    """Changes nothing unless all of it fits."""
    if not isinstance(saved, dict) or not isinstance(saved.get("format"), int):
        raise ValueError("state_dict was not made by a torch_cmawm optimizer: it has no format")
    if saved["format"] > FORMAT:
        raise ValueError(
            f"state_dict has format {saved['format']}, but this version reads up to {FORMAT}; "
            "upgrade torch-cmawm"
        )
    try:
        c, fields = engine.coordinates, saved["state"]
        dtype = _DTYPES[saved["settings"]["dtype"]]
        if dtype != c.dtype:  # as between a CPU and Apple's GPU, when neither names one
            settings = settings | {"dtype": str(dtype), "domain": c.fingerprint_in(dtype)}
        for name, ours in settings.items():
            theirs = saved["settings"][name]
            if theirs != ours and name == "domain":
                raise ValueError("state_dict was saved with other kinds, bounds, steps or values")
            if theirs != ours:
                raise ValueError(f"state_dict was saved with {name}={theirs!r}, not {ours!r}")
        if dtype.itemsize > c.dtype.itemsize:
            fields = _narrowed(fields, c.dtype)
        pending = saved["pending"] and _like(engine.blank_sample(), saved["pending"], dtype)
        state = _like(engine.saved()[0], fields, dtype)
        generator = _generator(saved["generator"], engine.generator.device)
        if (streams := saved.get("streams")) is not None:
            streams = streams.to(torch.int64).reshape(engine.coordinates.runs, 4)
        runs = range(engine.coordinates.runs)
        reasons = [saved["reasons"][run] if "reasons" in saved else None for run in runs]
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"state_dict is damaged: {error!r}") from error
    engine.generator, engine.given_reasons = generator, reasons
    engine.restore(state, pending, streams)


def _copy(record: Any) -> dict[str, Any]:
    fields = {name: value for name, value in record._asdict().items() if value is not None}
    return {k: v.clone() if isinstance(v, Tensor) else v for k, v in fields.items()}


def _narrowed(state: dict[str, Any], dtype: torch.dtype) -> dict[str, Any]:
    """A state that can be cast to `dtype`. A run that has converged has a σ that would be 0."""
    if bool((state["mean"].abs() > LARGEST[dtype]).any()):
        raise ValueError(f"state_dict cannot be loaded: its mean is beyond the range of {dtype}")
    sigma, factor, a = covariance.fit_into(dtype, state["sigma"], state["factor"], state["a"])
    deviations = covariance.deviations(factor)
    return state | {"sigma": sigma, "factor": factor, "a": a, "deviations": deviations}


def _like(template: Any, saved: dict[str, Any], dtype: torch.dtype) -> Any:
    """`dtype` is that in which the floating-point tensors were saved."""
    fields: dict[str, Any] = {}
    for name, ours in template._asdict().items():
        theirs: Any = None if ours is None else saved[name]
        if theirs is None and ours is None:
            fields[name] = None
        elif not isinstance(ours, Tensor):
            fields[name] = int(theirs)
        else:
            fields[name] = _tensor_like(ours, theirs, name, dtype)
    return type(template)(**fields)


def _tensor_like(ours: Tensor, theirs: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    expected = dtype if ours.is_floating_point() else ours.dtype
    if theirs.shape != ours.shape or theirs.dtype != expected:
        raise ValueError(
            f"state_dict is damaged: {name} is {theirs.dtype} of shape {tuple(theirs.shape)}, "
            f"not {expected} of shape {tuple(ours.shape)}"
        )
    if theirs.dtype != ours.dtype:  # on the host, since one of the devices may have no float64
        theirs = theirs.cpu().to(ours.dtype)
    return theirs.to(ours.device, copy=True)


def _generator(saved: dict[str, Any], device: torch.device) -> torch.Generator:
    generator, state = torch.Generator(device), saved["state"].cpu()
    if saved["device"] == device.type:
        return generator.set_state(state)
    # Each kind of device has its own algorithm, so the stream cannot go on: it seeds a new one.
    digest = hashlib.sha256(state.numpy().tobytes()).digest()
    return generator.manual_seed(int.from_bytes(digest[:7], "little"))
