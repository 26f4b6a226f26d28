"""A map's summary in plain words: what was used, assumed, fitted and checked."""

import numpy as np
import typer
import xarray

from jaxobs._cli._map_json import PARAMETER_NAMES, group_of
from jaxobs._cli._printing import (
    in_words,
    print_left_out,
    print_paragraph,
    print_table,
    printable,
    rounded,
)
from jaxobs._status import Status, count_dropped, describe_dropped
from jaxobs.io._datasets import as_key

_OUTLIER_SCORE = 4  # In standard deviations.
_MOST_LINES = 12  # A longer list of slopes or means is left to the file.
_MEANINGS = {
    "length": "how far an observation reaches",
    "vertical_length": "how far it reaches in depth",
    "time_length": "how long the field remembers",
    "variance": "of the field about its background",
    "noise": "variance of an observation's error",
    "offset_variance": "of the error that is shared",
    "correlation": "between the two variables",
    "divergent_share": "of the current's variance",
}
_BACKGROUNDS = {
    "zero": "zero",
    "mean": "the data's mean",
    "plane": "a plane through the data",
    "trend": "the data's mean and broad trend",
}


def print_summary(result: xarray.DataTree) -> None:
    """Print the summary of each variable that a result maps."""
    _print_variable(result)
    if "second" in result.children:
        typer.echo()
        _print_variable(result.children["second"])


def _print_variable(result: xarray.DataTree) -> None:
    """Print the summary of one variable's maps."""
    root = result.to_dataset()
    obs = group_of(result, "obs")
    parameters = group_of(result, "parameters")
    _print_what_was_mapped(root, obs, parameters)
    for sentence in _assumptions(parameters):
        print_paragraph(sentence)
    typer.echo()

    # A parameter that was given as a field has no one value to print.
    names = [
        name
        for name in PARAMETER_NAMES
        if name in parameters and set(parameters[name].dims) <= {"depth", "axis"}
    ]
    if "depth" in root.dims:
        _print_parameters_by_level(root, parameters, names)
    elif names:
        _print_parameters(parameters, names)
    typer.echo()
    _print_variation(parameters)
    if "coefficient" in parameters:
        _print_slopes(parameters)
    if "at" in result.children:
        status = group_of(result, "at")["status"]
        lost = f" ({describe_dropped(status)})" if status.any() else ""
        typer.echo(f"The group `at` has the map at {status.size:,} places{lost}.")
    if "average" in result.children:
        _print_averages(result.children["average"].to_dataset())
    _print_misses("observation", obs, "loo_residual", "outlier_score")
    _print_misses_by_level(root, obs)
    if "fold" in obs:
        column = printable(parameters.attrs["cross_validate"])
        _print_misses(column, obs, "withheld_residual", "withheld_score")


def _print_what_was_mapped(
    root: xarray.Dataset, obs: xarray.Dataset, parameters: xarray.Dataset
) -> None:
    """Say how many observations were used and left out, and for how many maps."""
    name = printable(root.attrs["variable"])
    if parameters.attrs["transform"] == "log":
        name = f"the logarithm of {name}"
    used = np.count_nonzero(obs["status"].values == Status.USED)
    map_count = root["count"].size
    maps = "a map" if map_count == 1 else f"{map_count:,} maps"
    nodes = f"{int(root['mask'].sum()):,} sea nodes"
    if "depth" in root["mask"].dims and root.sizes["depth"] > 1:
        nodes += " over all levels"
    typer.echo(f"Used {used:,} observations for {maps} of {name} on {nodes}.")
    dropped = count_dropped(obs["status"])
    print_left_out(dropped)
    if "missing" in dropped and _levels_of_rows(root, obs) is not None:
        print_paragraph(
            "Each level of a profile counts as one observation, which is missing if no "
            "value lies near that level."
        )


def _levels_of_rows(root: xarray.Dataset, obs: xarray.Dataset) -> np.ndarray | None:
    """Return each row's level, or None unless the rows are profiles at the levels."""
    if "depth" not in root.dims or "observation_depth" not in obs:
        return None
    depths = obs["observation_depth"].values
    return depths if np.isin(depths, root["depth"].values).all() else None


