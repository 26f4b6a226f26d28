"""The figure of a diagnosis: errors by group, correlations, and covariance curves.

A *group* is a set of observations that share one estimate. Its *key* says what they
have in common, as in `{"type": "ARGO_TEMPERATURE", "depth": 50}`.
"""

import json
import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation
from numpy.typing import NDArray

from jaxobs.covariance import correlation
from jaxobs.io._datasets import ESTIMATORS, describe_bases, groups_of, key_at, label
from jaxobs.plot._text import plain

_MOST_PANELS_OF_A_KIND = 6
_MOST_GROUP_LABELS = 25
_MOST_COLUMNS = 3
_VERTICAL_LABELS = {
    "pressure": "pressure (hPa)",
    "depth": "depth (m)",
    "height": "height (m)",
    "level": "level",
}


class _Series(NamedTuple):
    """The groups whose errors share a panel.

    Attributes:
        along: The one key in which they differ, which is the channel or a vertical
            coordinate. It is None for the groups that belong to no such series.
        groups: Their indices.
    """

    along: str | None
    groups: list[int]


def diagnosis(result: xarray.DataTree) -> Figure:
    """Draw the estimated observation errors, and the covariances behind them.

    There are three kinds of panel, with up to six of each:

    - **Errors.** Each estimator has a dot at its standard deviation, and a line over
      its 95% interval. The large black dot is the recommended one, a hollow dot is
      flagged as doubtful, and a grey tick is the error that was assigned. Groups that
      differ only in their level or channel are drawn as a profile or a spectrum, the
      largest first. The rest share the first panel. If they are several and all have
      assigned errors, they are divided by those, so 1 means that the run was right.
    - **Correlations between channels.** Colour away from the diagonal means that the
      channels share their errors, so a diagonal R would be wrong.
    - **Covariance against distance,** for the largest groups that have a fit. The black
      dots are the covariance of O-B, the observation minus the background, between
      pairs of observations. The red curves are fits to it. The jump from the curves to
      the dot at no distance is the observation error variance. The blue line is
      Desroziers' estimate of R. It should drop to zero beyond no distance, if the
      errors are independent and were assigned rightly.

    Args:
        result: A result of `xr.diagnose`, or its file as opened by
            `xarray.open_datatree`. A result by box is better drawn by `error_maps`.

    Returns:
        The figure. Save it with its `savefig`.

    Examples:
        These departures are simulated, from a system whose B and R are both rightly 4.
        So the recommended standard deviation is 2.

        >>> import warnings
        >>> import numpy as np
        >>> import xarray
        >>> from jaxobs import plot, xr
        >>> observed = np.random.default_rng(0).normal(0, 8**0.5, 2000)
        >>> columns = {
        ...     "observed": observed,
        ...     "background": np.zeros(2000),
        ...     "analysis": observed / 2,
        ... }
        >>> departures = xarray.Dataset({k: ("obs", x) for k, x in columns.items()})
        >>> with warnings.catch_warnings(action="ignore"):  # Of the other estimators.
        ...     result = xr.diagnose(departures)
        >>> dot = plot.diagnosis(result).axes[0].lines[0]
        >>> print(dot.get_label(), dot.get_xdata().round(1))
        recommended [2.]
    """
    root = groups_of(result.to_dataset())
    drawings = _list_panels(result, root)
    # Three panels and one would leave a large blank.
    across = 2 if len(drawings) == 4 else min(len(drawings), _MOST_COLUMNS)
    down = math.ceil(len(drawings) / across)
    width = max(4.8 * across, 6)

    sentences = ["Observation errors, with 95% intervals. Hollow marks are flagged."]
    sentences += describe_bases(root)
    title_lines = []
    for sentence in sentences:
        title_lines += textwrap.wrap(sentence, width=int(14 * width))
    height = 3.7 * down + 0.6 + 0.17 * len(title_lines)
    figure = Figure((width, height), dpi=130, layout="constrained")
    figure.suptitle("\n".join(title_lines), fontsize=9)
    for place, draw in enumerate(drawings, start=1):
        draw(figure.add_subplot(down, across, place))
    return figure


