"""Lightning's entry points, which every `Trainer` in the environment calls as it is made.

Outside a trial's command they import nothing and do nothing.
"""

import os

VARIABLE = "TORCH_CMAWM_COMMAND"  # in a trial's command, the file that holds the trial


def _callbacks(package: str) -> list[object]:
    if not os.path.isfile(os.environ.get(VARIABLE, "")):
        return []
    from torch_cmawm.lightning.scripts import callbacks_for

    return callbacks_for(package)


def lightning_callbacks() -> list[object]:
    return _callbacks("lightning.pytorch")


def pytorch_lightning_callbacks() -> list[object]:
    return _callbacks("pytorch_lightning")
