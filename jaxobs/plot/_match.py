"""The figure of a covariance match: estimates, fitted covariances, explained share."""

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxobs.plot._text import plain

_MOST_LINES, _MOST_LABELS, _MOST_POINTS = 8, 20, 3000
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", "color": "0.4"}
_AXES = (
    ("lon", "lat"),
    ("longitude", "latitude"),
    ("x", "y"),
    ("x_position", "y_position"),
)


def covariance_match(result: xarray.DataTree) -> Figure:
    """Draw a result of `xr.match_covariances`, or a file's `xarray.open_datatree`.

    It shows the estimates (against the record's length, if `lengths` were given), the
    sample covariances against the fitted ones, and the share of variance explained.
    """
    found = result.to_dataset()
    figure = Figure((14, 4.3), dpi=130, layout="constrained")
    estimates, covariances, share = figure.subplots(1, 3, width_ratios=(1, 0.9, 1.15))
    by_length = "length" in found.dims and found.sizes["parameter"] <= _MOST_LINES
    (against_length if by_length else _estimates)(estimates, found)
    _covariances(covariances, found)
    error = found.get("explained_share_standard_error", 0 * found["explained_share"])
    _share(share, found["explained_share"], error)
    return figure


def against_length(axes: Axes, found: xarray.Dataset) -> None:
    lengths, count = found["length"].values, found.sizes["parameter"]
    for k, name in enumerate(found["parameter"].values):
        columns = (
            f"{each}_by_length" for each in ("estimate", "standard_error", "flags")
        )
        values, errors, flags = (found[column].values[:, k] for column in columns)
        x = lengths + (k - (count - 1) / 2) * 0.008 * lengths.max()
        label = plain(name) + (" (unresolved)" if np.isnan(values).all() else "")
        axes.plot(x, values, f"C{k}", linewidth=1, label=label)
        _marks(axes, x, values, errors, flags, f"C{k}")
    axes.set(xlabel="steps of the record", ylabel="estimate")
    axes.legend(ncols=min(count, 4), fontsize=8)
    _finish_estimates(axes)


def _estimates(axes: Axes, found: xarray.Dataset) -> None:
    names, values = found["parameter"].values, found["estimate"].values
    x = np.arange(len(names))
    _marks(axes, x, values, found["standard_error"].values, found["flags"].values, "C0")
    if len(names) <= _MOST_LABELS:
        for place in x[np.isnan(values)]:
            where = axes.get_xaxis_transform()
            axes.text(
                place, 0.5, "unresolved", transform=where, rotation=90, **_CENTRED
            )
    shown = slice(None, None, -(-len(names) // _MOST_LABELS))
    labels = [plain(name) for name in names[shown]]
    axes.set_xticks(x[shown], labels, rotation=90 * (len("".join(labels)) > 30))
    axes.set(xlim=(-0.5, len(names) - 0.5), ylabel="estimate")
    _finish_estimates(axes)


def _marks(
    axes: Axes, x: Any, values: Any, errors: Any, flags: Any, colour: str
) -> None:
    errors = np.where(np.isfinite(errors), errors, np.nan)
    axes.vlines(x, values - errors, values + errors, colour, linewidth=1)
    faces = np.where(flags == 0, colour, "white")
    axes.scatter(x, values, 20, faces.tolist(), edgecolors=colour, zorder=3)


def _finish_estimates(axes: Axes) -> None:
    axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.set_title("One standard error; hollow marks are flagged", fontsize=10)


def _covariances(axes: Axes, found: xarray.Dataset) -> None:
    for k, label in enumerate(found["statistic"].values):
        fitted, sample = (
            found[name].values[k].ravel() for name in ("fitted", "sample")
        )
        # The largest, and a fair sample of the rest.
        order = np.argsort(-np.abs(np.nan_to_num(fitted)))
        stride = -(-len(order) // _MOST_POINTS)
        shown = np.union1d(order[: found.sizes["row"]], order[::stride])
        size = np.clip(3000 / len(shown), 4, 25)
        axes.scatter(fitted[shown], sample[shown], size, alpha=0.6, lw=0, label=label)
    middle = float(found["sample"].median())
    axes.axline((middle, middle), slope=1, color="0.5", linewidth=0.8, zorder=0)
    units = found["sample"].attrs.get("units")
    units = f", {plain(units)}" if units else ""
    axes.set(xlabel=f"fitted covariance{units}", ylabel=f"sample covariance{units}")
    title = "Matched covariances"
    if np.isfinite(found.get("p_value", np.nan)):
        cost, freedom = float(found["cost"]), int(found["freedom"])
        title = f"Cost {cost:.4g} on {freedom} degrees of freedom"
    axes.set_title(title, fontsize=10)
    axes.legend(fontsize=8, ncols=-(-found.sizes["statistic"] // 6))


def _share(axes: Axes, share: xarray.DataArray, error: xarray.DataArray) -> None:
    share, error = share.squeeze(drop=True), error.squeeze(drop=True)
    axes.set_title("Share of the variance that is model error", fontsize=10)
    named = (pair for pair in _AXES if set(pair) <= set(share.coords))
    names = next(named, share.dims[::-1] if share.ndim == 2 else None)
    if names is not None and share.ndim <= 2:
        x, y = (
            share[name].broadcast_like(share).transpose(*share.dims) for name in names
        )
        numeric = {x.dtype.kind, y.dtype.kind} <= set("iuf")
        if (
            numeric
            and len(set(zip(x.values.flat, y.values.flat, strict=True))) == x.size
        ):
            axes.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
            return _map(axes, x.values, y.values, share.values)
    values, places = share.values.ravel(), np.arange(share.size)
    _marks(axes, places, values, error.values.ravel(), 0 * places, "C0")
    axes.set(xlabel="series", xlim=(-0.5, share.size - 0.5))
    axes.update_datalim([(0, 0), (0, 1)])
    axes.autoscale_view()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _map(axes: Axes, x: np.ndarray, y: np.ndarray, share: np.ndarray) -> None:
    scale: dict[str, Any] = {"vmin": 0, "vmax": 1, "cmap": "viridis"}
    if share.ndim == 2 and np.isfinite(x + y).all():
        axes.set_facecolor("0.88")
        drawn = axes.pcolormesh(x, y, share, shading="nearest", **scale)
    else:
        drawn = axes.scatter(x, y, np.clip(6000 / share.size, 6, 80), share, **scale)
    beyond = (share < 0).any() + 2 * (share > 1).any()
    extend = ("neither", "min", "max", "both")[beyond]
    axes.figure.colorbar(drawn, ax=axes, format=PercentFormatter(1), extend=extend)
