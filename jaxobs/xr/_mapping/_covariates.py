"""The covariates of a map: the columns and fields that its background is linear in."""

from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs.io._standard import find_variable, listed
from jaxobs.xr._common import Field, Observations, load_field, on_grid, split_reference
from jaxobs.xr._mapping._domain import Domain


class Covariate(NamedTuple):
    """A column of the observations, or else a field on the map's grid.

    Attributes:
        name: The name of the column or the field.
        reference: The value from which it is counted. A column has this value all
            over the map.
        field: Its values on the grid, or None for a column.
    """

    name: str
    reference: float
    field: NDArray | None


def load_covariate(
    choice: Field, data: Observations, domain: Domain, *, centre_field: bool
) -> Covariate:
    """Return the covariate that the user chose, as a column's name or as a field.

    A column is counted from its mean over the rows. So is a field if `centre_field`,
    which suits a background that has a mean. Otherwise it is counted from 0.
    """
    if isinstance(choice, str) and not split_reference(choice)[0].exists():
        column = _find_column(choice, data)
        name = str(column.name)
        field = None
        values = column.values[domain.is_used].astype(float)
    else:
        array = load_field(choice, "covariate", ("analysis",))
        name = str(array.name)
        field = on_grid(array, domain.grid, tuple(data.positions))
        values = domain.placement.interpolate(field)[domain.is_used]
    values = values[np.isfinite(values)]
    if not values.size or np.ptp(values) <= 1e-9 * np.abs(values).max():
        raise ValueError(
            f"The `covariate` {name!r} does not vary among the observations, so its "
            "effect cannot be told from the mean."
        )
    reference = float(values.mean()) if centre_field or field is None else 0.0
    return Covariate(name, reference, field)


def _find_column(choice: str, data: Observations) -> xarray.DataArray:
    """Return the column of numbers that the user named as a covariate."""
    try:
        name = find_variable(data.metadata, choice, data.source)
    except ValueError:
        raise ValueError(
            f"The `covariate` {choice!r} is neither a file nor a column of "
            f"{data.source}, which has {listed(map(str, data.metadata), 100)}."
        ) from None
    column = data.metadata[name]
    if column.dtype.kind not in "fiub":
        raise ValueError(
            f"{data.source}: the `covariate` {name!r} must hold numbers. For an "
            "error that the rows with one label share, give `offset_by`."
        )
    return column
