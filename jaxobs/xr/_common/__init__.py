"""What several workflows share. Workflows import this, and never each other."""

from jaxobs.xr._common._chunks import in_batches, reduced
from jaxobs.xr._common._fields import (
    DEPTH_NAMES,
    HAS_HALO,
    MASK_NAMES,
    Field,
    axis_names,
    in_one_piece,
    load_field,
    make_grid,
    on_grid,
    sea_of,
    split_reference,
)
from jaxobs.xr._common._groups import (
    USUAL_KEYS,
    check_present,
    columns_of,
    describe_nothing,
    in_order,
    in_seconds,
    key_source,
    keys_of,
    numbered,
    sources_of,
    times_of,
)
from jaxobs.xr._common._observations import (
    Observations,
    Source,
    as_rows,
    expanded,
    load_observations,
    load_places,
)
from jaxobs.xr._common._padding import by_row, padded, round_size
from jaxobs.xr._common._report import Report, name_groups
from jaxobs.xr._common._series import fu_of_series

__all__ = [
    "DEPTH_NAMES",
    "HAS_HALO",
    "MASK_NAMES",
    "USUAL_KEYS",
    "Field",
    "Observations",
    "Report",
    "Source",
    "as_rows",
    "axis_names",
    "by_row",
    "check_present",
    "columns_of",
    "describe_nothing",
    "expanded",
    "fu_of_series",
    "in_batches",
    "in_one_piece",
    "in_order",
    "in_seconds",
    "key_source",
    "keys_of",
    "load_field",
    "load_observations",
    "load_places",
    "make_grid",
    "name_groups",
    "numbered",
    "on_grid",
    "padded",
    "reduced",
    "round_size",
    "sea_of",
    "sources_of",
    "split_reference",
    "times_of",
]
