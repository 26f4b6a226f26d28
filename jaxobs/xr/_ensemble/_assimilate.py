"""One analysis of a gridded ensemble, for a model that is not written in JAX."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas
import xarray
from numpy.typing import NDArray
from scipy.spatial import KDTree

from jaxobs._status import describe_dropped
from jaxobs.ensemble import Localisation, enkf
from jaxobs.ensemble._localisation import rounded_up
from jaxobs.ensemble._reach import SUPPORT
from jaxobs.geometry import Status
from jaxobs.io._datasets import POSITION_NAMES, departures_dataset, result_attributes
from jaxobs.io._standard import AXIS_ATTRIBUTES, ReadingOptions, listed
from jaxobs.xr._common import (
    Observations,
    Report,
    load_observations,
    padded,
    round_size,
)
from jaxobs.xr._ensemble._gridded import Gridded

_LOST = Status.MISSING, Status.ON_LAND, Status.OUTSIDE
_CHEAP = 1024  # Observations of one type, whose solve costs less than compiling it.
_GROSS = 10  # Standard deviations of a departure.
_STALE = ("status", "background", "spread", "analysis", "analysis_spread", "obs")


def assimilate(
    ensemble: xarray.Dataset | xarray.DataArray,
    observations: xarray.Dataset | pandas.DataFrame,
    key: jax.Array | None = None,
    *,
    half_width: Any,
    vertical_half_width: Any = np.inf,
    inflation: float = 1.0,
    relaxation: float | None = None,
    adaptive: bool = False,
    deterministic: bool = False,
    transform: bool = False,
    solve: str = "global",
    member_dim: str = "member",
) -> xarray.DataTree:
    """Update every variable that has members, by `ensemble.enkf`.

    Args:
        ensemble: Variables along the members, the horizontal axes and perhaps a depth.
            NaN is land. Depths whose `units` are a length are converted to metres.
        observations: A table of positions, `observed`, `assigned_variance`, perhaps
            `depth` and `withheld`, and `type`, which names the variable observed. With
            `members`, your own values along (member, obs), `type` may be anything.
        key, inflation, relaxation, adaptive, deterministic, transform: As for
            `ensemble.enkf`. The result's attribute `inflation` is the factor used.
        half_width, vertical_half_width, solve: As for `ensemble.Localisation`. A
            variable with no depth lies at the surface, and unless a mapping says
            otherwise its data reach every level.
        member_dim: The dimension of the members.

    Returns:
        The groups `ensemble`, laid out as it came, and `obs`, the departures dataset.
    """
    if isinstance(ensemble, xarray.DataArray):
        ensemble = ensemble.to_dataset(name=ensemble.name or "value")
    gridded = Gridded.of(ensemble, member_dim)
    table, given = _table(observations, gridded)
    positions = np.stack(list(table.positions.values()), axis=1)
    types, depth = _types_and_depths(table, gridded, interpolated=given is None)
    if not isinstance(vertical_half_width, Mapping):
        flat = [name for name in gridded.names if not gridded.is_layered(name)]
        vertical_half_width = {
            name: np.inf if name in flat else vertical_half_width for name in types
        }
    state = gridded.state()
    with jax.enable_x64(True):
        predicted, status = _predict(gridded, types, positions, depth, given)
        status = _status(table, np.c_[positions, depth], status)
        status = np.where(table.is_set_aside, table.given_status, status)
        rows, labels = _padded_by_type(types)

        def spaced(values: Any) -> NDArray:
            return np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])[
                rows
            ]

        used = status == Status.USED
        localisation = Localisation(
            gridded.columns(),
            spaced(positions),
            half_width=half_width,
            type=labels,
            depth=np.concatenate([gridded.levels(name) for name in gridded.names]),
            observation_depth=spaced(depth),
            vertical_half_width=vertical_half_width,
            spherical="lon" in gridded.axes,
            solve=solve,
        )
        found = enkf(
            *(
                state,
                spaced(predicted.T).T,
                spaced(np.where(used, table.values, np.nan)),
            ),
            *(spaced(table.noise), key),
            localisation=localisation,
            inflation=inflation,
            relaxation=relaxation,
            adaptive=adaptive,
            deterministic=deterministic,
            transform=transform,
        )
        if found.collapsed:
            raise ValueError(
                "The ensemble has collapsed: its members are the same at every "
                "observation, so the data can do nothing. Perturb them."
            )
        if not found.valid:
            failed = [text for text, holds in found.checks.items() if not holds]
            raise ValueError(" ".join(failed))
        result = gridded.holding(np.asarray(found.members))
        idle = _out_of_reach(localisation, np.append(used, False)[rows])
        values = _summary(predicted, "background", "spread") | {"members": predicted}
        if given is None:
            analysed = _predict(result, types, positions, depth, None)[0]
            values |= _summary(analysed, "analysis", "analysis_spread")
    values |= {"observed": table.given_values, "assigned_variance": table.noise}
    report = Report()
    report.note("reading", *table.notes)
    report.note("ensemble", *_notes(state, values, status, idle))
    where = {
        axis: xarray.Variable("obs", column, AXIS_ATTRIBUTES[axis])
        for axis, column in table.positions.items()
    }
    others = table.metadata.drop_vars(_STALE, errors="ignore")
    others["type"] = "obs", types.astype(object)
    departures = departures_dataset(values, status, where, others, None)
    attributes = dict(
        result_attributes("Analysis of an ensemble Kalman filter"),
        inflation=float(found.inflation),
        relaxation=relaxation or 0.0,
        half_width=str(half_width),
        vertical_half_width=str(vertical_half_width),
        solve=solve,
        deterministic=int(deterministic),
        transform=int(transform),
        warnings=report.finish(),
    )
    departures.attrs["ensemble_size"] = len(state)
    # Side by side, since a group would inherit the ensemble's axis `depth`.
    groups = {"ensemble": result.dataset, "obs": departures}
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **groups})


def _table(
    observations: xarray.Dataset | pandas.DataFrame, gridded: Gridded
) -> tuple[Observations, NDArray | None]:
    """The observations, and the members' values at them if those are given."""
    given = None
    if isinstance(observations, xarray.Dataset):
        long = {v: k for k, v in POSITION_NAMES.items() if v in observations}
        observations = observations.rename(long)
        if "members" in observations:
            given = observations["members"]
            size = gridded.dataset.sizes[gridded.member]
            dims = [d for d in given.dims if d not in observations["observed"].dims]
            if len(dims) != 1 or given.sizes[dims[0]] != size or given.ndim != 2:
                raise ValueError(
                    f"`members` needs the ensemble's {size} members for each "
                    f"observation, and has {dict(given.sizes)}."
                )
            given = given.transpose(dims[0], ...).values.astype(np.float64)
    table = load_observations(
        observations,
        "observed",
        ReadingOptions(),
        noise="assigned_variance",
        unneeded=["time"],
    )
    if list(table.positions) != list(gridded.axes):
        raise ValueError(
            f"The observations have positions {listed(table.positions)}, and the "
            f"ensemble has {listed(gridded.axes)}."
        )
    return table, given


