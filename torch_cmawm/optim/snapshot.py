"""The format of an optimizer's `state_dict`: tensors and plain values, under a version."""

import hashlib
from typing import Any

import torch
from torch import Tensor

FORMAT = 1


def save(
    settings: dict[str, Any], state: Any, pending: Any, generator: torch.Generator
) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "settings": dict(settings),
        "state": _copy(state),
        "pending": None if pending is None else _copy(pending),
        "generator": {"device": generator.device.type, "state": generator.get_state()},
    }


def restore(
    saved: Any, settings: dict[str, Any], state: Any, sample: Any, device: torch.device
) -> tuple[Any, Any, torch.Generator]:
    """The state, pending sample and generator; `state` and `sample` show what to expect."""
    if not isinstance(saved, dict) or not isinstance(saved.get("format"), int):
        raise ValueError("state_dict was not made by a torch_cmawm optimizer: it has no format")
    if saved["format"] > FORMAT:
        raise ValueError(
            f"state_dict has format {saved['format']}, but this version reads up to {FORMAT}; "
            "upgrade torch-cmawm"
        )
    try:
        for name, ours in settings.items():
            theirs = saved["settings"][name]
            if theirs != ours and name == "domain":
                raise ValueError("state_dict was saved with other kinds, bounds, steps or values")
            if theirs != ours:
                raise ValueError(f"state_dict was saved with {name}={theirs!r}, not {ours!r}")
        pending = None if saved["pending"] is None else _like(sample, saved["pending"])
        return _like(state, saved["state"]), pending, _generator(saved["generator"], device)
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"state_dict is damaged: {error!r}") from error


def _copy(record: Any) -> dict[str, Any]:
    return {k: v.clone() if isinstance(v, Tensor) else v for k, v in record._asdict().items()}


def _like(template: Any, saved: dict[str, Any]) -> Any:
    fields = {}
    for name, ours in template._asdict().items():
        theirs = saved[name]
        if not isinstance(ours, Tensor):
            fields[name] = int(theirs)
        elif theirs.shape == ours.shape and theirs.dtype == ours.dtype:
            fields[name] = theirs.to(ours.device, copy=True)
        else:
            raise ValueError(
                f"state_dict is damaged: {name} is {theirs.dtype} of shape {tuple(theirs.shape)}, "
                f"not {ours.dtype} of shape {tuple(ours.shape)}"
            )
    return type(template)(**fields)


def _generator(saved: dict[str, Any], device: torch.device) -> torch.Generator:
    generator, state = torch.Generator(device), saved["state"].cpu()
    if saved["device"] == device.type:
        return generator.set_state(state)
    # Each kind of device has its own algorithm, so the stream cannot go on: it seeds a new one.
    digest = hashlib.sha256(state.numpy().tobytes()).digest()
    return generator.manual_seed(int.from_bytes(digest[:7], "little"))
