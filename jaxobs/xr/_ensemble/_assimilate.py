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
from jaxobs.ensemble import Localisation, Update, enkf
from jaxobs.ensemble._localisation import round_up_finely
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
from jaxobs.xr._ensemble._gridded import GriddedEnsemble

_LOST_STATUSES = Status.MISSING, Status.ON_LAND, Status.OUTSIDE
# For up to this many observations of one type, a solve costs less than compiling it.
_FEW_OBSERVATIONS = 1024
_GROSS_DEPARTURE = 10  # In standard deviations.
# An earlier analysis may have left these in the table, and this one replaces them.
_STALE_COLUMNS = "status", "background", "spread", "analysis", "analysis_spread", "obs"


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
    """Update a gridded ensemble with observations, by the ensemble Kalman filter.

    Call it between the forecasts of a model that is not written in JAX. It interpolates
    the members to the observations, and updates every variable that has members by
    `ensemble.enkf`, which gives the formula.

    Args:
        ensemble: Variables along the members, the horizontal axes and perhaps a depth.
            NaN is land. Depths whose `units` are a length are converted to metres.
        observations: A table of the positions, `observed` and `assigned_variance`. It
            may also have `depth`, `withheld`, and `type`, which names the variable
            observed. If it has `members`, your own values of the ensemble along
            (member, obs), nothing is interpolated and `type` may be any label.
        key: The random key for the perturbations of the data. The deterministic and
            transform updates need none.
        half_width: Half the distance at which a datum ceases to have an effect: a
            number or (x, y), in km on longitude and latitude, or a mapping of those by
            type.
        vertical_half_width: The half-width in depth, or a mapping of those by type. By
            default there is no vertical taper. A variable with no depth lies at the
            surface, and unless a mapping says otherwise its data reach every level.
        inflation: The factor on the anomalies after an analysis that used any data.
        relaxation: The share, from 0 to 1, of the spread lost in the analysis that each
            value gets back. By default it gets none.
        adaptive: Whether to move `inflation` a step towards what the departures ask
            for. Pass the result's attribute `inflation` to the next analysis.
        deterministic: Whether to perturb nothing, and give the anomalies half the gain
            (the DEnKF).
        transform: Whether to perturb nothing, and use the local ensemble transform (the
            LETKF).
        solve: "global" solves one system for each type, and "columns" one for each
            column. See `ensemble.Localisation`.
        member_dim: The dimension of the members.

    Returns:
        A tree with the groups `ensemble`, laid out as it came, and `obs`, the
        departures dataset. Its attribute `inflation` is the factor that was used.

    Raises:
        ValueError: If the members are the same at every observation, or the analysis
            is not finite.

    Examples:
        Three made-up members have a mean of 28 and a variance of 1. A datum of 29 with
        that variance draws them half way. A second datum lies outside the grid.

        >>> import numpy as np
        >>> import pandas
        >>> import xarray
        >>> from jaxobs import xr
        >>> sst = xarray.DataArray(
        ...     np.array([27.0, 28.0, 29.0]).repeat(4).reshape(3, 2, 2),
        ...     {"lat": [0.0, 2.0], "lon": [180.0, 182.0]},
        ...     dims=("member", "lat", "lon"),
        ...     name="sst",
        ... )
        >>> data = pandas.DataFrame({"lon": [180, 120], "lat": 0.0, "observed": 29.0})
        >>> data["assigned_variance"] = 1.0
        >>> result = xr.assimilate(sst, data, half_width=500, deterministic=True)
        >>> print(result["obs"]["analysis"].values.round(2))
        [28.5  nan]
    """
    if isinstance(ensemble, xarray.DataArray):
        ensemble = ensemble.to_dataset(name=ensemble.name or "value")
    forecast = GriddedEnsemble.of(ensemble, member_dim)
    table, predicted = _load_table(observations, forecast)
    interpolates = predicted is None
    positions = np.stack(list(table.positions.values()), axis=1)
    types = _observation_types(table, forecast, interpolates=interpolates)
    depth = _observation_depths(table, forecast, types)
    vertical_half_width = _vertical_half_widths(vertical_half_width, forecast, types)
    state = forecast.state()

    with jax.enable_x64(True):
        if predicted is None:
            predicted, status = _interpolate(forecast, types, positions, depth)
        else:
            is_complete = np.isfinite(predicted).all(axis=0)
            status = np.where(is_complete, Status.USED, Status.MISSING)
        status = _final_status(table, np.c_[positions, depth], status)
        used = status == Status.USED

        rows, padded_types = _pad_by_type(types)
        localisation = Localisation(
            forecast.column_positions(),
            _take_rows(positions, rows),
            half_width=half_width,
            type=padded_types,
            depth=forecast.layer_depths(),
            observation_depth=_take_rows(depth, rows),
            vertical_half_width=vertical_half_width,
            spherical=forecast.is_spherical,
            solve=solve,
        )
        update = enkf(
            state,
            _take_rows(predicted.T, rows).T,
            _take_rows(np.where(used, table.values, np.nan), rows),
            _take_rows(table.noise, rows),
            key,
            localisation=localisation,
            inflation=inflation,
            relaxation=relaxation,
            adaptive=adaptive,
            deterministic=deterministic,
            transform=transform,
        )
        _raise_if_failed(update)
        analysis = forecast.with_state(np.asarray(update.members))
        out_of_reach = _count_out_of_reach(localisation, _take_rows(used, rows, False))

        columns = {
            "background": predicted.mean(axis=0),
            "spread": predicted.std(axis=0, ddof=1),
            "members": predicted,
        }
        if interpolates:
            analysed, _ = _interpolate(analysis, types, positions, depth)
            columns["analysis"] = analysed.mean(axis=0)
            columns["analysis_spread"] = analysed.std(axis=0, ddof=1)
    columns |= {"observed": table.given_values, "assigned_variance": table.noise}

    report = Report()
    report.note("reading", *table.notes)
    report.note("ensemble", *_analysis_notes(state, columns, status, out_of_reach))
    departures = _make_departures(table, columns, status, types)
    departures.attrs["ensemble_size"] = len(state)
    attributes = dict(
        result_attributes("Analysis of an ensemble Kalman filter"),
        inflation=float(update.inflation),
        relaxation=relaxation or 0.0,
        half_width=str(half_width),
        vertical_half_width=str(vertical_half_width),
        solve=solve,
        deterministic=int(deterministic),
        transform=int(transform),
        warnings=report.finish(),
    )
    # They lie side by side, since a child would inherit the ensemble's axis `depth`.
    groups = {"ensemble": analysis.dataset, "obs": departures}
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **groups})


