"""The figure that checks a map: residuals against the errors that were stated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxobs.plot._panels import finish_panel, height_over_width, label_log_axis
from jaxobs.plot._sea import add_colour_bar
from jaxobs.plot._selection import (
    levels_of,
    observations_of,
    positions_on,
    select_keys,
    used_observations,
    with_map_numbers,
)
from jaxobs.plot._straightened import straightened
from jaxobs.plot._text import plain

_MOST_BINS = 10
_LEAST_RESIDUALS_PER_BIN = 40
_MOST_CURVES = 6


def map_check(
    result: xarray.DataTree, *, select: Mapping[str, Any] | None = None
) -> Figure:
    """Draw a map's residuals against their stated errors, to test those errors.

    A *residual* is an observation minus what the map predicts for it without it. If the
    map was made with `cross_validate`, the observation's whole group was withheld.
    Otherwise it alone was, which flatters a map of clustered data. A *score* is a
    residual over the standard deviation that the map stated for it.

    - (a) has the scores in space. They should look like noise, because a patch of one
      colour is a bias there.
    - (b) has the share of the residuals that lie inside each Gaussian interval of the
      stated error. The curve should follow the diagonal. Below it the stated errors are
      too small, and above it too large. Two to six seasons or levels each get a thin
      curve of their own.
    - (c) sorts the residuals into up to ten groups by their stated error, and has each
      group's rms against that error. Dots on the diagonal mean that the map knows where
      it is good and where it is poor.

    Args:
        result: A result of `xr.map_observations`, or its file as opened by
            `xarray.open_datatree`.
        select: One level, season or date to check, such as `{"depth": 10}`. By default
            the residuals of all are drawn together.

    Returns:
        The figure. Save it with its `savefig`.

    Raises:
        ValueError: If the result has no residuals, or lacks what `select` names.

    Examples:
        The four stations are made up. The dots of panel (a) are their scores.

        >>> import numpy as np
        >>> import pandas
        >>> import xarray
        >>> from jaxobs import plot, xr
        >>> axis = np.arange(6.0)
        >>> sea = xarray.DataArray(np.ones((6, 6), bool), {"y": axis, "x": axis})
        >>> stations = pandas.DataFrame(
        ...     {"x": [1, 2, 4, 3], "y": [1, 4, 2, 3], "sst": [14.0, 15.2, 15.6, 15.5]}
        ... )
        >>> result = xr.map_observations(
        ...     stations, "sst", grid=sea, length=2, variance=1, noise=0.1
        ... )
        >>> figure = plot.map_check(result)
        >>> dots = figure.axes[0].collections[0].get_array()
        >>> sorted(dots) == sorted(result["obs/outlier_score"].values)
        True
    """
    result = straightened(result)
    root = with_map_numbers(result)
    fields = select_keys(root, select)
    obs = observations_of(used_observations(result), fields, levels_of(root))
    if "withheld_score" in obs:
        residual_name, score_name = "withheld_residual", "withheld_score"
        group = result["parameters"].attrs.get("cross_validate", "group")
        method = f"with each {plain(group)} withheld"
    else:
        residual_name, score_name = "loo_residual", "outlier_score"
        method = "leave-one-out"
    # The stated error is the residual over the score, so a score of zero is of no use.
    all_scores = obs[score_name].values
    obs = obs.isel(obs=np.isfinite(all_scores) & (all_scores != 0))
    if not obs.sizes["obs"]:
        raise ValueError("This map has no residuals to check. Give `cross_validate`.")
    residual = obs[residual_name].values
    score = obs[score_name].values

    dims = fields["analysis"].dims
    is_plane = dims[-2:][0] in ("lat", "y")
    height = 8 * height_over_width(fields, 0.3, 0.8) if is_plane else 2.5
    figure = Figure((9, height + 4.4), dpi=150, layout="constrained")
    panels = figure.subplot_mosaic("aa;bc", height_ratios=[height, 3.6])
    if is_plane:
        _draw_in_space(panels["a"], fields, obs, score)
    else:
        panels["a"].plot(obs["x_position"], score, "k.", markersize=3)
        panels["a"].set(xlabel="x", ylabel="score")
    keys = [str(dim) for dim in dims[:-2] if dim not in ("time", "component")]
    _draw_calibration(panels["b"], score, _scores_by_key(obs, score, keys))
    _draw_by_stated_error(panels["c"], residual, residual / score)
    title = plain(result.attrs["title"])
    figure.suptitle(f"{title}: {score.size:,} residuals, {method}", fontsize=10)
    return figure


def _draw_in_space(
    panel: Axes, fields: xarray.Dataset, obs: xarray.Dataset, score: NDArray
) -> None:
    """Draw each score as a coloured dot, over the land of the first level."""
    order = np.argsort(np.abs(score))  # The worst are drawn last, and so show.
    x, y = positions_on(fields, obs)
    dots = panel.scatter(
        x[order],
        y[order],
        s=np.clip(20_000 / score.size, 1, 18),
        c=score[order],
        cmap="RdBu_r",
        vmin=-4,
        vmax=4,
        edgecolors="0.5",
        linewidths=0.2 if score.size < 5000 else 0.0,
        zorder=3,
        rasterized=True,
    )
    panel.set_box_aspect(height_over_width(fields, 0.15, 2))
    add_colour_bar(panel, dots, "residual over stated error", score)
    surface = fields[["mask"]].isel(depth=0, missing_dims="ignore")
    title = "(a) Scores. One colour over a region means a bias there"
    finish_panel(panel, surface, title, longitude_steps=9)
    panel.tick_params(labelbottom=True, labelleft=True)


def _scores_by_key(
    obs: xarray.Dataset, score: NDArray, keys: list[str]
) -> dict[str, NDArray]:
    """Split the scores by the first key, under labels such as "season DJF".

    Nothing is returned if the key has too many values to give each a curve, or only
    one, whose curve would lie under that of all the scores.
    """
    if not keys or f"observation_{keys[0]}" not in obs:
        return {}
    column = obs[f"observation_{keys[0]}"].values
    values = sorted(set(column.tolist()), key=str)
    if not 1 < len(values) <= _MOST_CURVES:
        return {}
    return {f"{keys[0]} {value}": score[column == value] for value in values}


def _share_inside(score: NDArray, probability: NDArray) -> NDArray:
    """Return the share of the scores in the Gaussian interval of each probability."""
    half_width = ndtri(0.5 + probability / 2)
    return np.searchsorted(np.sort(np.abs(score)), half_width) / score.size


def _draw_calibration(
    panel: Axes, score: NDArray, subsets: Mapping[str, NDArray]
) -> None:
    """Draw the share inside each interval, for all the scores and for some subsets."""
    probability = np.linspace(0, 0.995, 200)
    panel.plot([0, 100], [0, 100], color="0.7", linewidth=1)
    for name, subset in subsets.items():
        share = _share_inside(subset, probability)
        panel.plot(100 * probability, 100 * share, linewidth=0.8, label=plain(name))
    inside_50, inside_95 = _share_inside(score, np.array([0.5, 0.95]))
    label = f"all: {inside_50:.0%} at 50%, {inside_95:.1%} at 95%"
    share = _share_inside(score, probability)
    panel.plot(100 * probability, 100 * share, "k", label=label)
    panel.legend(fontsize=8, frameon=False, loc="lower right")
    panel.set(
        xlim=(0, 100),
        ylim=(0, 100),
        xlabel="Gaussian interval of the stated error (%)",
        ylabel="residuals inside it (%)",
    )
    title = "(b) Below the line, the errors are too small"
    panel.set_title(title, loc="left", fontsize=9)


def _draw_by_stated_error(panel: Axes, residual: NDArray, stated_std: NDArray) -> None:
    """Draw the residuals' rms against their stated error, in bins of equal counts."""
    count = int(np.clip(residual.size // _LEAST_RESIDUALS_PER_BIN, 1, _MOST_BINS))
    bins = np.array_split(np.argsort(stated_std), count)

    def rms_in_bins(values: NDArray) -> NDArray:
        return np.array([np.sqrt(np.mean(values[rows] ** 2)) for rows in bins])

    stated = rms_in_bins(stated_std)
    actual = rms_in_bins(residual)
    ends = 0.7 * min(stated.min(), actual.min()), 1.4 * max(stated.max(), actual.max())
    panel.loglog(ends, ends, color="0.7", linewidth=1)
    panel.loglog(stated, actual, "ko", markersize=4)
    for axis in (panel.xaxis, panel.yaxis):
        label_log_axis(axis, *ends)
    panel.set(
        xlim=ends, ylim=ends, xlabel="stated error", ylabel="rms of the residuals"
    )
    title = f"(c) In {count} groups, by the stated error"
    panel.set_title(title, loc="left", fontsize=9)
