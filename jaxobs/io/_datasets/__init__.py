"""The layouts of jaxobs' own datasets: departures, diagnoses and maps."""

from jaxobs.io._datasets._assimilated import (
    METADATA,
    as_departures,
    standard_departures,
)
from jaxobs.io._datasets._cf import with_long_names
from jaxobs.io._datasets._departures import (
    COLLOCATED,
    POSITION_NAMES,
    STATUS_ATTRIBUTES,
    departures_dataset,
    describe,
)
from jaxobs.io._datasets._diagnosis import (
    BASES,
    ESTIMATORS,
    FREE_RUN_ONLY,
    as_key,
    describe_bases,
    key_at,
    key_names,
    keys_in,
    label,
)
from jaxobs.io._datasets._group_keys import (
    CALENDAR_KEYS,
    VERTICAL_KEYS,
    GroupKeys,
    bin_edges,
    duration,
)
from jaxobs.io._datasets._labels import (
    Columns,
    group_numbers,
    repeated,
    reports_by_place,
    stack_blocks,
)
from jaxobs.io._datasets._maps import AXES, Diagnosis, as_maps, diagnosis_in, groups_of
from jaxobs.io._datasets._results import (
    FORMAT_VERSION,
    check_format,
    result_attributes,
    write,
)

__all__ = [
    "AXES",
    "BASES",
    "CALENDAR_KEYS",
    "COLLOCATED",
    "ESTIMATORS",
    "FORMAT_VERSION",
    "FREE_RUN_ONLY",
    "METADATA",
    "POSITION_NAMES",
    "STATUS_ATTRIBUTES",
    "VERTICAL_KEYS",
    "Columns",
    "Diagnosis",
    "GroupKeys",
    "as_departures",
    "as_key",
    "as_maps",
    "bin_edges",
    "check_format",
    "departures_dataset",
    "describe",
    "describe_bases",
    "diagnosis_in",
    "duration",
    "group_numbers",
    "groups_of",
    "key_at",
    "key_names",
    "keys_in",
    "label",
    "repeated",
    "reports_by_place",
    "result_attributes",
    "stack_blocks",
    "standard_departures",
    "with_long_names",
    "write",
]
