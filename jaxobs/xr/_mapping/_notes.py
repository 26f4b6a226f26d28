"""Reasons to doubt a map, each with its remedy."""

import numpy as np
import pandas
import xarray

from jaxobs.estimate import Flag
from jaxobs.estimate._diva import DivaFit
from jaxobs.io._standard import is_vertical
from jaxobs.xr._common import Observations


def notes_on_data(data: Observations) -> list[str]:
    levels = [
        name
        for name, column in data.metadata.variables.items()
        if is_vertical(name, column.attrs)
        and pandas.Series(column.values).nunique() > 1
    ]
    notes = [
        f"`{name}` varies, and all its levels are mapped as one. Give `levels`."
        for name in levels[:1]
    ]
    rows = pandas.DataFrame({**data.positions, "value": data.values}).dropna()
    # A few coincide by chance, where a station is revisited and values are rounded.
    if (repeats := rows.duplicated().sum()) > 0.05 * len(rows):
        notes.append(
            f"{repeats} observations repeat another's position and value. If they are "
            "copies, drop them: they make the noise and the errors too small."
        )
    return notes


def notes_on_overshoot(root: xarray.Dataset, data: Observations) -> list[str]:
    """A slope that two close data force on a logarithm carries on far beyond them."""
    low, high = np.nanmin(data.values), np.nanmax(data.values)
    if (largest := float(root["analysis"].max())) < 3 * high:
        return []
    return [
        f"The map reaches {largest:.3g}, far beyond the data, which run from {low:.3g} "
        f"to {high:.3g}. Close data disagree by more than the noise allows: give a "
        "larger `noise`, or a shorter `length`."
    ]


def notes_on_fit(found: DivaFit) -> list[str]:
    flags = {
        name: Flag(int(np.bitwise_or.reduce(getattr(found, name).flags, axis=None)))
        for name in ("length", "variance", "noise")
    }
    notes = []
    if any(Flag.NOT_CONVERGED in each for each in flags.values()):
        notes.append("The fit did not converge. Hold a parameter fixed.")
    notes += [
        f"`{name}` is not identifiable: the data leave it open by more than a factor "
        "of 10, and the error field depends on it. Give it a value."
        for name, each in flags.items()
        if Flag.NOT_IDENTIFIABLE in each and Flag.AT_LIMIT not in each
    ]
    if Flag.AT_LIMIT in flags["length"]:
        notes.append(
            "`length` is not identifiable: it ran to the limit that the grid allows. "
            "Give it a value, or take an offset or a trend out with the background."
        )
    if Flag.BELOW_RESOLUTION in flags["length"]:
        units = "km" if found.B.grid.frame.spherical else "the units of the axes"
        notes.append(
            "`length` is below the grid's resolution, at under two cells. Use a finer "
            f"grid; or, if you gave it, check that it is in {units}."
        )
    return notes


def notes_on_residuals(obs: xarray.Dataset) -> list[str]:
    withheld = "withheld_score" in obs
    scores = obs["withheld_score" if withheld else "outlier_score"].dropna("obs").values
    if not scores.size:
        return []
    spread = np.sqrt(np.mean(scores**2))
    tolerance = max(1.5, np.exp(3 / np.sqrt(scores.size)))
    # A background fitted to a handful of data leaves them next to no residual.
    if spread < tolerance and (spread > 1 / tolerance or scores.size < 10):
        return []
    return [
        f"{'Withheld' if withheld else 'Leave-one-out'} residuals are {spread:.2g} "
        "times the size that the parameters imply, so the errors are too "
        f"{'small' if spread > 1 else 'large'}. Give `variance` and `noise` in the "
        "data's units squared, or have them fitted."
    ]
