"""What a user should know of a map, and reasons to doubt it, each with its remedy."""

import numpy as np
import pandas
import xarray

from jaxobs._stats import Flag
from jaxobs.geometry import Status
from jaxobs.io._datasets import POSITION_NAMES
from jaxobs.io._files import by_count, count_of, labels
from jaxobs.mapping._guess import cell_widths
from jaxobs.mapping._uncertainty import RESOLVED_CELLS
from jaxobs.xr._common import Observations, name_groups, numbered
from jaxobs.xr._mapping._fitting import LayerFit
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._pipeline import Result
from jaxobs.xr._mapping._problem import Problem

_GROSS_SCORE = 6  # In standard deviations.
_GROSS_OFFSET_WEIGHT = 0.05
_MOST_NAMED = 3  # Of the outliers or the cruises, in one note.
_FEW_PLACES = 10
_CROWD = 100  # Rows at one place.
_SHARE_OF_REPEATS_BY_CHANCE = 0.05


def notes_on_data(problem: Problem, result: Result) -> list[str]:
    """Note the rows that are in no map or are copies, and too few or crowded places."""
    notes = []
    is_in_no_map = np.isfinite(result.values) & (problem.points.season < 0)
    if count := np.count_nonzero(is_in_no_map):
        keys = " or ".join(problem.keys.axes)
        notes.append(
            f"{count_of(count, 'value')} {by_count(count, 'has', 'have')} no {keys} of "
            f"the map's, and {by_count(count, 'counts', 'count')} as missing."
        )
    if count := np.count_nonzero(result.status == Status.DUPLICATE):
        notes.append(
            f"{count_of(count, 'observation')} {by_count(count, 'repeats', 'repeat')} "
            "another's place, time and value, and "
            f"{by_count(count, 'counts', 'count')} once. The "
            f"{by_count(count, 'copy has', 'copies have')} the status `duplicate`."
        )
    return notes + _notes_on_places(problem, result)


def _notes_on_places(problem: Problem, result: Result) -> list[str]:
    options = problem.options
    notes = []
    is_used = result.status == Status.USED
    positions = [column[is_used] for column in problem.data.positions.values()]
    place, first_row = numbered(*positions, problem.level[is_used])
    if first_row.size < _FEW_PLACES and not options.is_linear:
        places_have = by_count(first_row.size, "place has", "places have")
        notes.append(
            f"Only {first_row.size} {places_have} data. The parameters are then "
            "mostly a guess, and the errors may be too small. Give `length`, "
            "`variance` and `noise` if you know them."
        )
    if options.quantity == "vector" or options.times is not None:
        return notes  # Rows at one place are then expected.
    if not options.has("sites"):
        # A few coincide by chance, where a station is revisited and values are rounded.
        group, _ = numbered(
            place, problem.points.depth[is_used], result.values[is_used]
        )
        is_repeat = pandas.Series(group).duplicated()
        if is_repeat.mean() > _SHARE_OF_REPEATS_BY_CHANCE:
            count = np.count_nonzero(is_repeat)
            rows_repeat = by_count(count, "observation repeats", "observations repeat")
            remedy = by_count(
                count,
                "If it is a copy, drop it: it makes",
                "If they are copies, drop them: they make",
            )
            notes.append(
                f"{count} {rows_repeat} another's position and value. {remedy} the "
                "errors too small."
            )
    elif (sizes := np.bincount(place)).max() >= _CROWD:
        row = first_row[sizes.argmax()]
        where = ", ".join(f"{column[row]:.4g}" for column in positions)
        notes.append(
            f"{sizes.max():,} observations of one level are at ({where}). They share a "
            "part of their error, and each has a small `weight`."
        )
    return notes


def notes_on_outliers(obs: xarray.Dataset, *, in_logarithms: bool) -> list[str]:
    """Name the worst of the rows that the heavy tails have taken the weight from."""
    is_used = obs["status"].values == Status.USED
    scores = np.where(is_used, np.abs(obs["outlier_score"].fillna(0).values), 0)
    count = np.count_nonzero(scores > _GROSS_SCORE)
    if not count:
        return []

    def describe_row(index: int) -> str:
        row = obs.isel(obs=index)
        value = np.exp(row["observed"]) if in_logarithms else row["observed"]
        names = [name for name in POSITION_NAMES.values() if name in row.coords]
        place = ", ".join(f"{row[name].item():.4g}" for name in names)
        if "observation_depth" in row:
            place += f", {row['observation_depth'].item():g} m"
        return f"{value.item():.5g} at ({place}), row {index} of `obs`"

    worst = np.argsort(-scores)[: min(count, _MOST_NAMED)]
    return [
        f"{count_of(count, 'observation')} {by_count(count, 'is', 'are')} over "
        f"{_GROSS_SCORE} standard deviations from what the others predict, with "
        f"little `weight` left. The worst: {'; '.join(map(describe_row, worst))}."
    ]


def notes_on_cruises(problem: Problem, result: Result) -> list[str]:
    """Name the cruises whose offsets are so large that they count as gross errors."""
    offset = result.column("offset")
    weight = result.column("offset_weight")
    rows = np.flatnonzero((weight < _GROSS_OFFSET_WEIGHT) & np.isfinite(offset))
    if problem.offset_by is None or not rows.size:
        return []
    rows = rows[np.argsort(weight[rows], kind="stable")]
    names = pandas.Series(labels(problem.data.metadata[problem.offset_by].values[rows]))
    worst_rows = rows[~names.duplicated().to_numpy()]
    descriptions = []
    for name, row in zip(names.unique(), worst_rows[:_MOST_NAMED], strict=False):
        description = f"{name!r} by {offset[row]:+.3g}"
        if problem.options.levels is not None:
            description += f" at {problem.points.depth[row]:g} m"
        descriptions.append(description)
    return [
        f"Some values of {problem.offset_by!r} read far from the others, and do not "
        f"set the map's level: {'; '.join(descriptions)}."
    ]


