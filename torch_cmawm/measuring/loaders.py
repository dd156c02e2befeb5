"""A batch of a chosen size from a `DataLoader`, without a change to the loader or its data."""

from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from torch_cmawm.measuring.copying import copied, is_bulk_data, owns_a_resource, walk
from torch_cmawm.measuring.isolation import put_back


def batch_size_of(loader: object) -> int | None:
    """How many samples the loader says that it puts in a batch."""
    size = getattr(getattr(loader, "batch_sampler", None), "batch_size", None)
    return size if isinstance(size, int) else None


def collated(loader: object, size: int, *surroundings: object) -> Any:
    """The data set's first sample, `size` times, through the loader's own `collate_fn`.
    Both are copied first, without the `surroundings` that they may hold.

    Raises:
        TypeError: If the loader does not batch samples that can be read by index. A stream is
            never read, as it might not give the same sample again.
    """
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        raise TypeError(f"{loader!r} does not collate samples")
    if isinstance(loader.dataset, IterableDataset):
        raise TypeError(f"{loader!r} reads a stream")

    def is_shared(thing: object) -> bool:
        return is_bulk_data(thing) or any(thing is each for each in surroundings)

    parts = loader.dataset, loader.collate_fn
    dataset, collate = copied(parts, is_shared)
    with put_back(list(filter(owns_a_resource, walk(parts, is_shared))), is_shared):
        if fetch := getattr(dataset, "__getitems__", None):
            return copied(collate(fetch([0] * size)))
        return collate([copied(dataset[0]) for _ in range(size)])
