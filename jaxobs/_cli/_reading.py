"""The options of every command that reads tables."""

from typing import Annotated, Literal

from jaxobs._cli._panels import panel
from jaxobs._cli._running import assignments

_reading = panel("Reading")

Missing = Annotated[
    list[float] | None,
    _reading("A value that means missing. May be repeated.", metavar="VALUE"),
]
Column = Annotated[
    list[str] | None,
    _reading("A table's name for one of ours. May be repeated.", metavar="OURS=ITS"),
]
DateOrder = Annotated[
    Literal["day-first", "month-first", "year-first"] | None,
    _reading(
        "For dates such as 01/02/24: day-first, month-first or year-first.",
        metavar="ORDER",
    ),
]
Sheet = Annotated[
    str | None, _reading("A workbook's, if several hold tables.", metavar="NAME")
]
Flag = Annotated[
    str | None,
    _reading("Quality flags. Argo's and ODV's need no naming.", metavar="COLUMN"),
]
Accept = Annotated[
    list[int] | None,
    _reading("A good flag; by default 1 and 2. May be repeated.", metavar="FLAG"),
]


def column_names(words: list[str] | None) -> dict[str, str]:
    return {ours: ",".join(its) for ours, its in assignments("--column", words).items()}
