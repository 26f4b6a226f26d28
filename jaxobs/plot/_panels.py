"""Choosing what a figure's panels show."""

from collections.abc import Mapping
from typing import Any

import xarray


def selected(fields: xarray.Dataset, select: Mapping[str, Any] | None) -> Any:
    try:
        return fields.sel(select or {})
    except (KeyError, ValueError):
        keys = (k for k in fields.indexes if k not in ("lon", "lat", "x", "y"))
        known = "; ".join(f"{k} {fields[k].values.tolist()}" for k in keys)
        raise ValueError(
            f"Cannot select {select}. There is {known or 'no key'}."
        ) from None