def _assumptions(parameters: xarray.Dataset) -> list[str]:
    """Return sentences on what the map assumes, and on how its error was found."""
    settings = parameters.attrs
    background = _BACKGROUNDS.get(settings["background"], "the given background")
    sentences = [f"Assumed that far from the data the field tends to {background}."]
    if settings["offset_by"] != "none":
        column = printable(settings["offset_by"])
        sentences.append(f"Assumed that the rows of one {column} share an error.")
    method = settings["error_method"]
    if method == "none":
        sentences.append("There is no error field.")
    elif method != "exact":
        sentences.append(f"The error field is approximate, by the {method} method.")
    if settings["solver"] == "multigrid":
        sentences.append("The levels were solved by multigrid.")
    return sentences


def _print_parameters(parameters: xarray.Dataset, names: list[str]) -> None:
    """Print a row for each parameter of a map that has one level."""
    rows = [["parameter", "value", "95% interval", "meaning"]]
    for name in names:
        label = name.replace("_", " ")
        if "axis" in parameters[name].dims:
            for axis, letter in enumerate("xy"):
                cells = _value_and_interval(parameters.isel(axis=axis), name)
                rows.append([f"{label} {letter}", *cells, _MEANINGS[name]])
        else:
            cells = _value_and_interval(parameters, name)
            rows.append([label, *cells, _MEANINGS[name]])
    print_table(rows)


def _value_and_interval(parameters: xarray.Dataset, name: str) -> tuple[str, str]:
    """Return a parameter's value, and its interval or the reason that it has none."""
    value = f"{rounded(parameters[name].item(), 3)} {_units(parameters, name)}".strip()
    if name not in parameters.attrs["fitted"].split():
        return value, "assumed" if name == "divergent_share" else "given"
    return value, _interval(parameters, name) or "fitted, with none"


def _units(parameters: xarray.Dataset, name: str) -> str:
    """Return the units of a length. Those of a variance would only crowd the table."""
    if not name.endswith("length"):
        return ""
    return printable(parameters[name].attrs.get("units", ""))


def _interval(parameters: xarray.Dataset, name: str) -> str:
    """Return a parameter's 95% interval, or empty text if it has none."""
    ends = [parameters.get(f"{name}_{end}") for end in ("low", "high")]
    known = [end.item() for end in ends if end is not None and end.notnull()]
    return " to ".join(rounded(end, 3) for end in known)


def _print_parameters_by_level(
    root: xarray.Dataset, parameters: xarray.Dataset, names: list[str]
) -> None:
    """Print a row for each level, with a column for each parameter."""

    def cell(level: xarray.Dataset, name: str) -> str:
        if "axis" in level[name].dims:
            return " by ".join(cell(level.isel(axis=axis), name) for axis in range(2))
        value = rounded(level[name].item(), 3)
        interval = _interval(level, name)
        return f"{value} ({interval})" if interval else value

    rows = [["depth, m", "count"]]
    for name in names:
        units = _units(parameters, name)
        label = name.replace("_", " ")
        rows[0].append(f"{label}, {units}" if units else label)
    for index, depth in enumerate(root["depth"].values):
        count = int(root["count"].isel(depth=index).sum())
        level = parameters.isel(depth=index)
        cells = [cell(level, name) for name in names]
        rows.append([f"{depth:g}", f"{count:,}", *cells])
    if parameters.attrs["fitted"]:
        typer.echo("These are the parameters, with 95% intervals for those fitted.")
    else:
        typer.echo("These are the parameters that were given.")
    print_table(rows)


def _print_variation(parameters: xarray.Dataset) -> None:
    """Say how far the fitted fields range, at the level where they range the most."""
    ranges = []
    for name in ("length", "aspect", "variance", "noise"):
        field = parameters.get(f"{name}_field")
        if field is None:
            continue
        horizontal = [dim for dim in field.dims if dim != "depth"]
        factor = (field.max(horizontal) / field.min(horizontal)).max().item()
        if factor > 1.01:
            label = "aspect ratio" if name == "aspect" else name
            ranges.append(f"the {label} by a factor of {rounded(factor, 2)}")
    if ranges:
        has_levels = parameters.sizes.get("depth", 1) > 1
        where = ", each at the level where it varies most" if has_levels else ""
        print_paragraph(
            f"Those are typical values. From place to place, the fit varies "
            f"{in_words(ranges)}{where}."
        )