def _types_and_depths(
    table: Observations, gridded: Gridded, *, interpolated: bool
) -> tuple[NDArray, NDArray]:
    if "type" in table.metadata:
        types = table.metadata["type"].values.astype(str)
    elif len(gridded.names) == 1 or not interpolated:
        types = np.full(table.values.size, gridded.names[0] if interpolated else "all")
    else:
        raise ValueError(
            f"The observations need a `type`: one of {listed(gridded.names)}."
        )
    if interpolated and (odd := sorted(set(types.tolist()) - set(gridded.names))):
        raise ValueError(
            f"The type {listed(odd)} names no variable of the ensemble, which has "
            f"{listed(gridded.names)}."
        )
    layered = [name for name in gridded.names if gridded.is_layered(name)]
    deep = np.isin(types, layered)
    if "depth" not in table.metadata:
        if deep.any():
            raise ValueError(f"Observations of {listed(layered)} need a `depth`.")
        return types, np.zeros(len(types))
    depth = table.metadata["depth"].values
    return types, np.where(np.isnan(depth) & ~deep, 0, depth)


def _padded_by_type(types: NDArray) -> tuple[NDArray, NDArray]:
    """Each type's rows, then -1 up to one of few sizes; and the type of each."""
    rows, labels = [np.zeros(0, int)], [types[:0]]
    for name in dict.fromkeys(types.tolist()):
        own = np.flatnonzero(types == name)
        # A large system's cost grows too fast for coarse steps.
        size = (round_size if own.size <= _CHEAP else rounded_up)(own.size)
        rows.append(padded(own, size, -1))
        labels.append(np.full(size, name))
    return np.concatenate(rows), np.concatenate(labels)


