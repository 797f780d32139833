"""A CAN data frame, and the databases that describe such frames."""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

from cantools.database.can import Database


class Frame(NamedTuple):
    """A data frame with a 29-bit identifier: the only kind that controller and modules use."""

    id: int
    data: bytes

    def __str__(self) -> str:
        return f"{self.id:08X}#{self.data.hex().upper()}"


@cache
def load_dbc(name: str) -> Database:
    """Load one of the files in dbc/."""
    database = Database()
    database.add_dbc_string(files("advantics_dbc").joinpath(name).read_text(encoding="utf-8"))
    return database
