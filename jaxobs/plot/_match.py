"""The figure of a covariance match: estimates, fitted covariances, explained share."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray

from jaxobs.io._files import count_of
from jaxobs.plot._sea import pointed_ends
from jaxobs.plot._text import comma_separated, plain

_MOST_LINES = 8
_MOST_LABELS = 20
_MOST_POINTS = 3000
_POSITION_NAMES = (
    ("lon", "lat"),
    ("longitude", "latitude"),
    ("x", "y"),
    ("x_position", "y_position"),
)


def covariance_match(result: xarray.DataTree) -> Figure:
    """Draw the estimates of a covariance match, and how well they fit the data.

    There are three panels:

    - The first has the estimated weights of the model's errors (Q) and the data's (R),
      each with one standard error either way. A hollow mark is flagged as doubtful,
      and "unresolved" means that the data cannot tell that weight from the others. If
      `lengths` were given, up to eight weights are drawn against the record's length.
      They should settle as it grows.
    - The second has the sample covariances against the fitted ones, which should lie
      on the diagonal. If the fit has a test, the title gives its cost. A cost far above
      its degrees of freedom means that the error model is wrong.
    - The third has the share of each series' variance that is model error. It is a map
      if each series has a place of its own.

    Args:
        result: A result of `xr.match_covariances`, or its file as opened by
            `xarray.open_datatree`.

    Returns:
        The figure. Save it with its `savefig`.

    Examples:
        The departures are simulated with Q = 1 and R = 4, which the marks of the first
        panel recover.

        >>> import jax
        >>> import numpy as np
        >>> import xarray
        >>> from jaxobs import matching, plot, xr
        >>> model = matching.ErrorModel([[0.9]], [[1.0]], [[1.0]], [[1.0]])
        >>> record = model.simulate([1.0, 4.0], jax.random.key(0), 4000)
        >>> departures = xarray.DataArray(np.asarray(record), dims=("time", "station"))
        >>> figure = plot.covariance_match(xr.match_covariances(departures, model))
        >>> bars, marks = figure.axes[0].collections
        >>> marks.get_offsets()[:, 1].round().tolist()
        [1.0, 4.0]
    """
    match = result.to_dataset()
    figure = Figure((14, 4.3), dpi=130, layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1, 0.9, 1.15))
    if "length" in match.dims and match.sizes["parameter"] <= _MOST_LINES:
        draw_estimates_by_length(left, match)
    else:
        _draw_estimates(left, match)
    _draw_covariances(middle, match)
    _draw_explained_share(right, match)
    return figure


def draw_estimates_by_length(panel: Axes, match: xarray.Dataset) -> None:
    """Draw a line for each parameter, against the length of the record used."""
    lengths = match["length"].values
    count = match.sizes["parameter"]
    for index, name in enumerate(match["parameter"].values):
        estimates = match["estimate_by_length"].values[:, index]
        errors = match["standard_error_by_length"].values[:, index]
        flags = match["flags_by_length"].values[:, index]
        # Each parameter is shifted a little, so that the bars do not hide each other.
        x = lengths + (index - (count - 1) / 2) * 0.008 * lengths.max()
        label = plain(name)
        if np.isnan(estimates).all():
            label += " (unresolved)"
        panel.plot(x, estimates, f"C{index}", linewidth=1, label=label)
        _draw_marks(panel, x, estimates, errors, flags, f"C{index}")
    panel.set(xlabel="steps of the record", ylabel="estimate")
    panel.legend(ncols=min(count, 4), fontsize=8)
    _finish_estimates(panel)


def _draw_estimates(panel: Axes, match: xarray.Dataset) -> None:
    """Draw the parameters side by side, and name some or all of them."""
    names = match["parameter"].values
    estimates = match["estimate"].values
    errors = match["standard_error"].values
    x = np.arange(len(names))
    _draw_marks(panel, x, estimates, errors, match["flags"].values, "C0")
    if len(names) <= _MOST_LABELS:
        for place in x[np.isnan(estimates)]:
            panel.text(
                place,
                0.5,
                "unresolved",
                transform=panel.get_xaxis_transform(),
                rotation=90,
                ha="center",
                va="center",
                color="0.4",
            )
    stride = math.ceil(len(names) / _MOST_LABELS)
    labels = [plain(name) for name in names[::stride]]
    is_crowded = len("".join(labels)) > 30
    panel.set_xticks(x[::stride], labels, rotation=90 if is_crowded else 0)
    panel.set(xlim=(-0.5, len(names) - 0.5), ylabel="estimate")
    _finish_estimates(panel)


def _draw_marks(
    panel: Axes,
    x: NDArray,
    values: NDArray,
    errors: NDArray,
    flags: NDArray,
    colour: str,
) -> None:
    """Draw values with a bar of one error each way. Flagged ones are hollow."""
    errors = np.where(np.isfinite(errors), errors, np.nan)
    panel.vlines(x, values - errors, values + errors, colour, linewidth=1)
    faces = np.where(flags == 0, colour, "white")
    panel.scatter(x, values, 20, faces.tolist(), edgecolors=colour, zorder=3)


def _finish_estimates(panel: Axes) -> None:
    panel.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    panel.set_title("One standard error; hollow marks are flagged", fontsize=10)


def _draw_covariances(panel: Axes, match: xarray.Dataset) -> None:
    """Draw the sample against the fitted covariances, coloured by statistic."""
    for index, label in enumerate(match["statistic"].values):
        fitted = match["fitted"].values[index].ravel()
        sample = match["sample"].values[index].ravel()
        # Show the largest, and a fair sample of the rest.
        order = np.argsort(-np.abs(np.nan_to_num(fitted)))
        stride = math.ceil(len(order) / _MOST_POINTS)
        shown = np.union1d(order[: match.sizes["row"]], order[::stride])
        size = np.clip(3000 / len(shown), 4, 25)
        panel.scatter(fitted[shown], sample[shown], size, alpha=0.6, lw=0, label=label)
    middle = float(match["sample"].median())
    panel.axline((middle, middle), slope=1, color="0.5", linewidth=0.8, zorder=0)
    units = plain(match["sample"].attrs.get("units") or "")
    panel.set_xlabel(comma_separated("fitted covariance", units))
    panel.set_ylabel(comma_separated("sample covariance", units))
    title = "Matched covariances"
    if np.isfinite(match.get("p_value", np.nan)):
        cost = float(match["cost"])
        title = f"Cost {cost:.4g} on {count_of(match['freedom'], 'degree')} of freedom"
    panel.set_title(title, fontsize=10)
    panel.legend(fontsize=8, ncols=math.ceil(match.sizes["statistic"] / 6))


def _draw_explained_share(panel: Axes, match: xarray.Dataset) -> None:
    """Draw the model's share of each series' variance, as a map if that is possible."""
    share = match["explained_share"].squeeze(drop=True)
    panel.set_title("Share of the variance that is model error", fontsize=10)
    if names := _map_coordinates(share):
        x, y = (_broadcast_coordinate(share, name) for name in names)
        panel.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
        _draw_share_map(panel, x, y, share.values)
        return

    errors = np.zeros(share.size)
    if "explained_share_standard_error" in match:
        errors = match["explained_share_standard_error"].values.ravel()
    no_flags = np.zeros(share.size, int)
    places = np.arange(share.size)
    _draw_marks(panel, places, share.values.ravel(), errors, no_flags, "C0")
    panel.set(xlabel="series", xlim=(-0.5, share.size - 0.5))
    panel.update_datalim([(0, 0), (0, 1)])  # Always show from none to all.
    panel.autoscale_view()
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.yaxis.set_major_formatter(PercentFormatter(1))


def _map_coordinates(share: xarray.DataArray) -> tuple[Hashable, ...] | None:
    """Return the names of an x and a y that give each series its own place, if any."""
    if share.ndim > 2:
        return None
    candidates = [pair for pair in _POSITION_NAMES if set(pair) <= set(share.coords)]
    if candidates:
        names = candidates[0]
    elif share.ndim == 2:
        names = share.dims[::-1]
    else:
        return None
    x, y = (_broadcast_coordinate(share, name) for name in names)
    if x.dtype.kind not in "iuf" or y.dtype.kind not in "iuf":
        return None
    places = set(zip(x.flat, y.flat, strict=True))
    return names if len(places) == share.size else None


def _broadcast_coordinate(share: xarray.DataArray, name: Hashable) -> NDArray:
    """Return one of the coordinates of `share`, in the shape of `share` itself."""
    return share[name].broadcast_like(share).transpose(*share.dims).values


def _draw_share_map(panel: Axes, x: NDArray, y: NDArray, share: NDArray) -> None:
    """Draw the shares as cells if they lie on a grid, and otherwise as dots."""
    scale: dict[str, Any] = {"vmin": 0, "vmax": 1, "cmap": "viridis"}
    if share.ndim == 2 and np.isfinite(x).all() and np.isfinite(y).all():
        panel.set_facecolor("0.88")
        drawn = panel.pcolormesh(x, y, share, shading="nearest", **scale)
    else:
        drawn = panel.scatter(x, y, np.clip(6000 / share.size, 6, 80), share, **scale)
    extend = pointed_ends(
        is_below=bool((share < 0).any()), is_above=bool((share > 1).any())
    )
    panel.figure.colorbar(drawn, ax=panel, format=PercentFormatter(1), extend=extend)
