"""What a user should know of a map, and reasons to doubt it, each with its remedy."""

import numpy as np
import pandas
import xarray

from jaxobs._stats import Flag
from jaxobs.geometry import Status
from jaxobs.io._datasets import POSITION_NAMES
from jaxobs.io._files import labels
from jaxobs.mapping._guess import cell_widths
from jaxobs.mapping._uncertainty import RESOLVED_CELLS
from jaxobs.xr._common import Observations, name_groups, numbered
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._pipeline import Result
from jaxobs.xr._mapping._problem import Problem

_GROSS_SCORE, _NAMED, _CROWD = 6, 3, 100
_GROSS_WEIGHT, _FEW_PLACES = 0.05, 10


def notes_on_data(problem: Problem, result: Result) -> list[str]:
    data, notes = problem.data, []
    is_keyless = np.isfinite(result.values) & (problem.points.season < 0)
    if count := np.count_nonzero(is_keyless):
        keys = " or ".join(problem.keys.axes)
        notes.append(
            f"{count:,} values have no {keys} of the map's, and count as missing."
        )
    if count := np.count_nonzero(result.status == Status.DUPLICATE):
        notes.append(
            f"{count:,} observations repeat another's place, time and value, and count "
            "once. The copies have the status `duplicate`."
        )
    is_used = result.status == Status.USED
    positions = [x[is_used] for x in data.positions.values()]
    place, first = numbered(*positions, problem.level[is_used])
    if first.size < _FEW_PLACES and not problem.options.is_linear:
        notes.append(
            f"Only {first.size} places have data. The parameters are then mostly a "
            "guess, and the errors may be too small. Give `length`, `variance` and "
            "`noise` if you know them."
        )
    if problem.options.quantity == "vector" or problem.options.times is not None:
        return notes  # Rows at one place are then expected.
    if not problem.options.has("sites"):
        # A few coincide by chance, where a station is revisited and values are rounded.
        columns = place, problem.points.depth[is_used], result.values[is_used]
        repeats = pandas.Series(numbered(*columns)[0]).duplicated()
        if repeats.mean() > 0.05:
            notes.append(
                f"{repeats.sum()} observations repeat another's position and value. If "
                "they are copies, drop them: they make the errors too small."
            )
    elif (sizes := np.bincount(place)).max() >= _CROWD:
        where = ", ".join(f"{x[first[sizes.argmax()]]:.4g}" for x in positions)
        notes.append(
            f"{sizes.max():,} observations of one level are at ({where}). They share a "
            "part of their error, and each has a small `weight`."
        )
    return notes


def notes_on_outliers(obs: xarray.Dataset, *, in_logarithms: bool) -> list[str]:
    """Name the worst of the rows that the heavy tails have taken the weight from."""
    size = np.abs(obs["outlier_score"].fillna(0).values) * (
        obs["status"].values == Status.USED
    )
    if not (count := np.count_nonzero(size > _GROSS_SCORE)):
        return []

    def described(row: xarray.Dataset, index: int) -> str:
        value = np.exp(row["observed"]) if in_logarithms else row["observed"]
        names = [name for name in POSITION_NAMES.values() if name in row.coords]
        place = ", ".join(f"{row[name].item():.4g}" for name in names)
        if "observation_depth" in row:
            place += f", {row['observation_depth'].item():g} m"
        return f"{value.item():.5g} at ({place}), row {index} of `obs`"

    worst = np.argsort(-size)[: min(count, _NAMED)]
    return [
        f"{count:,} observation{'s are' if count > 1 else ' is'} over {_GROSS_SCORE} "
        "standard deviations from what the others predict, with little `weight` left. "
        f"The worst: {'; '.join(described(obs.isel(obs=k), k) for k in worst)}."
    ]


def notes_on_cruises(problem: Problem, result: Result) -> list[str]:
    """Name the cruises whose offsets are so large that they count as gross errors."""
    offset, weight = (
        np.concatenate([x.rows[name] for x in result.layers])
        for name in ("offset", "offset_weight")
    )
    rows = np.flatnonzero((weight < _GROSS_WEIGHT) & np.isfinite(offset))
    if problem.offset_by is None or not rows.size:
        return []
    rows = rows[np.argsort(weight[rows], kind="stable")]
    names = pandas.Series(labels(problem.data.metadata[problem.offset_by].values[rows]))
    worst = [
        f"{name!r} by {offset[rows[k]]:+.3g}"
        + f" at {problem.points.depth[rows[k]]:g} m"
        * (problem.options.levels is not None)
        for k, name in zip(
            names.drop_duplicates().index.tolist(), names.unique(), strict=True
        )
    ]
    return [
        f"Some values of {problem.offset_by!r} read far from the others, and do not "
        f"set the map's level: {'; '.join(worst[:_NAMED])}."
    ]


