"""The background: the field that the analysis corrects."""

import numpy as np
from numpy.typing import NDArray

from jaxobs.xr._common import Field, Observations, load_field, on_grid, split_reference
from jaxobs.xr._mapping._domain import Domain

FORMULAS = ("zero", "mean", "plane")
# The standard deviation of positions, as a share of the grid, that can set a slope.
_MIN_SPREAD = 0.04


def make_background(
    choice: Field, observations: Observations, domain: Domain
) -> tuple[NDArray, str, list[str]]:
    """The background on the grid, NaN on land; a few words on it; and any doubts."""
    if not (isinstance(choice, str) and choice in FORMULAS):
        if isinstance(choice, str) and not split_reference(choice)[0].exists():
            raise ValueError(
                f"`background` must be zero, mean, plane or a file, got {choice!r}."
            )
        field = load_field(choice, "background", (observations.name, "analysis"))
        if np.isin(field.fillna(0), (0, 1)).all() and "mask" in str(field.name).lower():
            raise ValueError(
                f"{field.encoding['source']}: {field.name!r} is a mask, "
                "not a background."
            )
        values = on_grid(field, domain.grid, tuple(observations.positions))
        return values, f"{field.name} of {field.encoding['source']}", []
    observed = observations.values[domain.used]
    values = 0.0 if choice == "zero" else observed.mean()
    notes = []
    if choice == "plane":
        tilt, notes = _slopes(observed - values, domain)
        values += tilt
    return np.where(domain.sea.values, values, np.nan), choice, notes


def _slopes(anomalies: NDArray, domain: Domain) -> tuple[NDArray, list[str]]:
    """The least-squares plane, level along a periodic axis or across narrow data."""
    grid = domain.grid
    ramps = np.array(
        [
            (ramp - ramp.min()) / np.ptp(ramp)
            for ramp, period in zip(
                np.meshgrid(*grid.axes), grid.frame.periods, strict=True
            )
            if period is None
        ]
    )
    design = np.column_stack(list(map(domain.placed.apply, ramps)))[domain.used]
    centre = design.mean(axis=0)
    scores, spread, directions = np.linalg.svd(design - centre, full_matrices=False)
    wide = spread / np.sqrt(len(design)) > _MIN_SPREAD
    slopes = (anomalies @ scores[:, wide] / spread[wide]) @ directions[wide]
    plane = np.tensordot(slopes, ramps, axes=1) - slopes @ centre
    if wide.sum() == len(ramps):
        return plane, []
    return plane, [
        "The observations cover too narrow a part of the grid to set the plane's slope "
        "across it. The background is level that way."
    ]
