"""The exceptions that pass between the rooms."""


class Misconfigured(RuntimeError):
    """A mistake that would fail every trial, so that a search which has no result yet stops."""


class SearchExhausted(Exception):
    """Every candidate of the space has been tried, is running, or is infeasible."""
