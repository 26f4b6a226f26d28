"""netCDF variables as plain columns: NaN for fills and text for characters."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pandas
from numpy.typing import NDArray

HUGE = 1e30  # Files exist whose fill is not the one they declare.

# NEMO spells it in the second way.
_FILL_ATTRIBUTES = ("_FillValue", "_Fillvalue", "missing_value")


def attribute_of(owner: Any, name: str, default: Any = None) -> Any:
    """Return an attribute of a netCDF group or variable, or else `default`."""
    return owner.getncattr(name) if name in owner.ncattrs() else default


def value_dimensions(variable: netCDF4.Variable) -> tuple[str, ...]:
    """Return a variable's dimensions, less the one that spells out its words."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


def read_variable(variable: netCDF4.Variable, huge: float = HUGE) -> NDArray:
    """Return a variable as text, or as unpacked numbers with NaN for its fills.

    Numbers keep their stored type where they can: integers become reals if any is a
    fill. A real that is as large as `huge` is a fill too.
    """
    values = np.asarray(variable[...])
    if values.dtype == "S1" and values.ndim and values.shape[-1]:
        values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind not in "fiu":
        return labels(values.ravel()).reshape(values.shape)
    if values.dtype.kind == "f":
        is_fill = ~(np.abs(values) < huge)
    else:  # The library's and JEDI's fills lie at the very bottom of the range.
        bottom = np.iinfo(values.dtype).min + 8
        is_fill = (values <= bottom) & (bottom < -(2**30))
    for key in _FILL_ATTRIBUTES:
        fills = np.ravel(attribute_of(variable, key, []))
        if fills.dtype.kind in "fiu":
            for fill in fills:
                is_fill |= values == fill
    if is_fill.any():
        values = np.where(is_fill, np.nan, values)
    if {"scale_factor", "add_offset"} & set(variable.ncattrs()):
        scale = np.float64(attribute_of(variable, "scale_factor", 1))
        values = values * scale + attribute_of(variable, "add_offset", 0)
    return values


def read_numbers(
    variable: netCDF4.Variable, shape: tuple[int, ...], name: Path, huge: float = HUGE
) -> NDArray:
    """Return a variable as float64, and refuse any but numbers of that `shape`."""
    label = f"{variable.group().path}/{variable.name}".lstrip("/")
    if variable.shape != shape:
        raise ValueError(
            f"{name}: {label!r} has the shape {variable.shape}, where the "
            f"observations have {shape}."
        )
    values = read_variable(variable, huge)
    if values.dtype.kind == "O":
        raise ValueError(f"{name}: {label!r} holds text, where numbers are expected.")
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64)


def required_variable(
    root: netCDF4.Dataset, label: str, name: Path
) -> netCDF4.Variable:
    """Return the variable called `label`, and refuse a file that lacks it."""
    if label not in root.variables:
        raise ValueError(f"{name}: the variable {label!r} is missing.")
    return root.variables[label]


def read_others_along(
    root: netCDF4.Dataset, dimension: str, taken: Collection[str], huge: float = HUGE
) -> dict[str, NDArray]:
    """Read the variables that lie along `dimension` alone, except those `taken`."""
    return {
        label: read_variable(variable, huge)
        for label, variable in root.variables.items()
        if label not in taken and value_dimensions(variable) == (dimension,)
    }


def labels(
    column: NDArray, names: Mapping[Any, str] | None = None, prefix: str = ""
) -> NDArray:
    """Return a column of codes or padded words as text, which is empty where missing.

    A code that is in `names` gets its name there. Any other is written out after
    `prefix`, with no decimals if it is whole.
    """

    def as_label(value: Any) -> str:
        if isinstance(value, bytes):
            value = value.split(b"\0")[0].decode(errors="replace")
        elif isinstance(value, float) and value.is_integer():
            value = int(value)
        return (names or {}).get(value) or prefix + str(value).strip()

    codes, distinct = pandas.factorize(column)
    # A missing value has the code -1, which picks the empty text at the end.
    return np.array([*map(as_label, distinct.tolist()), ""], object)[codes]
