"""The words in a figure: a user's own names, degrees, and the values of keys."""

from typing import Any

import numpy as np
import xarray

HATCHING_NOTE = "Hatched: data do not halve the error variance"
_MOST_CHARACTERS = 120


def plain(words: Any) -> str:
    """Return a user's words as short text that Matplotlib will draw as it stands.

    Control codes become spaces. Dollar signs are escaped, because Matplotlib would
    parse what lies between them as mathematics.
    """
    text = "".join(c if c.isprintable() else " " for c in str(words))
    if len(text) > _MOST_CHARACTERS:
        text = text[: _MOST_CHARACTERS - 3] + "..."
    return text.replace("$", r"\$")


def comma_separated(*parts: str) -> str:
    """Join the parts of a title with commas, and leave out those that are empty."""
    return ", ".join(part for part in parts if part)


def degree_label(angle: float, sides: str) -> str:
    """Write an angle as "30°W". `sides` is "WE" for longitude, "SN" for latitude."""
    angle = round((angle + 180) % 360 - 180, 6)
    if angle % 180 == 0:
        return f"{abs(angle):g}°"
    side = sides[1] if angle > 0 else sides[0]
    return f"{abs(angle):g}°{side}"


def key_label(key: xarray.DataArray) -> str:
    """Name one value of a key, as in "season DJF", "100 m" or "2016-01-15"."""
    if key.dtype.kind == "M":
        return str(np.datetime_as_string(key.values, "auto")).replace("T", " ")
    if key.name == "depth":
        return f"{key.item():g} m"
    return plain(f"{key.name} {key.values}")
