"""From observations and model runs to the departures dataset."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._choices import check_choice
from jaxobs._status import describe_dropped
from jaxobs.geometry import Status
from jaxobs.geometry._locate import Bracket
from jaxobs.io._datasets import (
    COLLOCATED,
    departures_dataset,
    describe,
    repeated,
    result_attributes,
)
from jaxobs.io._files import by_count, count_of
from jaxobs.io._standard import (
    VALUES,
    ColumnMap,
    DateOrder,
    ReadingOptions,
    family,
    far_from_the_rest,
    is_usual_fill,
)
from jaxobs.xr._collocation import _seawater
from jaxobs.xr._collocation._archive import Archive, survey_archive
from jaxobs.xr._collocation._sampling import first_field, is_sea, sample_model
from jaxobs.xr._collocation._stencil import Stencil, build_stencil
from jaxobs.xr._common import Report, Source, as_rows, expanded, load_observations

Model = str | os.PathLike[str] | xarray.Dataset | xarray.DataArray

# The observations' columns that would be taken for the model's or the system's.
_RESERVED_NAMES = {*VALUES, "member", "pressure", "height"} - {
    "assigned_variance",
    "truth",
}
_MODEL_COLUMNS = {
    "model_cell": {"long_name": "nearest node of the flattened model grid; -1 outside"},
    "level": {"long_name": "nearest model level, from 1 at top"},
    "bottom_depth": {"long_name": "depth of the model's last sea level", "units": "m"},
}


def collocate(
    observations: Source | xarray.DataArray | Sequence[Source],
    model: Model | Sequence[Model],
    var: str,
    *,
    model_var: str | None = None,
    member_dim: str | None = None,
    member: str | Sequence[str] = (),
    in_time: Literal["linear", "nearest"] = "linear",
    temperature: Literal["in-situ", "potential", "conservative"] | None = None,
    land: float | None = None,
    model_epoch: str | None = None,
    missing: Sequence[float | str] = (),
    columns: ColumnMap | None = None,
    units: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
    sheet: str | None = None,
    date_order: DateOrder | None = None,
    flag: str | None = None,
    accept: Collection[int | str] | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> xarray.Dataset:
    """Interpolate a run, or each member of an ensemble, to the observations.

    The result is the departures dataset, which `diagnose` and `prepare` take. The model
    is read one field at a time, so memory follows the observations and not the archive.

    Interpolation is bilinear across the grid, and linear in depth and in time. Corners
    on land are left out, and an observation whose nearest node is land is on land. A
    gap in the model's times is never bridged. The model is converted to the
    observations' units. Observed temperature and salinity are converted to the model's
    kind by TEOS-10.

    Args:
        observations: Tables, Argo profile files or gridded products, as paths, datasets
            or data frames. A path may be a pattern. They need longitudes and latitudes.
        model: netCDF files, Zarr stores or datasets, which together hold each member
            once at each time, on one grid. A static grid file may be among them. Dask
            arrays are read on Dask's current scheduler.
        var: The observed variable.
        model_var: The model's name for it. By default it is `var`, or a usual synonym.
        member_dim: The dimension of the members, or "none" for a single run. By default
            it is one with a usual name, such as `member` or `realization`.
        member: For files of one member each, a pattern for the part of the path that
            names the member, such as "run*". It may also be one pattern for each
            member.
        in_time: "linear" interpolates between the model's times. "nearest" takes the
            nearest time, or the period that holds the observation.
        temperature: The model's kind of temperature: "in-situ", "potential" or
            "conservative". By default its name and attributes say.
        land: The model's value on land. It is needed only if land is neither missing
            nor masked.
        model_epoch: The date from which the model counts its time. It is needed only if
            its files do not name one, as CROCO's may not.
        missing: The numbers and words that mean missing in the observations, such as
            -999. NaN among them says that the values that look like fills are real.
        columns: The observations' column for each role whose name is not a customary
            one, as in `{"depth": "Tiefe"}`.
        units: A column's units, where the observations give none or the wrong ones, as
            in `{"depth": "ft"}`.
        ignore: Columns to keep as they are, though they look like part of a position, a
            time, a depth or a quality flag.
        sheet: The sheet to read from a workbook. It is needed only if several sheets
            hold a table.
        date_order: How to read dates such as 01/02/2024: "day-first", "month-first" or
            "year-first". By default, dates that can be read in two ways are refused.
        flag: The column of the variable's quality flags, or "none" to use no flags. By
            default the flags are found by their names and attributes.
        accept: The flags that count as good. By default they are those of the file's
            own scheme.
        progress: A function that is called with the number of model files read so far,
            and their total.

    Returns:
        The departures dataset, with a row and a `status` for every observation, in the
        input's order. `background` is the run, or the mean of `members`, which lie on
        (member, obs). `model_cell` is the nearest node. A model with several levels
        adds the nearest `level`, and `bottom_depth`. If the observed values were
        converted, `unconverted` has the originals. Doubts are raised as warnings, and
        kept in the attribute `notes`.

    Raises:
        ValueError: A file is unclear, the model's files do not fit together, or no
            observation lies within the model.

    Examples:
        This made-up ensemble has three members on a grid of four nodes. The first ship
        is in the middle of it, and the second has the status 3, outside.

        >>> import numpy as np, pandas, xarray
        >>> from jaxobs import xr
        >>> axes = {"member": [1, 2, 3], "lat": [40, 42], "lon": [4, 6]}
        >>> model = xarray.DataArray(np.arange(10.0, 22).reshape(3, 2, 2), axes)
        >>> ships = pandas.DataFrame({"lon": [5, 9], "lat": 41, "oxygen": 16.0})
        >>> departures = xr.collocate(ships, model, "oxygen")
        >>> departures.members.values[:, 0].round(2).tolist()
        [11.5, 15.5, 19.5]
        >>> departures.status.values.tolist()
        [0, 3]
    """
    check_choice("in_time", in_time, ("linear", "nearest"))
    if temperature is not None:
        check_choice("temperature", temperature, _seawater.TEMPERATURES)
    patterns = [member] if isinstance(member, str) else list(member)
    if patterns and member_dim not in (None, "none"):
        raise ValueError("Give `member_dim` or `member`, not both.")
    reading = ReadingOptions(
        missing, columns, units, ignore, sheet, date_order, flag, accept
    )
    data = load_observations(observations, var, reading)
    report = Report()
    rows = as_rows(data)
    if temperature and family(data.name) == "salinity":
        raise ValueError("`temperature` is for temperatures, and this is a salinity.")
    report.note("reading", *data.notes)
    sources = expanded(model) or expanded(patterns)
    archive = survey_archive(
        sources, model_var or var, member_dim, patterns, model_epoch
    )
    field = first_field(archive)
    sea = is_sea(field, land)
    places = build_stencil(
        rows, archive, np.asarray(sea.any(axis=0)), in_time == "nearest"
    )
    _refuse_fills(field[sea], archive.label)
    members = sample_model(archive, places, land, progress or (lambda *_: None))

    layout = archive.pieces[0].layout
    unit_notes = _seawater.convert_to_observed_units(
        members, layout.attributes, data.attributes
    )
    report.note("units", *unit_notes)
    kind = temperature or _seawater.temperature_kind(layout.name, layout.attributes)
    observed, conversion_notes = _seawater.as_modelled(
        rows, layout.name, layout.attributes, kind
    )
    background = members.mean(axis=0)
    status = places.status
    status[(status == Status.USED) & np.isnan(background)] = Status.ON_LAND
    status[data.is_set_aside] = data.given_status[data.is_set_aside]
    status[(status == Status.USED) & np.isnan(observed)] = Status.MISSING
    if not (used := status == Status.USED).any():
        raise ValueError(
            f"{rows.attrs['source']}: no observation is left to compare with "
            f"{archive.label}: {describe_dropped(status)}."
        )
    report.note("model", *layout.notes, *places.notes)
    report.note("conversion", *conversion_notes)
    report.note("land", *_doubts_on_land(field, land, members, status))
    report.note("units", *_seawater.doubts_on_offset(observed[used], background[used]))

    values = {"observed": observed, "background": background}
    if archive.members:
        values["members"] = members
    model_columns = _model_columns(archive, places, sea)
    dataset = _assemble_departures(
        rows, values, status, model_columns, bool(conversion_notes)
    )
    dataset.attrs = result_attributes("Observations and model values at them") | {
        "system": COLLOCATED,
        "variable": rows.attrs["variable"],
        "observations": rows.attrs["source"],
        "model": archive.label,
        "model_variable": layout.name,
        "in_time": in_time,
        "notes": report.finish(),
    }
    if archive.members:
        dataset = dataset.assign_coords(member=np.array(archive.members, object))
        dataset.attrs["ensemble_size"] = len(archive.members)
    dataset.encoding["reading"] = data.reading
    return dataset


def _refuse_fills(values: NDArray, source: str) -> None:
    """Refuse a model whose sea has a customary fill, far from its other values."""
    if (far := far_from_the_rest(values, is_usual_fill(values))).any():
        raise ValueError(
            f"{source}: {values[far][0]:.8g} looks like a fill value. If it marks "
            "land, give it as `land`."
        )


def _doubts_on_land(
    field: NDArray, land: float | None, members: NDArray, status: NDArray
) -> list[str]:
    """Return notes if land may be unmarked, or if the members disagree on it."""
    notes = []
    if land is None and (zero_share := np.mean(field == 0)) > 0.01:
        notes.append(
            f"{zero_share:.0%} of the model's first field is exactly 0. If that is "
            "land, give `land` as 0."
        )
    has_some_values = np.isfinite(members[:, status == Status.ON_LAND]).any(axis=0)
    if partly_count := np.count_nonzero(has_some_values):
        notes.append(
            "Only some members have a value at "
            f"{count_of(partly_count, 'observation')}, which "
            f"{by_count(partly_count, 'counts', 'count')} as on land."
        )
    return notes


def _model_columns(archive: Archive, places: Stencil, sea: NDArray) -> dict[str, tuple]:
    """Return the columns that say where each observation lies in the model's grid."""
    is_inside = np.isfinite(places.across.weights[0])
    node = places.across.nodes[0]
    columns = {"model_cell": np.where(is_inside, node, -1)}
    depth, terrain = archive.grid.depth, archive.grid.terrain
    if terrain is not None:
        down = terrain.bracket(node, places.depth)
        columns["level"] = _nearest_level(down, -terrain.s)
        columns["bottom_depth"] = np.where(is_inside, terrain.floor[node], np.nan)
    elif depth is not None and depth.size > 1:
        last_sea_level = np.max(sea * depth[:, None], axis=0)
        columns["level"] = _nearest_level(places.down, depth)
        columns["bottom_depth"] = np.where(is_inside, last_sea_level[node], np.nan)
    return {name: ("obs", x, _MODEL_COLUMNS[name]) for name, x in columns.items()}


