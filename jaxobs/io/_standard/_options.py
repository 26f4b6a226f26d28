"""What a user says about a file, where the file itself leaves a doubt."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from jaxobs._choices import check_choice
from jaxobs.io._files import by_count
from jaxobs.io._standard._names import listed
from jaxobs.io._standard._roles import ROLES

ColumnMap = Mapping[str, str | Sequence[str]]
DateOrder = Literal["day-first", "month-first", "year-first"]


@dataclass(frozen=True)
class ReadingOptions:
    """The options that every reader takes. `io.read_departures` describes them."""

    missing: Sequence[float | str] = ()
    columns: ColumnMap | None = None
    units: Mapping[str, str] | None = None
    ignore: Collection[str] = ()
    sheet: str | None = None
    date_order: DateOrder | None = None
    flag: str | None = None
    accept: Collection[int | str] | None = None
    analysis: Path | None = None

    def __post_init__(self) -> None:
        for name in ("missing", "ignore", "accept"):  # One value stands for a list.
            if isinstance(value := getattr(self, name), str | float | int):
                object.__setattr__(self, name, [value])
        if self.date_order is not None:
            check_choice("date_order", self.date_order, get_args(DateOrder))
        if unknown := [role for role in self.columns or () if role not in ROLES]:
            verb = by_count(len(unknown), "is", "are")
            raise ValueError(
                f"`columns` maps jaxobs' names to the file's, and {listed(unknown)} "
                f"{verb} not among {listed(ROLES, len(ROLES))}."
            )

    @property
    def missing_numbers(self) -> list[float]:
        """Return the numbers that mean missing. A NaN says that no others do."""
        numbers = []
        for value in self.missing:
            with suppress(ValueError):
                numbers.append(float(value))
        return numbers

    @property
    def missing_words(self) -> set[str]:
        """Return the text that means missing, in lower case."""
        return {x.strip().lower() for x in self.missing if isinstance(x, str)}

    @property
    def suspects_fills(self) -> bool:
        """Say whether a value that looks like an undeclared fill is to be refused."""
        return not np.isnan(self.missing_numbers).any()

    @property
    def reinterprets(self) -> bool:
        """Say whether any option would change how saved departures are read."""
        options = self.columns, self.missing, self.units, self.ignore, self.flag or ""
        return any(len(option or ()) for option in options)
