"""The search-space language: nested Python values to and from mixed-integer vectors."""

from torch_cmawm.space.compiled import Space
from torch_cmawm.space.specs import Choice, Float, Int, Ordinal, Repeat, Switch

__all__ = ["Choice", "Float", "Int", "Ordinal", "Repeat", "Space", "Switch"]
