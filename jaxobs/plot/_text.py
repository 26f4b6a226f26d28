"""Words in a figure: a user's, and degrees."""

from typing import Any

import numpy as np
import xarray

_LONGEST = 120


def plain(words: Any) -> str:
    """Kept from Matplotlib's mathematics parser, free of control codes, and short."""
    shown = "".join(c if c.isprintable() else " " for c in str(words))
    shown = shown if len(shown) <= _LONGEST else shown[: _LONGEST - 3] + "..."
    return shown.replace("$", r"\$")


def degrees(sides: str) -> Any:
    """Labels for an axis whose two `sides` are "WE" or "SN"."""

    def label(value: float, _: Any) -> str:
        value = round((value + 180) % 360 - 180, 6)
        return f"{abs(value):g}°" + (sides[int(value > 0)] if value % 180 else "")

    return label


def key_label(key: xarray.DataArray) -> str:
    """Name one value of a key, as in "season DJF", "100 m" or "2016-01-15"."""
    if key.dtype.kind == "M":
        return str(np.datetime_as_string(key.values, "auto")).replace("T", " ")
    return (
        f"{key.item():g} m"
        if key.name == "depth"
        else plain(f"{key.name} {key.values}")
    )
