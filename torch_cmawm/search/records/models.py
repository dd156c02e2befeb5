"""The model of an evaluation, as it is held during a trial and as it is stored."""

import io
from contextlib import suppress
from typing import NamedTuple


class SavedModel(NamedTuple):
    """The contents of two files that `torch.save` wrote."""

    weights: bytes
    checkpoint: bytes | None = None

    def saved(self) -> "SavedModel":
        return self


class HeldModel(NamedTuple):
    weights: object  # a `state_dict`
    checkpoint: object = None  # the same weights, as their framework would save them

    def saved(self) -> SavedModel:
        checkpoint = None
        if self.checkpoint is not None:
            with suppress(Exception):  # the project could not save it either; the weights remain
                checkpoint = _as_bytes(self.checkpoint)
        return SavedModel(_as_bytes(self.weights), checkpoint)


def _as_bytes(content: object) -> bytes:
    import torch

    buffer = io.BytesIO()
    torch.save(content, buffer)
    return buffer.getvalue()
