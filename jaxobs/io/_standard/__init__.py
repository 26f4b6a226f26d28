"""What a file's raw columns mean: names, units, positions, depths, times and flags.

`standardise` is the one entry point. It wraps the raw columns in a `Table`, and reads
each part from that in turn. A *role* is what a column stands for, such as `lon`,
`depth` or `observed`. A standard column's *origins* are the file's columns that it was
read from.
"""

from jaxobs.io._standard._axes import (
    AXIS_ATTRIBUTES,
    SWAPPED,
    describe_no_positions,
    find_positions,
    find_time,
    is_vertical,
    named_coordinates,
)
from jaxobs.io._standard._calendars import (
    cf_times,
    counts_time,
    holds_times,
    read_times,
)
from jaxobs.io._standard._dates import (
    SEASONS,
    parse_time,
    parse_times,
    times_after,
    with_iso_dates,
)
from jaxobs.io._standard._departure_columns import (
    departure_columns,
    heading_test,
    holds_departures,
    is_heading,
)
from jaxobs.io._standard._fills import far_from_the_rest, is_usual_fill
from jaxobs.io._standard._flag_columns import is_flag
from jaxobs.io._standard._flag_schemes import as_codes, declared_scheme
from jaxobs.io._standard._names import (
    SYNONYMS,
    family,
    find_quantity,
    find_variable,
    listed,
    on_near_twins,
    plain,
)
from jaxobs.io._standard._options import ColumnMap, DateOrder, ReadingOptions
from jaxobs.io._standard._pressure import depth_from_pressure
from jaxobs.io._standard._quality import describe_counts, has_our_statuses
from jaxobs.io._standard._roles import VALUES, VERTICALS, named_role
from jaxobs.io._standard._standardise import Standardised, standard_places, standardise
from jaxobs.io._standard._summary import (
    describe_range,
    describe_reading,
    describe_rows,
    summarise,
)
from jaxobs.io._standard._table import source_of
from jaxobs.io._standard._units import (
    are_units,
    cf_spelling,
    metres,
    parsed_units,
    size_in,
    unit_in_decibars,
)
from jaxobs.io._standard._values import likely_variables, observed_column

__all__ = [
    "AXIS_ATTRIBUTES",
    "SEASONS",
    "SWAPPED",
    "SYNONYMS",
    "VALUES",
    "VERTICALS",
    "ColumnMap",
    "DateOrder",
    "ReadingOptions",
    "Standardised",
    "are_units",
    "as_codes",
    "cf_spelling",
    "cf_times",
    "counts_time",
    "declared_scheme",
    "departure_columns",
    "depth_from_pressure",
    "describe_counts",
    "describe_no_positions",
    "describe_range",
    "describe_reading",
    "describe_rows",
    "family",
    "far_from_the_rest",
    "find_positions",
    "find_quantity",
    "find_time",
    "find_variable",
    "has_our_statuses",
    "heading_test",
    "holds_departures",
    "holds_times",
    "is_flag",
    "is_heading",
    "is_usual_fill",
    "is_vertical",
    "likely_variables",
    "listed",
    "metres",
    "named_coordinates",
    "named_role",
    "observed_column",
    "on_near_twins",
    "parse_time",
    "parse_times",
    "parsed_units",
    "plain",
    "read_times",
    "size_in",
    "source_of",
    "standard_places",
    "standardise",
    "summarise",
    "times_after",
    "unit_in_decibars",
    "with_iso_dates",
]