def notes_on_gaps(problem: Problem, counts: xarray.DataArray) -> list[str]:
    options, seasons = problem.options, problem.keys.labels()
    if options.times is not None:  # A time with no data has those before and after it.
        counts = counts.sum("time")
    levels = [""] if options.levels is None else [f"{x:g} m" for x in options.levels]
    is_empty = counts.values.reshape(len(seasons), len(levels)) == 0
    no_season, no_level = is_empty.all(axis=1), is_empty.all(axis=0)
    rest = is_empty & ~no_season[:, None] & ~no_level
    names = [*seasons, *levels, *(f"{a} at {b}" for a in seasons for b in levels)]
    if not (chosen := np.r_[no_season, no_level, rest.ravel()]).any():
        return []
    source = "what the levels beside it tell" if options.three_d else "a background"
    if problem.clock and not no_level.any():
        source = "what the other times tell"
    return [
        f"No data for {name_groups(names, chosen)}: there the map is only {source}."
    ]


def notes_on_overshoot(root: xarray.Dataset, data: Observations) -> list[str]:
    """A slope that two close data force on a logarithm carries on far beyond them."""
    low, high = np.nanmin(data.values), np.nanmax(data.values)
    if (largest := float(root["analysis"].max())) < 3 * high:
        return []
    return [
        f"The map reaches {largest:.3g}, far beyond the data, which run from {low:.3g} "
        f"to {high:.3g}. Close data disagree by more than the noise allows: give a "
        "larger `noise`, or a shorter `length`."
    ]


def notes_on_fit(problem: Problem, result: Result) -> list[str]:
    options, notes = problem.options, []
    cell = cell_widths(problem.domain.grid.frame)
    for layer, level in zip(result.layers, problem.seas.levels, strict=False):
        where = f" at {level:g} m" * (len(result.layers) > 1)
        estimates, lengths = layer.fitted.estimates, layer.fitted.parameters.length
        flags = {
            name: Flag(int(x.flags))
            for name, x in estimates.items()
            if name != "lengths"
        }
        if any(Flag.NOT_CONVERGED in x for x in flags.values()):
            notes.append(f"The fit{where} did not converge. Hold a parameter fixed.")
        # The errors allow for doubt about a parameter, unless that is switched off.
        notes += [
            f"`{name}`{where} is not identifiable: the data leave it open by more than "
            "a factor of 10, and the error field depends on it. Give it a value."
            for name, x in flags.items()
            if Flag.NOT_IDENTIFIABLE in x and not options.has("doubt")
        ]
        typical = (
            estimates["lengths"].value if estimates else list(map(np.nanmean, lengths))
        )
        if (np.asarray(typical)[: cell.size] < RESOLVED_CELLS * cell).any():
            units = (
                "km" if problem.domain.grid.frame.spherical else "the units of the axes"
            )
            notes.append(
                f"`length`{where} is below the grid's resolution, at under two cells. "
                f"Use a finer grid; or, if you gave it, check that it is in {units}."
            )
        elif Flag.AT_LIMIT in flags.get("length", Flag(0)):
            notes.append(
                f"`length`{where} is not identifiable: it ran to the limit that the "
                "grid allows. Give it a value, or take a trend out with the background."
            )
    return notes


def notes_on_residuals(obs: xarray.Dataset, options: MapOptions) -> list[str]:
    is_withheld = "withheld_score" in obs
    scores = obs["withheld_score" if is_withheld else "outlier_score"].values
    is_scored = np.isfinite(scores) & (obs["status"].values == Status.USED)
    if not is_scored.any():
        return []
    scores, weights = scores[is_scored], None
    if "weight" in obs:  # The model expects a few wild values, and crowded places.
        place = numbered(
            *(obs[x].values[is_scored] for x in POSITION_NAMES.values() if x in obs)
        )[0]
        scores, weights = scores.clip(-4, 4), 1 / np.bincount(place)[place]
    spread = np.sqrt(np.average(scores**2, weights=weights))
    tolerance = max(1.5, np.exp(3 / np.sqrt(scores.size)))
    # A background fitted to a handful of data leaves them next to no residual.
    if spread < tolerance and (spread > 1 / tolerance or scores.size < 10):
        return []
    remedy = (
        "Give `variance` and `noise` in the data's units squared, or have them fitted."
    )
    if options.variance is None and options.noise is None:
        remedy = "The figure of --plot-check shows where."
    return [
        f"{'Withheld' if is_withheld else 'Leave-one-out'} residuals are {spread:.2g} "
        "times the size that the parameters imply, so the errors are too "
        f"{'small' if spread > 1 else 'large'}. {remedy}"
    ]
