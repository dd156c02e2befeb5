"""The closed sets of strings in the public interface."""

from typing import Literal

Mode = Literal["min", "max"]
State = Literal["running", "complete", "pruned", "failed"]
Algorithm = Literal["auto", "one-plus-one", "population"]
Pruner = Literal["auto"]
Fits = Literal["mean", "best", "last"]
Covariance = Literal["full", "diagonal"]
Variant = Literal["default", "paper"]
