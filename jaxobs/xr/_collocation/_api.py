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
from jaxobs.io._datasets import (
    COLLOCATED,
    departures_dataset,
    describe,
    repeated,
    result_attributes,
)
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
from jaxobs.xr._collocation._archive import Archive, survey
from jaxobs.xr._collocation._sampling import first_field, is_sea, sample
from jaxobs.xr._collocation._stencil import Stencil, stencil
from jaxobs.xr._common import Report, Source, as_rows, expanded, load_observations

Model = str | os.PathLike[str] | xarray.Dataset | xarray.DataArray

# The observations' columns that would be taken for the model's or the system's.
_TAKEN = {*VALUES, "member", "pressure", "height"} - {"assigned_variance", "truth"}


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

    Args:
        observations: Tables, Argo profile files or gridded products. A path may be a
            pattern.
        model: netCDF files, Zarr stores or datasets, which are joined along time and
            read a field at a time. A static grid file may be among them. Dask arrays
            are read on Dask's current scheduler.
        var, model_var: The variable, and the model's name for it if that differs.
        member_dim: The dimension of members, if it has no usual name; or "none".
        member: For files of one member each: a pattern for the part of the path that
            names it, such as "run*", or one pattern for each member.
        in_time: Interpolate, or take the nearest time, or the period that holds it.
        temperature: The model's kind, if its attributes do not say.
        land: The model's value on land, if that is not missing.
        model_epoch: The date from which the model counts its time, if its files do not
            name one, as CROCO's may not.
        missing, columns, units, ignore, sheet, date_order, flag, accept: These settle
            a doubt about a file, as for `io.read_departures`.
        progress: Called with the number of model files read, and their total.

    Returns:
        The departures dataset, with a row and a `status` for every observation, and
        the model in the observations' units. Doubts are raised as warnings, and kept
        in the attribute `notes`.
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
    data, report = load_observations(observations, var, reading), Report()
    rows = as_rows(data)
    if temperature and family(data.name) == "salinity":
        raise ValueError("`temperature` is for temperatures, and this is a salinity.")
    report.note("reading", *data.notes)
    sources = expanded(model) or expanded(patterns)
    archive = survey(sources, model_var or var, member_dim, patterns, model_epoch)
    field = first_field(archive)
    sea = is_sea(field, land)
    places = stencil(rows, archive, np.asarray(sea.any(axis=0)), in_time == "nearest")
    _refuse_fills(field[sea], archive.label)
    members = sample(archive, places, land, progress or (lambda *_: None))

    layout = archive.pieces[0].layout
    report.note(
        "units", *_seawater.into_units(members, layout.attributes, data.attributes)
    )
    kind = temperature or _seawater.kind_of(layout.name, layout.attributes)
    observed, converted = _seawater.as_modelled(
        rows, (layout.name, layout.attributes), kind
    )
    status, background = places.status, members.mean(axis=0)
    status[(status == Status.USED) & np.isnan(background)] = Status.ON_LAND
    status[data.is_set_aside] = data.given_status[data.is_set_aside]
    status[(status == Status.USED) & np.isnan(observed)] = Status.MISSING
    if not (used := status == Status.USED).any():
        raise ValueError(
            f"{rows.attrs['source']}: no observation is left to compare with "
            f"{archive.label}: {describe_dropped(status)}."
        )
    report.note("model", *layout.notes, *places.notes)
    report.note("conversion", *converted)
    report.note("land", *_doubts_on_land(field, land, members, status))
    report.note("units", *_seawater.doubts_on_offset(observed[used], background[used]))

    values = {"observed": observed, "background": background}
    if archive.members:
        values["members"] = members
    added = _model_columns(archive, places, sea)
    dataset = _assembled(rows, values, status, added, bool(converted))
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
    if (far := far_from_the_rest(values, is_usual_fill(values))).any():
        raise ValueError(
            f"{source}: {values[far][0]:.8g} looks like a fill value. If it marks "
            "land, give it as `land`."
        )


def _doubts_on_land(
    field: NDArray, land: float | None, members: NDArray, status: NDArray
) -> list[str]:
    notes = []
    if land is None and (zeros := np.mean(field == 0)) > 0.01:
        notes.append(
            f"{zeros:.0%} of the model's first field is exactly 0. If that is land, "
            "give `land` as 0."
        )
    if partly := np.isfinite(members[:, status == Status.ON_LAND]).any(axis=0).sum():
        notes.append(
            f"Only some members have a value at {partly:,} observations, which count "
            "as on land."
        )
    return notes


def _model_columns(archive: Archive, places: Stencil, sea: NDArray) -> dict[str, tuple]:
    inside, node = np.isfinite(places.across.weights[0]), places.across.nodes[0]
    about = {"long_name": "nearest node of the flattened model grid; -1 outside"}
    columns = {"model_cell": ("obs", np.where(inside, node, -1), about)}
    depth, terrain = archive.grid.depth, archive.grid.terrain
    if terrain is not None:
        down = terrain.bracket(node, places.depth)
        rank, bottom = np.argsort(np.argsort(-terrain.s)), terrain.floor
    elif depth is not None and depth.size > 1:
        down, rank = places.down, np.argsort(np.argsort(depth))
        bottom = np.max(sea * depth[:, None], axis=0)
    else:
        return columns
    nearest = rank[np.where(down.share > 0.5, down.second, down.first)] + 1
    level = np.where(np.isnan(down.share), np.nan, nearest)
    about = {"long_name": "depth of the model's last sea level", "units": "m"}
    return columns | {
        "level": ("obs", level, {"long_name": "nearest model level, from 1 at top"}),
        "bottom_depth": ("obs", np.where(inside, bottom[node], np.nan), about),
    }


def _assembled(
    rows: xarray.Dataset, values: dict, status: NDArray, added: dict, converted: bool
) -> xarray.Dataset:
    units = rows["observed"].attrs.get("units")
    positions = {"lon": rows["longitude"].variable, "lat": rows["latitude"].variable}
    if converted and not np.array_equal(values["observed"], rows["observed"], True):
        about = describe("given", "observed value, before its conversion", units)
        added["unconverted"] = "obs", rows["observed"].values, about
    rest = rows.drop_vars(["observed", "longitude", "latitude"])
    clashes = {*_TAKEN, *added} & set(map(str, rest.variables))
    prefix = "input_"
    while any(prefix + name in rest.variables for name in clashes):
        prefix += "input_"
    rest = rest.rename({name: prefix + name for name in clashes}).assign(added)
    if "type" not in rest:
        rest["type"] = "obs", repeated(rows.attrs["variable"], status.size)
    return departures_dataset(values, status, positions, rest, units)
