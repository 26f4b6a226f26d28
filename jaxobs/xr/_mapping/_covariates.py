"""The columns and the fields that a map's background is linear in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxobs.io._standard import find_variable, listed
from jaxobs.xr._common import Field, Observations, load_field, on_grid, split_reference
from jaxobs.xr._mapping._domain import Domain


class Covariate(NamedTuple):
    """A column of the observations, or else a field on the map's grid.

    Attributes:
        reference: The value from which it is counted. A column has this value all
            over the map.
    """

    name: str
    units: str | None
    reference: float
    field: NDArray | None


def load_covariate(
    given: Field, data: Observations, domain: Domain, *, centred: bool
) -> Covariate:
    """A field is `centred` on its mean at the data, where the background has a mean."""
    if isinstance(given, str) and not split_reference(given)[0].exists():
        try:
            name = find_variable(data.metadata, given, data.source)
        except ValueError:
            raise ValueError(
                f"The `covariate` {given!r} is neither a file nor a column of "
                f"{data.source}, which has {listed(map(str, data.metadata), 100)}."
            ) from None
        column = data.metadata[name]
        if column.dtype.kind not in "fiub":
            raise ValueError(
                f"{data.source}: the `covariate` {name!r} must hold numbers. For an "
                "error that the rows with one label share, give `offset_by`."
            )
        values, field, units = (
            column.values[domain.used].astype(float),
            None,
            column.attrs,
        )
    else:
        array = load_field(given, "covariate", ("analysis",))
        field = on_grid(array, domain.grid, tuple(data.positions))
        name, units = str(array.name), array.attrs
        values = domain.placed.apply(field)[domain.used]
    values = values[np.isfinite(values)]
    if not values.size or np.ptp(values) <= 1e-9 * np.abs(values).max():
        raise ValueError(
            f"The `covariate` {name!r} does not vary among the observations, so its "
            "effect cannot be told from the mean."
        )
    reference = float(values.mean()) if centred or field is None else 0.0
    return Covariate(name, units.get("units"), reference, field)
