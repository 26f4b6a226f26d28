"""Reasons to doubt a map, each with its remedy."""

import numpy as np
import xarray

from jaxobs.estimate import DivaFit, Flag


def notes_on_fit(found: DivaFit) -> list[str]:
    flags = {
        name: Flag(int(np.bitwise_or.reduce(getattr(found, name).flags, axis=None)))
        for name in ("length", "variance", "noise")
    }
    notes = []
    if any(Flag.NOT_CONVERGED in each for each in flags.values()):
        notes.append(
            "The fit did not converge. Hold a parameter fixed, or take a trend out "
            "with another background."
        )
    notes += [
        f"`{name}` is not identifiable: the data leave it open by more than a factor "
        "of 10, and the error field depends on it. Give it a value."
        for name, each in flags.items()
        if Flag.NOT_IDENTIFIABLE in each
    ]
    if Flag.BELOW_RESOLUTION in flags["length"]:
        units = "km" if found.B.grid.frame.spherical else "the units of the axes"
        notes.append(
            "`length` is below the grid's resolution, at under two cells. Use a finer "
            f"grid; or, if you gave it, check that it is in {units}."
        )
    return notes


def notes_on_residuals(obs: xarray.Dataset) -> list[str]:
    scores = obs["outlier_score"].dropna("obs").values
    spread = np.sqrt(np.mean(scores**2))
    if abs(np.log(max(spread, 1e-9))) < max(np.log(1.5), 3 / np.sqrt(scores.size)):
        return []
    return [
        f"Leave-one-out residuals are {spread:.2g} times the size that the parameters "
        f"imply, so the errors are too {'small' if spread > 1 else 'large'}. Give "
        "`variance` and `noise` in the data's units squared, or have them fitted."
    ]