def _load_table(
    observations: xarray.Dataset | pandas.DataFrame, ensemble: GriddedEnsemble
) -> tuple[Observations, NDArray | None]:
    """Return the observations, and the members' values at them if they hold those."""
    predicted = None
    if isinstance(observations, xarray.Dataset):
        short_names = {
            long: short
            for short, long in POSITION_NAMES.items()
            if long in observations
        }
        observations = observations.rename(short_names)
        if "members" in observations:
            predicted = _given_predictions(observations, ensemble.num_members)
    table = load_observations(
        observations,
        "observed",
        ReadingOptions(),
        noise="assigned_variance",
        unneeded=["time"],
    )
    if list(table.positions) != list(ensemble.position_names):
        raise ValueError(
            f"The observations have positions {listed(table.positions)}, and the "
            f"ensemble has {listed(ensemble.position_names)}."
        )
    return table, predicted


def _given_predictions(observations: xarray.Dataset, num_members: int) -> NDArray:
    """Return the observations' variable `members`, as (member, obs)."""
    members = observations["members"]
    dims = [dim for dim in members.dims if dim not in observations["observed"].dims]
    if len(dims) != 1 or members.sizes[dims[0]] != num_members or members.ndim != 2:
        raise ValueError(
            f"`members` needs the ensemble's {num_members} members for each "
            f"observation, and has {dict(members.sizes)}."
        )
    return members.transpose(dims[0], ...).values.astype(np.float64)


