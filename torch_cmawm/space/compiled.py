"""`Space`: a space as parameter groups, for people who drive an optimizer themselves."""

from typing import Any

import numpy as np
import torch

from torch_cmawm.precision import widest_dtype
from torch_cmawm.space.tree import Tree


class Space:
    """A nested space as rows of numbers, for driving an optimizer yourself.

    A range or `Ordinal` takes one element of a row. A `Choice` or `Switch` takes a score for each
    option, and the highest wins, so that no option lies between two others.

    Args:
        space: Nested dicts and lists of ranges and constants, as for `Search`.

    >>> from torch_cmawm import CMAESwM, Int
    >>> space = Space({"width": Int(8, 64, step=8)})
    >>> optimizer = CMAESwM(space.parameter_groups(), seed=0)
    >>> space.decode(optimizer.ask()[0])["width"] % 8
    0
    >>> space.decode(space.encode({"width": 24}))
    {'width': 24}
    """

    def __init__(self, space: Any) -> None:
        self.tree: Tree = space.tree if isinstance(space, Space) else Tree(space)
        layout = self.tree.layout
        ends = np.cumsum(np.where(layout.unordered, layout.width, 1), dtype=int).tolist()
        self._slices = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        self._length = ends[-1] if ends else 0

    def __len__(self) -> int:
        """The length of a row."""
        return self._length

    def parameter_groups(
        self, start: Any = None, *, device: torch.device | str | None = None
    ) -> list[dict[str, Any]]:
        """New groups for an optimizer, starting at the candidate `start` or in the middle."""
        layout = self.tree.layout
        row = self._row(np.full(len(layout), np.nan)) if start is None else self.encode(start)
        if device is not None:
            row = row.to(widest_dtype(torch.device(device)))
        groups = []
        for index, part in enumerate(self._slices):
            group: dict[str, Any] = {"params": [row[part].clone().to(device)], "sigma": 1.0}
            if not layout.unordered[index]:
                group["bounds"] = (0.0, float(layout.high[index]))
                group["sigma"] = float(layout.width[index]) / 4
                if layout.on_grid[index]:
                    group["step"] = 1
            groups.append(group)
        return groups

    def decode(self, row: Any) -> Any:
        """The candidate that one row of `ask()` stands for."""
        if isinstance(row, torch.Tensor):
            row = row.cpu()  # before the cast, as the device may have no float64
        values = torch.as_tensor(row, dtype=torch.float64, device="cpu").detach().numpy()
        if values.shape != (len(self),):
            raise ValueError(f"row must have shape ({len(self)},), got {values.shape}")
        if not np.isfinite(values).all():
            raise ValueError(f"row must be finite, got {values.tolist()}")
        layout = self.tree.layout
        point = [
            values[part].argmax() if unordered else values[part.start]
            for part, unordered in zip(self._slices, layout.unordered, strict=True)
        ]
        return self.tree.candidate(layout.key(np.array(point, dtype=np.float64)))

    def encode(self, candidate: Any) -> torch.Tensor:
        """A float64 row that decodes to `candidate`, up to rounding in continuous ranges."""
        return self._row(self.tree.layout.point(self.tree.key(candidate)))

    def _row(self, point: np.ndarray) -> torch.Tensor:
        layout = self.tree.layout
        middle = layout.from_unit_cube(np.full(len(layout), 0.5))
        row = torch.zeros(len(self), dtype=torch.float64)
        for index, part in enumerate(self._slices):
            active = not np.isnan(point[index])
            if not layout.unordered[index]:
                row[part] = float(point[index] if active else middle[index])
            elif active:
                row[part.start + int(point[index])] = 1.0
        return row
