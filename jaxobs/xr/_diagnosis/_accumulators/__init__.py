"""The accumulators of a diagnosis. Each keeps the sums that some estimates need."""

from jaxobs.xr._diagnosis._accumulators._base import (
    Accumulator,
    Estimates,
    Groups,
    flag_where,
)
from jaxobs.xr._diagnosis._accumulators._channels import Instrument
from jaxobs.xr._diagnosis._accumulators._curves import Curves, Fits
from jaxobs.xr._diagnosis._accumulators._departures import BackgroundCheck, Departures
from jaxobs.xr._diagnosis._accumulators._ensemble import Ensemble, MemberMeans
from jaxobs.xr._diagnosis._accumulators._octaves import Octaves, OctaveTable
from jaxobs.xr._diagnosis._accumulators._pairs import MOST_BOXES, PairedRows
from jaxobs.xr._diagnosis._accumulators._products import Products
from jaxobs.xr._diagnosis._accumulators._series import Series
from jaxobs.xr._diagnosis._accumulators._triple import Triple

# They finish in this order, and each may read the estimates of those before it.
DEPARTURE_ACCUMULATORS = (
    Departures,
    BackgroundCheck,
    Octaves,
    PairedRows,
    Products,
    Ensemble,
    Series,
)

__all__ = [
    "DEPARTURE_ACCUMULATORS",
    "MOST_BOXES",
    "Accumulator",
    "Curves",
    "Estimates",
    "Fits",
    "Groups",
    "Instrument",
    "MemberMeans",
    "OctaveTable",
    "Triple",
    "flag_where",
]