def notes_on_gaps(problem: Problem, counts: xarray.DataArray) -> list[str]:
    """Name the seasons and the levels that have no data. `counts` is the root's."""
    options = problem.options
    if options.times is not None:  # A time with no data has those before and after it.
        counts = counts.sum("time")
    seasons = problem.keys.labels()
    levels = (
        [""] if options.levels is None else [f"{depth:g} m" for depth in options.levels]
    )
    is_empty = counts.values.reshape(len(seasons), len(levels)) == 0
    if not is_empty.any():
        return []
    is_empty_season = is_empty.all(axis=1)
    is_empty_level = is_empty.all(axis=0)
    is_empty_pair = is_empty & ~is_empty_season[:, None] & ~is_empty_level
    pairs = [f"{season} at {level}" for season in seasons for level in levels]
    gaps = name_groups(
        [*seasons, *levels, *pairs],
        np.r_[is_empty_season, is_empty_level, is_empty_pair.ravel()],
    )
    if problem.clock and not is_empty_level.any():
        source = "what the other times tell"
    elif options.three_d:
        source = "what the levels beside it tell"
    else:
        source = "a background"
    return [f"No data for {gaps}: there the map is only {source}."]


def notes_on_overshoot(root: xarray.Dataset, data: Observations) -> list[str]:
    """Note a map of logarithms that reaches far above its data.

    A slope that two close data force on a logarithm carries on far beyond them.
    """
    low, high = np.nanmin(data.values), np.nanmax(data.values)
    largest = float(root["analysis"].max())
    if largest < 3 * high:
        return []
    return [
        f"The map reaches {largest:.3g}, far beyond the data, which run from {low:.3g} "
        f"to {high:.3g}. Close data disagree by more than the noise allows: give a "
        "larger `noise`, or a shorter `length`."
    ]


def notes_on_fit(problem: Problem, result: Result) -> list[str]:
    """Note each layer's parameters that are in doubt, or that the grid cannot hold."""
    if len(result.layers) == 1:
        return _notes_on_layer_fit(problem, result.layers[0].fit, "")
    notes = []
    for layer, depth in zip(result.layers, problem.seas.levels, strict=True):
        notes += _notes_on_layer_fit(problem, layer.fit, f" at {depth:g} m")
    return notes


def _notes_on_layer_fit(problem: Problem, layer_fit: LayerFit, where: str) -> list[str]:
    estimates = layer_fit.estimates
    flags = {
        name: Flag(int(estimate.flags))
        for name, estimate in estimates.items()
        if name != "lengths"
    }
    notes = []
    if any(Flag.NOT_CONVERGED in flag for flag in flags.values()):
        notes.append(f"The fit{where} did not converge. Hold a parameter fixed.")
    # The errors allow for doubt about a parameter, unless that is switched off.
    if not problem.options.has("doubt"):
        notes += [
            f"`{name}`{where} is not identifiable: the data leave it open by more than "
            "a factor of 10, and the error field depends on it. Give it a value."
            for name, flag in flags.items()
            if Flag.NOT_IDENTIFIABLE in flag
        ]
    if estimates:
        lengths = np.asarray(estimates["lengths"].value)
    else:
        lengths = np.array(
            [np.nanmean(length) for length in layer_fit.parameters.length]
        )
    frame = problem.domain.grid.frame
    widths = cell_widths(frame)
    if (lengths[: widths.size] < RESOLVED_CELLS * widths).any():
        units = "km" if frame.spherical else "the units of the axes"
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
    """Note residuals that are much larger or smaller than the errors imply."""
    is_withheld = "withheld_score" in obs
    scores = obs["withheld_score" if is_withheld else "outlier_score"].values
    is_scored = np.isfinite(scores) & (obs["status"].values == Status.USED)
    if not is_scored.any():
        return []
    scores = scores[is_scored]
    weights = None
    if "weight" in obs:  # The model expects a few wild values, and crowded places.
        names = [name for name in POSITION_NAMES.values() if name in obs]
        place, _ = numbered(*(obs[name].values[is_scored] for name in names))
        scores = scores.clip(-4, 4)
        weights = 1 / np.bincount(place)[place]
    spread = np.sqrt(np.average(scores**2, weights=weights))
    tolerance = max(1.5, np.exp(3 / np.sqrt(scores.size)))
    # A background fitted to a handful of data leaves them next to no residual.
    if spread < tolerance and (spread > 1 / tolerance or scores.size < 10):
        return []
    if options.variance is None and options.noise is None:
        remedy = "The figure of --plot-check shows where."
    else:
        remedy = (
            "Give `variance` and `noise` in the data's units squared, or have them "
            "fitted."
        )
    kind = "Withheld" if is_withheld else "Leave-one-out"
    fault = "small" if spread > 1 else "large"
    return [
        f"{kind} residuals are {spread:.2g} times the size that the parameters imply, "
        f"so the errors are too {fault}. {remedy}"
    ]