def _observation_types(
    table: Observations, ensemble: GriddedEnsemble, *, interpolates: bool
) -> NDArray:
    """Return each datum's type, which must name a variable if that is interpolated."""
    variables = ensemble.variables
    if "type" in table.metadata:
        types = table.metadata["type"].values.astype(str)
    elif not interpolates:
        types = np.full(table.values.size, "all")
    elif len(variables) == 1:
        types = np.full(table.values.size, variables[0])
    else:
        raise ValueError(f"The observations need a `type`: one of {listed(variables)}.")
    unknown = sorted(set(types.tolist()) - set(variables))
    if interpolates and unknown:
        raise ValueError(
            f"The type {listed(unknown)} names no variable of the ensemble, which has "
            f"{listed(variables)}."
        )
    return types


def _observation_depths(
    table: Observations, ensemble: GriddedEnsemble, types: NDArray
) -> NDArray:
    """Return each datum's depth, or 0 if it has none and its type needs none."""
    with_levels = [name for name in ensemble.variables if ensemble.has_levels(name)]
    needs_depth = np.isin(types, with_levels)
    if "depth" not in table.metadata:
        if needs_depth.any():
            raise ValueError(f"Observations of {listed(with_levels)} need a `depth`.")
        return np.zeros(len(types))
    depth = table.metadata["depth"].values
    return np.where(np.isnan(depth) & ~needs_depth, 0, depth)


def _vertical_half_widths(
    option: Any, ensemble: GriddedEnsemble, types: NDArray
) -> Mapping:
    """Return each type's vertical half-width, by default infinite at the surface."""
    if isinstance(option, Mapping):
        return option
    at_surface = [name for name in ensemble.variables if not ensemble.has_levels(name)]
    return {name: np.inf if name in at_surface else option for name in types}


def _interpolate(
    ensemble: GriddedEnsemble, types: NDArray, positions: NDArray, depth: NDArray
) -> tuple[NDArray, NDArray]:
    """Return the members at the data, as (member, obs), and each datum's status."""
    values = np.empty((ensemble.num_members, len(types)))
    status = np.empty(len(types), int)
    for name in np.unique(types).tolist():
        rows = types == name
        values[:, rows], status[rows] = ensemble.interpolate(
            name, positions[rows], depth[rows]
        )
    return values, status


def _final_status(
    table: Observations, places: NDArray, prediction_status: NDArray
) -> NDArray:
    """Decide what becomes of each datum. One that came marked as unused stays so."""
    zeros = np.zeros(len(places), int)
    marked = np.asarray(table.metadata.get("status", zeros))
    withheld = np.asarray(table.metadata.get("withheld", zeros))
    if not np.isin(withheld, (0, 1)).all():
        raise ValueError("`withheld` must hold only true (or 1) and false (or 0).")
    if not np.isin(marked, list(Status)).all():
        raise ValueError("`status` must hold `geometry.Status` codes, or be renamed.")
    is_complete = np.isfinite(np.c_[table.values, table.noise, places]).all(axis=1)
    # The first rule that applies to a datum gives its status.
    rules = [
        (table.is_set_aside, table.given_status),
        (~np.isin(marked, (Status.USED, Status.PASSIVE)), marked.astype(int)),
        (~is_complete, Status.MISSING),
        (prediction_status != Status.USED, prediction_status),
        ((withheld == 1) | (marked == Status.PASSIVE), Status.PASSIVE),
    ]
    status = np.full(len(places), Status.USED)
    for applies, new_status in reversed(rules):
        status = np.where(applies, new_status, status)
    return status