def _list_panels(
    result: xarray.DataTree, root: xarray.Dataset
) -> list[Callable[[Axes], None]]:
    """Return a function for each panel, which draws on the axes that it is given."""
    keys = [key_at(root, index) for index in range(root.sizes["group"])]
    counts = root["count"].values
    drawings: list[Callable[[Axes], None]] = []
    for series in _split_into_series(keys, counts)[:_MOST_PANELS_OF_A_KIND]:
        draw = partial(
            _draw_errors,
            estimates=root.isel(group=series.groups),
            keys=[keys[index] for index in series.groups],
            along=series.along,
        )
        drawings.append(draw)

    children = {
        name: node.to_dataset(inherit=False) for name, node in result.children.items()
    }
    matrices = [child for child in children.values() if "key" in child.attrs]
    for between_channels in matrices[:_MOST_PANELS_OF_A_KIND]:
        drawings.append(partial(_draw_correlations, between_channels=between_channels))

    if (in_space := children.get("in_space")) is not None:
        fitted = np.flatnonzero(in_space["length"].notnull().any("model"))
        largest_first = fitted[np.argsort(-counts[fitted], kind="stable")]
        for index in sorted(largest_first[:_MOST_PANELS_OF_A_KIND]):
            binned = in_space.isel(group=index)
            title = label(keys[index])
            drawings.append(partial(_draw_covariances, binned=binned, title=title))
    return drawings


def _split_into_series(keys: list[dict], counts: NDArray) -> list[_Series]:
    """Gather the groups that differ only in their channel or their level.

    The groups that are left over come first, as one series. The others follow, from
    the most observations to the fewest.
    """
    gathered: dict[tuple, _Series] = {}
    for index, key in enumerate(keys):
        numeric_names = (
            name
            for name in ("channel", *_VERTICAL_LABELS)
            if isinstance(key.get(name), int | float)
        )
        along = next(numeric_names, None)
        rest_of_key = tuple(value for name, value in key.items() if name != along)
        series = gathered.setdefault((along, rest_of_key), _Series(along, []))
        series.groups.append(index)

    profiles = [series for series in gathered.values() if len(series.groups) > 1]
    profiles.sort(key=lambda series: -counts[series.groups].sum())
    left_over = [
        series.groups[0] for series in gathered.values() if len(series.groups) == 1
    ]
    return [_Series(None, left_over), *profiles] if left_over else profiles


def _draw_errors(
    panel: Axes, estimates: xarray.Dataset, keys: list[dict], along: str | None
) -> None:
    """Draw the assigned and the estimated errors of one series of groups.

    The panel is *upright*, with the groups one above another, unless they are channels.
    """
    is_upright = along != "channel"
    assigned = np.sqrt(estimates["assigned_variance"].values)
    # Unlike quantities share an axis only as ratios.
    is_relative = along is None and len(keys) > 1 and bool((assigned > 0).all())
    unit = assigned if is_relative else np.ones(len(keys))
    places = np.array([key[along] for key in keys]) if along else np.arange(len(keys))

    if np.isfinite(assigned).any():
        _draw_marks(
            panel,
            places,
            assigned / unit,
            "|" if is_upright else "_",
            is_upright,
            color="0.5",
            markersize=12,
            label="assigned",
        )
    estimators = [
        name
        for name in ESTIMATORS
        if f"{name}_variance" in estimates and estimates[f"{name}_variance"].count()
    ]
    step = np.diff(np.sort(places)).min() if len(keys) > 1 else 1
    for number, name in enumerate(estimators):
        shift = 0.14 * step * (number - (len(estimators) - 1) / 2)
        _draw_estimator(panel, estimates, name, places + shift, unit, is_upright)

    quantity = "standard deviation"
    if is_relative:
        quantity += " / assigned"
    _finish_error_axis(panel, quantity, is_upright)
    _finish_group_axis(panel, keys, along)
    if panel.lines:
        _add_legend_below(panel)


def _add_legend_below(panel: Axes) -> None:
    """Put the legend under the axis's label, since marks may fill the whole panel."""
    past_the_label = ScaledTranslation(0, -0.5, panel.figure.dpi_scale_trans)  # Inches.
    panel.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=panel.transAxes + past_the_label,
        ncols=3,
        fontsize=7,
        columnspacing=1,
        handletextpad=0.2,
        frameon=False,
    )


def _draw_marks(
    panel: Axes,
    places: NDArray,
    errors: NDArray,
    marker: str,
    is_upright: bool,
    **style: Any,
) -> None:
    x, y = (errors, places) if is_upright else (places, errors)
    panel.plot(x, y, marker, **style)


def _draw_estimator(
    panel: Axes,
    estimates: xarray.Dataset,
    name: str,
    places: NDArray,
    unit: NDArray,
    is_upright: bool,
) -> None:
    """Draw one estimator's standard deviations over `unit`, with their intervals."""
    std, low, high = (
        np.sqrt(estimates[f"{name}_{part}"].values.clip(0)) / unit
        for part in ("variance", "low", "high")
    )
    if name == "recommended":
        colour, size, width = "k", 6, 2
    else:
        # An estimator has the same colour in every figure.
        colour, size, width = f"C{list(ESTIMATORS).index(name) - 1}", 4, 1
    draw_intervals = panel.hlines if is_upright else panel.vlines
    draw_intervals(places, low, high, colour, linewidth=width)
    draw_dots = partial(
        _draw_marks, panel, marker=f"{colour}o", is_upright=is_upright, markersize=size
    )
    draw_dots(places, std, label=ESTIMATORS[name])
    is_flagged = estimates[f"{name}_flags"].values != 0
    draw_dots(places[is_flagged], std[is_flagged], markerfacecolor="w")


