"""From observations and model runs to the departures dataset."""

import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal

import numpy as np
import xarray
from numpy.typing import NDArray

from jaxobs._checks import check_choice
from jaxobs._status import describe_dropped
from jaxobs.geometry import Status
from jaxobs.io._datasets._departures import COLLOCATED, departures_dataset, describe
from jaxobs.io._files._netcdf import result_attributes
from jaxobs.io._formats._rows import VALUES, repeated
from jaxobs.io._standard._dates import DateOrder
from jaxobs.io._standard._quality import rejected_by_flag
from jaxobs.io._tables._cells import far_from_the_rest, is_usual_fill
from jaxobs.xr._collocation import _seawater
from jaxobs.xr._collocation._archive import Archive, survey
from jaxobs.xr._collocation._observed import read_rows
from jaxobs.xr._collocation._sampling import first_field, is_sea, sample
from jaxobs.xr._collocation._stencil import Stencil, stencil
from jaxobs.xr._common._sources import Reading, Source, expanded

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
    flag: str | None = None,
    accept: Collection[int] | None = None,
    missing: Sequence[float] = (),
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    date_order: DateOrder | None = None,
    progress: Callable[[int, int | None], None] | None = None,
) -> xarray.Dataset:
    """Interpolate a run, or each member of an ensemble, to the observations.

    Args:
        observations: Tables, Argo profile files or gridded products. A path may be a
            pattern.
        model: Files or datasets, which are joined along time and read a field at a
            time. Dask arrays are read on Dask's current scheduler.
        var, model_var: The variable, and the model's name for it if that differs.
        member_dim: The dimension of members, if it has no usual name; or "none".
        member: For files of one member each: a pattern for the part of the path that
            names it, such as "run*", or one pattern for each member.
        in_time: Interpolate, or take the nearest time, or the period that holds it.
        temperature: The model's kind, if its attributes do not say.
        land: The model's value on land, if that is not missing.
        flag, accept: A column of quality flags, and its good values: by default 1 and
            2. Argo's and ODV's flags need no naming.
        missing: The observations' undeclared fill values.
        columns: The observations' names for `lon`, `lat`, `x`, `y`, `depth`,
            `pressure`, `time` or `date`, where they are not the usual ones.
        sheet, date_order: See `io.read_observations`.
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
    rows = read_rows(observations, var, Reading(missing, columns, sheet, date_order))
    if temperature and _seawater.family(rows.attrs["variable"]) == "salinity":
        raise ValueError("`temperature` is for temperatures, and this is a salinity.")
    rejected, notes = rejected_by_flag(
        rows, rows.attrs["variable"], rows.attrs["source"], flag, accept
    )
    notes += rows.attrs.get("notes", "").splitlines()
    sources = expanded(model) or expanded(patterns)
    archive = survey(sources, model_var or var, member_dim, patterns)
    found = stencil(rows, archive, in_time == "nearest")
    field = first_field(archive)
    _refuse_fills(field[is_sea(field, land)], archive.label)
    members = sample(archive, found, land, progress or (lambda *_: None))

    layout = archive.pieces[0].layout
    notes += _seawater.into_units(members, layout.attributes, rows["observed"].attrs)
    kind = temperature or _seawater.kind_of(layout.name, layout.attributes)
    observed, converted = _seawater.as_modelled(
        rows, (layout.name, layout.attributes), kind
    )
    status, background = found.status, members.mean(axis=0)
    status[(status == Status.USED) & np.isnan(background)] = Status.ON_LAND
    status[rejected & np.isfinite(rows["observed"].values)] = Status.REJECTED
    status[(status == Status.USED) & np.isnan(observed)] = Status.MISSING
    if not (used := status == Status.USED).any():
        raise ValueError(
            f"{rows.attrs['source']}: no observation is left to compare with "
            f"{archive.label}: {describe_dropped(status)}."
        )
    notes += (
        layout.notes
        + found.notes
        + converted
        + _doubts_on_land(field, land, members, status)
    )
    notes += _seawater.doubts_on_offset(observed[used], background[used])

    values = {"observed": observed, "background": background}
    if archive.members:
        values["members"] = members
    added = _model_columns(archive, found, is_sea(field, land))
    dataset = _assembled(rows, values, status, added, bool(converted))
    dataset.attrs = result_attributes("Observations and model values at them") | {
        "system": COLLOCATED,
        "variable": rows.attrs["variable"],
        "observations": rows.attrs["source"],
        "model": archive.label,
        "model_variable": layout.name,
        "in_time": in_time,
        "notes": "\n".join(notes),
    }
    if archive.members:
        dataset = dataset.assign_coords(member=np.array(archive.members, object))
        dataset.attrs["ensemble_size"] = len(archive.members)
    for note in notes:
        warnings.warn(note, stacklevel=2)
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


def _model_columns(archive: Archive, found: Stencil, sea: NDArray) -> dict[str, tuple]:
    inside, node = np.isfinite(found.across.weights[0]), found.across.nodes[0]
    about = {"long_name": "nearest node of the flattened model grid; -1 outside"}
    columns = {"model_cell": ("obs", np.where(inside, node, -1), about)}
    depth = archive.grid.depth
    if depth is not None and depth.size > 1:
        nearest = np.where(found.down.share > 0.5, found.down.second, found.down.first)
        level = np.argsort(np.argsort(depth))[nearest] + 1 + 0 * found.down.share
        bottom = np.max(sea * depth[:, None], axis=0)
        about = {"long_name": "depth of the model's last sea level", "units": "m"}
        columns |= {
            "level": (
                "obs",
                level,
                {"long_name": "nearest model level, from 1 at top"},
            ),
            "bottom_depth": ("obs", np.where(inside, bottom[node], np.nan), about),
        }
    return columns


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
    rest = rest.rename({name: f"input_{name}" for name in clashes}).assign(added)
    if "type" not in rest:
        rest["type"] = "obs", repeated(rows.attrs["variable"], status.size)
    return departures_dataset(values, status, positions, rest, units)