def _print_slopes(parameters: xarray.Dataset) -> None:
    """Print the map's slope on each covariate, once if all the maps share it."""
    slopes = parameters[["coefficient", "coefficient_low", "coefficient_high"]]
    values = slopes["coefficient"]
    first_map = {dim: 0 for dim in values.dims[:-1] if dim != "depth"}
    if (values == values.isel(first_map)).all():
        slopes = slopes.isel(first_map)
    if slopes["coefficient"].size > _MOST_LINES:
        typer.echo("The slopes are in the group `parameters`.")
        return
    for index in np.ndindex(slopes["coefficient"].shape):
        *map_numbers, covariate = index
        value, low, high = (f"{part[index].item():.4g}" for part in slopes.values())
        name = printable(str(parameters["covariate"].values[covariate]))
        if map_numbers:
            name += f" in map {', '.join(map(str, map_numbers))}"
        typer.echo(
            f"The slope on {name} is {value}, with a 95% interval of {low} to {high}."
        )


def _print_averages(averages: xarray.Dataset) -> None:
    """Print each region's mean: over its volume if it has one, or else its area."""
    name = "volume_mean" if "volume_mean" in averages else "area_mean"
    means = averages[name]
    if means.size > _MOST_LINES:
        typer.echo("The regions' means are in the group `average`.")
        return
    for index in np.ndindex(means.shape):
        keys = [
            str(as_key(means[dim].values[k]))
            for dim, k in zip(means.dims, index, strict=True)
        ]
        title = f"{name.replace('_', ' ')} of {printable(', '.join(keys))}"
        mean = means[index].item()
        std = averages[f"{name}_error_std"][index].item()
        typer.echo(f"The {title} is {mean:.6g}, with a standard error of {std:.2g}.")


def _print_misses(
    withheld: str, obs: xarray.Dataset, residual_name: str, score_name: str
) -> None:
    """Say how well each `withheld` thing, such as a cruise, is predicted."""
    is_used = obs["status"].values == Status.USED
    residuals = obs[residual_name].values[is_used]
    scores = obs[score_name].values[is_used]
    if not np.isfinite(residuals).any():
        return
    text = (
        f"With each {withheld} withheld, the map misses it by {_rms(residuals):.3g} rms"
    )
    if np.isfinite(scores).any():
        text += f", which is {_rms(scores):.2f} times its stated error (ideally 1)"
    sentences = [f"{text}."]
    # One wild value can make both figures several times too large.
    is_far = np.abs(scores) > _OUTLIER_SCORE
    if 0 < is_far.sum() < np.isfinite(scores).sum():
        misses = "the one miss" if is_far.sum() == 1 else f"the {is_far.sum():,} misses"
        sentences.append(
            f"Without {misses} beyond {_OUTLIER_SCORE} standard deviations, those "
            f"figures are {_rms(residuals[~is_far]):.3g} and "
            f"{_rms(scores[~is_far]):.2f}."
        )
    print_paragraph(*sentences)


def _print_misses_by_level(root: xarray.Dataset, obs: xarray.Dataset) -> None:
    """Name the levels with the least and the greatest miss, which a mean would hide."""
    levels = _levels_of_rows(root, obs)
    if levels is None:
        return
    residuals = obs["loo_residual"].values
    is_tested = (obs["status"].values == Status.USED) & np.isfinite(residuals)
    misses = {
        level: _rms(residuals[is_tested & (levels == level)])
        for level in np.unique(levels[is_tested])
    }
    if len(misses) > 1:
        best, *_, worst = sorted(misses, key=misses.__getitem__)
        typer.echo(
            f"By level, the rms miss runs from {misses[best]:.3g} at {best:g} m to "
            f"{misses[worst]:.3g} at {worst:g} m."
        )


def _rms(values: np.ndarray) -> float:
    return np.sqrt(np.nanmean(values**2))
