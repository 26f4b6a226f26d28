"""The background: the field that the analysis corrects."""

import numpy as np
from numpy.typing import NDArray

from jaxobs.xr._domain import Domain
from jaxobs.xr._fields import Field, load_field, on_grid, split_reference
from jaxobs.xr._observations import Observations

FORMULAS = ("zero", "mean", "plane")


def make_background(
    choice: Field, observations: Observations, domain: Domain
) -> tuple[NDArray, str]:
    """The background on the grid, NaN on land, and a few words on what it is."""
    if not (isinstance(choice, str) and choice in FORMULAS):
        if isinstance(choice, str) and not split_reference(choice)[0].exists():
            raise ValueError(
                f"`background` must be zero, mean, plane or a file, got {choice!r}."
            )
        field = load_field(choice, "background", (observations.name, "analysis"))
        values = on_grid(field, domain.grid, tuple(observations.positions))
        return values, f"{field.name} of {field.encoding['source']}"
    observed = observations.values[domain.used]
    values = 0.0 if choice == "zero" else observed.mean()
    if choice == "plane":
        values += _slopes(observed - values, domain)
    return np.where(domain.sea.values, values, np.nan), choice


def _slopes(anomalies: NDArray, domain: Domain) -> NDArray:
    """The least-squares plane. It is level along a periodic axis, or where data are."""
    grid, ramps, columns = domain.grid, [], []
    for ramp, period in zip(np.meshgrid(*grid.axes), grid.frame.periods, strict=True):
        ramp = (ramp - ramp.min()) / np.ptp(ramp) * (period is None)
        at_data = np.asarray(domain.H.apply(ramp))[domain.used]
        varies = np.ptp(at_data) > 1e-9
        ramps.append(varies * (ramp - at_data.mean()))
        columns.append(varies * (at_data - at_data.mean()))
    slopes = np.linalg.lstsq(np.column_stack(columns), anomalies, rcond=1e-6)[0]
    return np.tensordot(slopes, ramps, axes=1)
