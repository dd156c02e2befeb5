"""Lightning's entry points, which every `Trainer` in the environment calls as it is made.

Outside a trial's command they import nothing and do nothing.
"""

import os

from torch_cmawm import _COMMAND_VARIABLE


def _callbacks(package: str) -> list[object]:
    if os.path.isfile(os.environ.get(_COMMAND_VARIABLE, "")):
        from torch_cmawm.lightning.scripts import join_trainers

        join_trainers(package)
    return []  # Lightning would add them to the script's own list, which other Trainers may get


def lightning_callbacks() -> list[object]:
    return _callbacks("lightning.pytorch")


def pytorch_lightning_callbacks() -> list[object]:
    return _callbacks("pytorch_lightning")