def _predict(
    gridded: Gridded,
    types: NDArray,
    positions: NDArray,
    depth: NDArray,
    given: NDArray | None,
) -> tuple[NDArray, NDArray]:
    if given is not None:
        return given, np.where(np.isfinite(given).all(0), Status.USED, Status.MISSING)
    values = np.empty((gridded.dataset.sizes[gridded.member], len(types)))
    status = np.empty(len(types), int)
    for name in np.unique(types).tolist():
        own = types == name
        values[:, own], status[own] = gridded.at(name, positions[own], depth[own])
    return values, status


def _status(table: Observations, places: NDArray, reached: NDArray) -> NDArray:
    """What becomes of each observation. One that came marked as unused stays so."""
    marked, withheld = (
        np.asarray(table.metadata.get(name, np.zeros(len(places), int)))
        for name in ("status", "withheld")
    )
    if not np.isin(withheld, (0, 1)).all():
        raise ValueError("`withheld` must hold only true (or 1) and false (or 0).")
    if not np.isin(marked, list(Status)).all():
        raise ValueError("`status` must hold `geometry.Status` codes, or be renamed.")
    return np.select(
        [
            ~np.isin(marked, (Status.USED, Status.PASSIVE)),
            ~np.isfinite(np.c_[table.values, table.noise, places]).all(axis=1),
            reached != Status.USED,
            (withheld == 1) | (marked == Status.PASSIVE),
        ],
        [marked.astype(int), Status.MISSING, reached, Status.PASSIVE],
        Status.USED,
    )


def _summary(members: NDArray, mean: str, spread: str) -> dict[str, Any]:
    return {mean: members.mean(axis=0), spread: members.std(axis=0, ddof=1)}


def _out_of_reach(localisation: Localisation, used: NDArray) -> int:
    """How many of the used data have no column inside their ellipse."""
    count, positions = 0, np.asarray(localisation.observations)
    for rows, reach in zip(localisation.rows, localisation.reaches, strict=True):
        tree = KDTree(reach.flattened(np.asarray(localisation.columns)))
        points = reach.flattened(positions)[rows][used[rows]]
        count += np.isinf(tree.query(points, distance_upper_bound=SUPPORT)[0]).sum()
    return int(count)


def _notes(
    state: NDArray, values: dict[str, Any], status: NDArray, idle: int
) -> list[str]:
    notes, used = [], status == Status.USED
    lost = describe_dropped(status) or "there are none"
    if not used.any():
        notes.append(f"No observation is used ({lost}), so the ensemble is unchanged.")
    elif used.sum() < np.isin(status, _LOST).sum():
        notes.append(f"Most observations are not used: {lost}.")
    if 2 * idle > used.sum():
        notes.append(
            f"{idle:,} of {used.sum():,} observations reach no grid point, and change "
            "nothing. Check `half_width`: on a sphere it is in km."
        )
    finite = np.isfinite(state)
    if partial := np.count_nonzero(finite.any(axis=0) & ~finite.all(axis=0)):
        notes.append(
            f"{partial:,} values are missing in only some members, and count as land."
        )
    expected = np.sqrt(values["spread"] ** 2 + values["assigned_variance"])
    far = np.abs(values["observed"] - values["background"]) > _GROSS * expected
    if gross := np.count_nonzero(used & far):
        notes.append(
            f"{gross:,} observations lie over {_GROSS} standard deviations from the "
            "ensemble, and were used. Check their units and their variances."
        )
    return notes
