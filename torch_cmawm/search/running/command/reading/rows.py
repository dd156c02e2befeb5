"""What every source yields, and how names and numbers are spelt in all of them."""

import functools
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

# What a row may say about when it was written, and the spellings of each.
LABELS = {
    "epoch": ("epoch", "epochs", "ep"),
    "step": ("step", "global_step", "steps", "iter", "iteration", "it", "update", "round"),
    "fold": ("fold",),
}
_LABEL_OF = {name: label for label, names in LABELS.items() for name in names}
SEPARATOR = r"[-_/. ]"
NUMBER = (
    r"[-+−]?(?:[1-9]\d{0,2}(?:,\d{3})++(?:\.\d+)?(?!\d)|\d++(?:\.\d++)?|\.\d++)(?:\.?e[-+]?\d++)?"
    r"|[-+−]?(?:nan|inf(?:inity)?)\b"
)
_WRAPPED_NUMBER = re.compile(
    rf"(?:[\w.]+\()?[\['\" ]*({NUMBER})(?:[\]'\"% )]*|[.,] ?\D.*|\.\)?)", re.I
)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:e[-+]?\d+)?", re.I)


class Row(NamedTuple):
    """Metrics of one moment. Those that the search asks for are under the search's names."""

    metrics: dict[str, float]
    labels: dict[str, float]  # by the keys of `LABELS`
    origin: str = ""  # its file

    @property
    def step(self) -> float | None:
        """Epochs come first, since they mean the same whatever the batch size."""
        step = self.labels.get("epoch", self.labels.get("step"))
        return int(step) if step is not None and step.is_integer() else step

    def is_at(self, other: "Row") -> bool:
        shared = self.labels.keys() & other.labels.keys()
        return shared > shared & {"fold"} and all(self.labels[k] == other.labels[k] for k in shared)


class Source(Protocol):
    def read(self, is_last: bool) -> Iterator[Row]:
        """The rows since the last call. Until `is_last`, one that may be half written waits."""


@functools.lru_cache(4096)
def normal(name: str) -> str:
    """The same for `val_loss`, `Val Loss` and `val/loss`."""
    return re.sub(f"{SEPARATOR}+", "_", name.strip().lower()).strip("_")


def group_name(name: str) -> str:
    """How a pattern spells a metric, such as `hr_10` for `HR@10`."""
    return re.sub(r"\W", "_", normal(name))


def number(value: object) -> float | None:
    """Also of text such as `3e-1`, `98%`, `tensor(0.3)` or `0,3`."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        return float(value)
    except OverflowError:
        return None
    except ValueError:
        text = str(value).strip()
    if found := _WRAPPED_NUMBER.fullmatch(text):
        return float(found[1].replace(",", "").replace("−", "-"))
    return float(text.replace(",", ".")) if _DECIMAL_COMMA.fullmatch(text) else None


def labels_of(values: Mapping[str, float]) -> dict[str, float]:
    """`values` are by normal names."""
    names = sorted(values.keys() & _LABEL_OF.keys(), key=list(_LABEL_OF).index, reverse=True)
    return {_LABEL_OF[name]: values[name] for name in names if math.isfinite(values[name])}
