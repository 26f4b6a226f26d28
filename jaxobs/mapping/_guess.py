"""Where a fit starts: parameters of the size that the data and the grid suggest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxobs._checks import as_array, is_traced, on_host
from jaxobs._linalg import dot
from jaxobs.geometry._frame import Frame
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._data import Data
from jaxobs.mapping._effects import between_knots
from jaxobs.mapping._lattice import make_lattice
from jaxobs.mapping._model import GAUSSIAN, Model, Parameters
from jaxobs.mapping._posterior import observed
from jaxobs.mapping._space import ASPECT, FIELDS, LENGTH, NAMES, Space, present

# The shares of the anomalies' variance at which the components start.
_FIELD, _NOISE, _OFFSET, _LEAST_MEAN, _TREND = 0.7, 0.15, 0.05, 0.1, 0.1
# The lengths that a fit may reach, in cells. Rounding grows as the fourth power.
SHORTEST, LONGEST = 0.25, 250.0
_LONGEST_CURRENTS = 40.0  # Their norm's grows as the sixth.
_LEAST = 1e-6  # Of a variance, as a share of its guess.
_ROWS_PER_CONTROL, _CONTROLS = 32, (36, 400)
# How far the logarithm of each constant may be from a guess that only the data's own
# variance informs. Parameters that are given as a start are trusted more.
_PRIOR_STDS = {"length": 1.2, "aspect": 1.0, "variance": 1.3, "noise": 2.2}
_PRIOR_STDS |= {"mean_variance": 1.5, "site_share": 2.5, "correlation": 1.0}
_PRIOR_STD, _FROM_A_START = np.array([_PRIOR_STDS.get(x, 2.0) for x in NAMES]), 0.6
# These differ too much from level to level to be taken from a start.
_FROM_THE_DATA = (
    *("mean_variance", "cycle_variance"),
    *("variance_ratio", "noise_ratio", "offset_ratio"),
)


def make_space(
    model: Model,
    data: Data,
    given: dict[str, Any],
    start: Parameters | None,
    *,
    stationary: bool,
    anisotropic: bool,
    stride: int,
) -> Space:
    """Return the space of a search, whose origin is the `given` values and a guess."""
    frame = model.grid.frame
    ndim, length = len(frame.axes), given.pop("length")
    lengths = tuple(length) if isinstance(length, tuple | list) else (length,) * ndim
    if len(lengths) != ndim or (lengths[0] is None) != (lengths[ndim > 1] is None):
        raise ValueError(
            f"`length` needs one entry for each of the grid's {ndim} axes, and must "
            "give both horizontal ones or neither."
        )
    if anisotropic and (lengths[0] is not None or ndim != 2):
        raise ValueError(
            "`anisotropic` fits the lengths of a plane, so give it or `length`."
        )
    guess, rounding = on_host(first_guess(model, data))
    if start is not None:
        guess = on_host(
            start._replace(**{x: getattr(guess, x) for x in _FROM_THE_DATA})
        )
    guessed = (
        guess.length if isinstance(guess.length, tuple) else (guess.length,) * ndim
    )
    has_offsets = model.cruises > 0 or given["offset_variance"] is not None
    guess = guess._replace(
        length=tuple(
            b if a is None else a for a, b in zip(lengths, guessed, strict=True)
        ),
        offset_variance=guess.offset_variance * has_offsets,
        # `Space.parameters` fills this in.
        coastal_length=()
        if model.uniform and ndim < 3 and not model.timeline
        else None,
        inflation=1.0,
        doubt=0.0,
    )._replace(**{name: x for name, x in given.items() if x is not None})
    is_free = {
        name: is_present and given.get(name) is None
        for name, is_present in zip(NAMES, present(model), strict=True)
    } | {
        "length": lengths[0] is None,
        "aspect": lengths[-1] is None and (anisotropic or ndim == 3),
    }
    may_vary = np.array([is_free[name] for name in NAMES[:FIELDS]])
    may_vary[ASPECT] = lengths[-1] is None and ndim > 1
    may_vary[LENGTH] &= ndim < 3
    controls = int(np.clip(data.values.size // _ROWS_PER_CONTROL, *_CONTROLS))
    xp = jnp if is_traced(guess, rounding) else np
    limits = np.array([-np.inf, np.inf])
    if is_free["length"]:
        cells = cell_widths(frame)[:2]
        longest = _LONGEST_CURRENTS if model.currents else LONGEST
        reach = np.array([SHORTEST * stride * cells.max(), longest * cells.min()])
        limits = xp.log(reach / xp.mean(guess.length[0]))
    floors = [
        xp.log(_LEAST + rounding / (xp.nanmax(getattr(guess, name)) + 1e-300))
        if is_free[name]
        else -np.inf
        for name in ("variance", "noise")
    ]
    return Space(
        jax.tree.map(_with_no_gaps, guess._replace(tails=GAUSSIAN)),
        make_lattice(frame, 1 if stationary else controls),
        as_array(np.array([is_free[name] for name in NAMES])),
        as_array(may_vary & (not stationary)),
        as_array(_PRIOR_STD * (1 if start is None else _FROM_A_START)),
        as_array(limits),
        as_array(xp.array(floors)),
    )


def _with_no_gaps(value: Any) -> Array:
    """A NaN on land is ignored, but would spoil the slope."""
    xp = jnp if is_traced(value) else np
    return as_array(xp.where(xp.isnan(value), 1.0, xp.asarray(value, float)))


@jit_lightly(0)
def first_guess(model: Model, data: Data) -> tuple[Parameters, Float[Array, ""]]:
    """Return parameters with a length for each axis. A volume's vary in depth.

    Also return the variance of the values' rounding.
    """
    frame, count = model.grid.frame, jnp.maximum(data.is_used.sum(), 1)
    cells = cell_widths(frame)[:2]
    extent = np.exp(np.mean(np.log(cells * [x.size for x in frame.axes[:2]])))
    # It lies midway, in the logarithm, between the data's spacing and their extent.
    length = extent * jnp.minimum(count ** (-1 / (2 * cells.size)), 0.2)
    longest = _LONGEST_CURRENTS if model.currents else LONGEST
    length = jnp.clip(length, 2 * cells.max(), longest / 4 * cells.min())
    by_variable = [
        data.replace(values=jnp.where(data.places.component == k, data.values, jnp.nan))
        for k in range(2 * (model.variables > 1))
    ] or [data]
    variances = [anomaly_variances(model, rows) for rows in by_variable]
    within, between = variances[0]
    ratio = (variances[-1][0] / within).mean()
    ratio = jnp.where((ratio > 0) & jnp.isfinite(ratio), ratio, 1)
    lengths, variance = (length,) * cells.size, within[0]
    if len(frame.axes) == 3:
        depths = np.abs(frame.axes[2])
        variance = jnp.exp(jnp.interp(frame.axes[2], model.knots, jnp.log(within)))
        vertical = np.maximum(2 * np.abs(np.gradient(depths)), np.ptp(depths) / 20)
        lengths, variance = (*lengths, vertical[:, None, None]), variance[:, None, None]
    parameters = Parameters(
        length=lengths,
        variance=_FIELD * variance,
        noise=_NOISE * variance,
        offset_variance=_OFFSET * variance,
        mean_variance=between + _LEAST_MEAN * within,
        trend_variance=_TREND * within[0],
        time_length=_time_length(model, data),
        cycle_variance=2 * (within[0] + between[0]),
        variance_ratio=ratio,
        noise_ratio=ratio,
        offset_ratio=ratio,
    )
    return parameters, _rounding(by_variable[0])


def _time_length(model: Model, data: Data) -> Float[Array, ""]:
    """Return a tenth of the record, or if that is more, the usual step of its times."""
    if model.timeline is None:
        return jnp.ones(())
    gaps = jnp.diff(jnp.sort(jnp.where(data.is_used, data.places.time, jnp.nan)))
    span = jnp.nansum(gaps)
    return jnp.where(span > 0, span / jnp.clip((gaps > 0).sum(), 1, 10), 1)


def _rounding(data: Data) -> Float[Array, ""]:
    """Values that often tie are known no better than the usual step between them."""
    gaps = jnp.diff(jnp.sort(jnp.where(data.is_used, data.values, jnp.nan)))
    ties = (gaps == 0).sum() / jnp.maximum(data.is_used.sum(), 1)
    steps = jnp.sort(jnp.where(gaps > 0, gaps, jnp.inf))
    return jnp.nan_to_num(ties * steps[(gaps > 0).sum() // 2] ** 2 / 12, posinf=0)


def cell_widths(frame: Frame) -> np.ndarray:
    return np.array([np.median(frame.widths(k)) for k in range(len(frame.axes))])


def anomaly_variances(
    model: Model, data: Data
) -> tuple[Float[Array, " knot"], Float[Array, " knot"]]:
    """Return the data's variance within the seasons and between them, near each knot.

    A few gross errors hardly change them.
    """
    knots, shares = between_knots(model, data.places.H)
    knot = jnp.where(shares[:, 0] >= 0.5, knots[:, 0], knots[:, -1])
    shape, is_used = (model.seasons, model.knots.size), data.is_used

    def sums(values: Array) -> Float[Array, "season knot"]:
        return jnp.zeros(shape).at[data.places.season, knot].add(is_used * values)

    counts = sums(jnp.ones(is_used.size))
    means, anomalies = jnp.zeros(shape), observed(data)
    has_means = model.mean or model.season_means
    for _ in range(3 * has_means):
        means += sums(anomalies) / jnp.maximum(counts, 1)
        anomalies = _clipped(observed(data) - means[data.places.season, knot], is_used)
    anomalies = anomalies if has_means else _clipped(anomalies, is_used)
    total = jnp.maximum(counts.sum(axis=0), 1)
    common = model.mean * (counts * means).sum(axis=0) / total
    between = (counts * (means - common[None]) ** 2).sum(axis=0) / total

    # A knot with few data takes its variance from those beside it.
    squares = sums(anomalies**2).sum(axis=0)
    freedom = jnp.maximum(counts.sum(axis=0) - has_means * (counts > 0).sum(axis=0), 0)
    steps = np.abs(np.arange(shape[1])[:, None] - np.arange(shape[1]))
    nearness = jnp.asarray(0.05**steps) * (freedom * (squares > 0))[None]
    logs = jnp.log(jnp.where(squares > 0, squares, 1) / jnp.maximum(freedom, 1))
    within = jnp.exp(dot(nearness, logs) / nearness.sum(axis=1))
    return jnp.where(jnp.isfinite(within), within, between), between


def _clipped(anomalies: Array, is_used: Array) -> Array:
    sizes = jnp.sort(jnp.where(is_used, jnp.abs(anomalies), 0))
    bound = 3 * sizes[-1 - (is_used.sum() + 12) // 20]
    return jnp.where(bound > 0, jnp.clip(anomalies, -bound, bound), anomalies)
