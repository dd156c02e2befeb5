"""Reads a search directory of any format, while its search runs too, and changes nothing."""

from pathlib import Path

from torch_cmawm.search.storing import database, formats
from torch_cmawm.search.storing.weights import WeightFiles


def read_contents(directory: Path) -> formats.Contents:
    with database.snapshot(directory) as connection:
        rows = formats.Rows.fetch(connection, directory)
    with database.explained(directory):
        return rows.parse()


def read_weights(directory: Path, number: int) -> bytes | None:
    with database.snapshot(directory) as connection:
        if formats.version(connection, directory) == 1:
            return formats.weights_in_format_1(connection, number)
    return WeightFiles(directory).get(number)
