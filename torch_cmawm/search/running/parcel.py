"""Gets objects, a script's own classes among them, to other processes."""

from functools import cached_property
from multiprocessing.reduction import ForkingPickler
from types import FunctionType
from typing import Any

import cloudpickle


class Parcel:
    """An object on its way to an executor that may or may not be in another process.

    It is pickled only if it must be, once, and with cloudpickle, so that lambdas and a
    notebook's classes travel. It stays bytes until it is opened, so a scheduler imports nothing.
    """

    def __init__(self, content: Any) -> None:
        self.content = content

    @cached_property
    def content(self) -> Any:
        return cloudpickle.loads(self.data)

    @cached_property
    def data(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self.content))
        except Exception as error:
            raise TypeError(
                "objective and params must be picklable to reach a worker process, which "
                f"workers, executor and trial_timeout all call for: {error}"
            ) from error

    def sealed(self) -> "Parcel":
        """Pickles it now, so that what cannot travel is refused now."""
        self.data  # noqa: B018
        return self

    def __getstate__(self) -> dict[str, bytes]:
        return {"data": self.data}


def pass_on_the_scripts_classes() -> None:
    """A worker got the script's classes by value, and has no script from which a spawned child,
    such as a `DataLoader`'s worker, could import them. So it must send them by value too."""

    def reducer_override(self: object, thing: Any) -> Any:
        if isinstance(thing, type | FunctionType) and thing.__module__ == "__main__":
            return cloudpickle.loads, (cloudpickle.dumps(thing),)
        return NotImplemented

    ForkingPickler.reducer_override = reducer_override  # type: ignore[method-assign]
