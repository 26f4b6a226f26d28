"""The figure that checks a map: residuals against the errors that were stated."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxobs.plot._panels import selected
from jaxobs.plot._sea import (
    colour_bar,
    finish_panel,
    height_over_width,
    label_plainly,
    positions_on,
    rows_of,
    used_rows,
    with_map_numbers,
)
from jaxobs.plot._straightened import straightened
from jaxobs.plot._text import plain

_MOST_BINS, _ROWS_A_BIN, _MOST_CURVES = 10, 40, 6


def map_check(
    result: xarray.DataTree, *, select: Mapping[str, Any] | None = None
) -> Figure:
    """Draw a map's residuals against their stated errors: in space, and by size.

    The residuals are those withheld by `cross_validate`, or else leave-one-out ones,
    which flatter a map of clustered data. A score is a residual over its stated
    standard deviation. `select` chooses one level or season, as `{"depth": 10}`.
    """
    result = straightened(result)
    fields, obs = selected(with_map_numbers(result), select), used_rows(result)
    obs = rows_of(obs, fields, np.ravel(result.to_dataset().get("depth", 0)))
    is_withheld = "withheld_score" in obs
    names = (
        ("withheld_residual", "withheld_score")
        if is_withheld
        else ("loo_residual", "outlier_score")
    )
    obs = obs.isel(obs=np.isfinite(obs[names[1]].values) & (obs[names[1]].values != 0))
    if not obs.sizes["obs"]:
        raise ValueError("This map has no residuals to check. Give `cross_validate`.")
    residual, score = (obs[name].values for name in names)

    is_plane = fields["analysis"].dims[-2:][0] in ("lat", "y")
    height = (
        8 * float(np.clip(height_over_width(fields), 0.3, 0.8)) if is_plane else 2.5
    )
    figure = Figure((9, height + 4.4), dpi=150, layout="constrained")
    panels = figure.subplot_mosaic("aa;bc", height_ratios=[height, 3.6])
    if is_plane:
        _draw_in_space(panels["a"], fields, obs, score)
    else:
        panels["a"].plot(obs["x_position"], score, "k.", markersize=3)
        panels["a"].set(xlabel="x", ylabel="score")
    _draw_calibration(
        panels["b"],
        obs,
        score,
        [
            str(x)
            for x in fields["analysis"].dims[:-2]
            if x not in ("time", "component")
        ],
    )
    _draw_by_size(panels["c"], residual, residual / score)
    group = result["parameters"].attrs.get("cross_validate", "group")
    kind = f"with each {plain(group)} withheld" if is_withheld else "leave-one-out"
    figure.suptitle(
        f"{plain(result.attrs['title'])}: {score.size:,} residuals, {kind}", fontsize=10
    )
    return figure


def _draw_in_space(
    panel: Axes, fields: xarray.Dataset, obs: xarray.Dataset, score: NDArray
) -> None:
    order = np.argsort(np.abs(score))  # The worst are drawn last, and so show.
    x, y = (column[order] for column in positions_on(fields, obs))
    size = np.clip(20_000 / score.size, 1, 18)
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -4, "vmax": 4, "zorder": 3}
    edges = {"edgecolors": "0.5", "linewidths": 0.2 * (score.size < 5000)}
    dots = panel.scatter(x, y, size, score[order], rasterized=True, **style, **edges)
    panel.set_box_aspect(np.clip(height_over_width(fields), 0.15, 2))
    colour_bar(panel, dots, "residual over stated error", score)
    surface = fields[["mask"]].isel(depth=0, missing_dims="ignore")
    finish_panel(
        panel, surface, "(a) Scores. One colour over a region means a bias there", 9
    )
    panel.tick_params(labelbottom=True, labelleft=True)


def _draw_calibration(
    panel: Axes, obs: xarray.Dataset, score: NDArray, keys: list[str]
) -> None:
    stated = np.linspace(0, 0.995, 200)

    def held(scores: NDArray, shares: NDArray) -> NDArray:
        return (
            np.searchsorted(np.sort(np.abs(scores)), ndtri(0.5 + shares / 2))
            / scores.size
        )

    panel.plot([0, 100], [0, 100], color="0.7", linewidth=1)
    column = obs.get(f"observation_{keys[0]}") if keys else None
    values = [] if column is None else list(dict.fromkeys(column.values.tolist()))
    for value in sorted(values, key=str) if len(values) <= _MOST_CURVES else ():
        chosen = score[obs[f"observation_{keys[0]}"].values == value]
        panel.plot(
            100 * stated,
            100 * held(chosen, stated),
            linewidth=0.8,
            label=plain(f"{keys[0]} {value}"),
        )
    half, most = held(score, np.array([0.5, 0.95]))
    label = f"all: {half:.0%} at 50%, {most:.1%} at 95%"
    panel.plot(100 * stated, 100 * held(score, stated), "k", label=label)
    panel.legend(fontsize=8, frameon=False, loc="lower right")
    panel.set(
        xlim=(0, 100),
        ylim=(0, 100),
        xlabel="Gaussian interval of the stated error (%)",
        ylabel="residuals inside it (%)",
    )
    panel.set_title(
        "(b) Below the line, the errors are too small", loc="left", fontsize=9
    )


def _draw_by_size(panel: Axes, residual: NDArray, std: NDArray) -> None:
    count = int(np.clip(std.size // _ROWS_A_BIN, 1, _MOST_BINS))
    bins = np.array_split(np.argsort(std), count)
    stated, actual = (
        np.array([np.sqrt(np.mean(x[rows] ** 2)) for rows in bins])
        for x in (std, residual)
    )
    ends = 0.7 * min(stated.min(), actual.min()), 1.4 * max(stated.max(), actual.max())
    panel.loglog(ends, ends, color="0.7", linewidth=1)
    panel.loglog(stated, actual, "ko", markersize=4)
    for axis in (panel.xaxis, panel.yaxis):
        label_plainly(axis, *ends)
    panel.set(
        xlim=ends, ylim=ends, xlabel="stated error", ylabel="rms of the residuals"
    )
    panel.set_title(
        f"(c) In {count} groups, by the stated error", loc="left", fontsize=9
    )
