"""What several workflows share. Workflows import this, and never each other."""

from jaxobs.xr._common._chunks import in_batches, reduced
from jaxobs.xr._common._fields import (
    MASK_NAMES,
    Field,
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
from jaxobs.xr._common._padding import by_row, by_set, padded, round_size, unpadded
from jaxobs.xr._common._report import Report, name_groups
from jaxobs.xr._common._series import fu_of_series

__all__ = [
    "MASK_NAMES",
    "USUAL_KEYS",
    "Field",
    "Observations",
    "Report",
    "Source",
    "as_rows",
    "by_row",
    "by_set",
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
    "unpadded",
]
