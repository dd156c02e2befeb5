"""The files that commands leave in a search directory."""

import os
from pathlib import Path


def write_whole(file: Path, data: bytes) -> None:
    """A kill leaves the old file or the new one. A link in its place is replaced, not followed."""
    draft = file.with_name(f".{file.name}.{os.getpid()}")
    try:
        draft.unlink(missing_ok=True)
        with draft.open("xb") as stream:
            stream.write(data)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