def _finish_error_axis(panel: Axes, quantity: str, is_upright: bool) -> None:
    """Label the errors' axis, and fit it to the marks. A wide range is logarithmic."""
    if is_upright:
        panel.set_xlabel(quantity)
        set_scale, set_limits = panel.set_xscale, panel.set_xlim
        marks = [line.get_xdata() for line in panel.lines]
    else:
        panel.set_ylabel(quantity)
        set_scale, set_limits = panel.set_yscale, panel.set_ylim
        marks = [line.get_ydata() for line in panel.lines]
    errors = np.concatenate(marks) if marks else np.ones(1)
    errors = errors[errors > 0]
    if not errors.size:
        return
    if errors.max() > 20 * errors.min():
        set_scale("log")
        set_limits(errors.min() / 2, 2 * errors.max())
    else:
        set_limits(0, 1.4 * errors.max())


def _finish_group_axis(panel: Axes, keys: list[dict], along: str | None) -> None:
    """Label the groups' axis with their names, or with the key that they run along."""
    if along is None:
        ticks = range(0, len(keys), math.ceil(len(keys) / _MOST_GROUP_LABELS))
        names = [plain(label(keys[index]))[:48] for index in ticks]
        panel.set_yticks(ticks, names, fontsize=7)
        panel.set_ylim(len(keys) - 0.5, -0.5)
        return
    panel.set_title(plain(label(keys[0] | {along: None})), fontsize=9)
    panel.yaxis.set_inverted(along in ("pressure", "depth"))
    if along == "channel":
        panel.set_xlabel("channel")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        panel.set_ylabel(_VERTICAL_LABELS[along])


def _draw_correlations(panel: Axes, between_channels: xarray.Dataset) -> None:
    """Draw the first estimator's matrix as correlations, made symmetric."""
    name = next(name for name in ESTIMATORS if f"{name}_covariance" in between_channels)
    covariance = between_channels[f"{name}_covariance"].values
    variance = covariance.diagonal()
    std = np.sqrt(np.where(variance > 0, variance, np.nan))
    correlations = (covariance + covariance.T) / 2 / np.outer(std, std)
    image = panel.imshow(correlations, vmin=-1, vmax=1, cmap="RdBu_r")
    panel.figure.colorbar(image, label=f"error correlation, by {ESTIMATORS[name]}")
    ticks = np.arange(0, std.size, math.ceil(std.size / 12))
    channels = [plain(channel) for channel in between_channels["row"].values[ticks]]
    panel.set_xticks(ticks, channels, fontsize=7)
    panel.set_yticks(ticks, channels, fontsize=7)
    panel.set(xlabel="channel", facecolor="0.7")
    key = json.loads(between_channels.attrs["key"])
    panel.set_title(plain(label(key)), fontsize=9)


def _draw_covariances(panel: Axes, binned: xarray.Dataset, title: str) -> None:
    """Draw one group's covariances in bins of distance, with the fitted curves."""
    # Bins with few pairs are noisy, so they are shown only if there are few others.
    pairs = binned["pairs"].values
    least_pairs = 100 if (pairs >= 100).sum() > 3 else 20
    binned = binned.isel(bin=pairs >= least_pairs)
    distance = binned["distance"].values
    covariance = binned["departure_covariance"].values
    low, high = binned["departure_low"], binned["departure_high"]
    panel.vlines(distance, low, high, "0.4", linewidth=1)
    panel.plot(distance, covariance, "ko", markersize=3, label="O-B")
    lowest = covariance.min()
    if "desroziers_covariance" in binned:
        desroziers = binned["desroziers_covariance"].values
        lowest = np.fmin.reduce(desroziers, initial=lowest)
        panel.plot(distance, desroziers, "C0.:", label="R, by Desroziers")

    fine_distance = np.linspace(0, distance.max(), 200)
    for dashes, model in zip(("-", "--", "-."), binned["model"].values, strict=False):
        fit = binned.sel(model=model)
        shape = correlation(str(model))(fine_distance / fit["length"].item())
        curve = fit["background_variance"].item() * shape
        panel.plot(fine_distance, curve, f"C3{dashes}", linewidth=1, label=str(model))

    units = binned["distance"].attrs.get("units")
    panel.set_xlabel(f"distance ({units})" if units else "distance")
    panel.set_ylabel("covariance")
    peak = covariance[0]
    panel.set_ylim(min(0, 1.2 * lowest) - 0.05 * peak, 1.25 * peak)
    panel.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    panel.set_title(plain(title), fontsize=9)
    panel.legend(fontsize=7)
