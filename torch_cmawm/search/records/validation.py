"""Whether two trials were validated on the same samples, as far as sums over their batches show."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

ValidationSums = Mapping[str, Sequence[float]]  # `Sums`, for each field of each loader's batches
_ROUNDING = 1e-6  # of float32 sums that are taken in another order

UNLIKE_SAMPLES = (
    "trials are validated on different data, so their scores cannot be compared fairly. Give a "
    "random split a generator with a fixed seed. If the batch size is searched, validate without "
    "drop_last or limit_val_batches"
)


class Sums(NamedTuple):
    plain: float
    ordered: float  # for labels it depends on their order; otherwise it is the plain sum
    absolute: float


def are_alike(first: ValidationSums, second: ValidationSums) -> bool:
    """A shuffled loader keeps every plain sum. Searched preprocessing changes the inputs, but it
    keeps the labels in their order."""
    pairs = [(Sums(*first[name]), Sums(*second[name])) for name in first.keys() & second.keys()]
    return all(abs(a.plain - b.plain) <= _ROUNDING * a.absolute for a, b in pairs) or any(
        abs(a.ordered - b.ordered) <= _ROUNDING * (a.absolute + abs(a.ordered)) for a, b in pairs
    )