def _nearest_level(down: Bracket, downwards: NDArray) -> NDArray:
    """Return the nearer level of each bracket, counted from 1 at the top.

    `downwards` has a value for each of the model's levels that grows with its depth.
    """
    rank = np.argsort(np.argsort(downwards))
    nearest = np.where(down.share > 0.5, down.second, down.first)
    return np.where(np.isnan(down.share), np.nan, rank[nearest] + 1)


def _assemble_departures(
    rows: xarray.Dataset,
    values: dict,
    status: NDArray,
    model_columns: dict,
    is_converted: bool,
) -> xarray.Dataset:
    """Return the departures dataset, with the observations' other columns kept.

    A column whose name is needed for the model's gets `input_` before it.
    """
    units = rows["observed"].attrs.get("units")
    positions = {"lon": rows["longitude"].variable, "lat": rows["latitude"].variable}
    is_unchanged = np.array_equal(values["observed"], rows["observed"], equal_nan=True)
    if is_converted and not is_unchanged:
        attributes = describe("given", "observed value, before its conversion", units)
        model_columns["unconverted"] = "obs", rows["observed"].values, attributes
    others = rows.drop_vars(["observed", "longitude", "latitude"])
    clashes = {*_RESERVED_NAMES, *model_columns} & set(map(str, others.variables))
    prefix = "input_"
    while any(prefix + name in others.variables for name in clashes):
        prefix += "input_"
    others = others.rename({name: prefix + name for name in clashes}).assign(
        model_columns
    )
    if "type" not in others:
        others["type"] = "obs", repeated(rows.attrs["variable"], status.size)
    return departures_dataset(values, status, positions, others, units)