def _pad_by_type(types: NDArray) -> tuple[NDArray, NDArray]:
    """Group the rows by type, and pad each type to one of a few sizes, to compile less.

    The first result has the rows, with -1 for padding. The second has their types.
    """
    all_rows = [np.zeros(0, int)]
    all_types = [types[:0]]
    for name in dict.fromkeys(types.tolist()):
        rows = np.flatnonzero(types == name)
        if rows.size <= _FEW_OBSERVATIONS:
            size = round_size(rows.size)
        else:  # A large system's cost grows too fast for coarse steps.
            size = round_up_finely(rows.size)
        all_rows.append(padded(rows, size, -1))
        all_types.append(np.full(size, name))
    return np.concatenate(all_rows), np.concatenate(all_types)


def _take_rows(values: Any, rows: NDArray, fill: Any = np.nan) -> NDArray:
    """Return those rows of the values, with `fill` wherever the row is -1."""
    last_row = np.full((1, *values.shape[1:]), fill)
    return np.concatenate([values, last_row])[rows]


def _raise_if_failed(update: Update) -> None:
    """Raise an error if the ensemble has collapsed, or the update is not valid."""
    if update.collapsed:
        raise ValueError(
            "The ensemble has collapsed: its members are the same at every "
            "observation, so the data can do nothing. Perturb them."
        )
    if not update.valid:
        failed = [message for message, holds in update.checks.items() if not holds]
        raise ValueError(" ".join(failed))


def _count_out_of_reach(localisation: Localisation, used: NDArray) -> int:
    """Count the data that are used, but have no column inside their ellipse."""
    columns = np.asarray(localisation.columns)
    positions = np.asarray(localisation.observations)
    count = 0
    for rows, reach in zip(localisation.rows, localisation.reaches, strict=True):
        tree = KDTree(reach.tree_points(columns))
        points = reach.tree_points(positions)[rows][used[rows]]
        distances, _ = tree.query(points, distance_upper_bound=SUPPORT)
        count += np.isinf(distances).sum()
    return int(count)


def _make_departures(
    table: Observations, columns: dict[str, Any], status: NDArray, types: NDArray
) -> xarray.Dataset:
    """Return the departures dataset, with the table's other columns carried along."""
    positions = {
        axis: xarray.Variable("obs", values, AXIS_ATTRIBUTES[axis])
        for axis, values in table.positions.items()
    }
    carried = table.metadata.drop_vars(_STALE_COLUMNS, errors="ignore")
    carried["type"] = "obs", types.astype(object)
    return departures_dataset(columns, status, positions, carried, None)


def _analysis_notes(
    state: NDArray, columns: dict[str, Any], status: NDArray, out_of_reach: int
) -> list[str]:
    """Return warnings of data that were lost or look wrong, and of ragged members."""
    notes = []
    used = status == Status.USED
    lost = describe_dropped(status) or "there are none"
    if not used.any():
        notes.append(f"No observation is used ({lost}), so the ensemble is unchanged.")
    elif used.sum() < np.isin(status, _LOST_STATUSES).sum():
        notes.append(f"Most observations are not used: {lost}.")
    if 2 * out_of_reach > used.sum():
        notes.append(
            f"{out_of_reach:,} of {used.sum():,} observations reach no grid point, and "
            "change nothing. Check `half_width`: on a sphere it is in km."
        )
    is_finite = np.isfinite(state)
    if ragged := np.count_nonzero(is_finite.any(axis=0) & ~is_finite.all(axis=0)):
        notes.append(
            f"{ragged:,} values are missing in only some members, and count as land."
        )
    departures = columns["observed"] - columns["background"]
    expected = np.sqrt(columns["spread"] ** 2 + columns["assigned_variance"])
    is_gross = np.abs(departures) > _GROSS_DEPARTURE * expected
    if gross := np.count_nonzero(used & is_gross):
        notes.append(
            f"{gross:,} observations lie over {_GROSS_DEPARTURE} standard deviations "
            "from the ensemble, and were used. Check their units and their variances."
        )
    return notes
