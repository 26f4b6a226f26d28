"""Where a fit starts: parameters of the size that the data and the grid suggest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxobs._checks import as_array, is_traced, on_host
from jaxobs._linalg import dot
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._data import Data, values_or_zero
from jaxobs.mapping._effects import bracketing_knots
from jaxobs.mapping._lattice import make_lattice
from jaxobs.mapping._model import Model, cell_widths
from jaxobs.mapping._parameters import GAUSSIAN, Parameters, length_per_axis
from jaxobs.mapping._space import (
    ASPECT,
    LENGTH,
    NAMES,
    VARYING,
    Space,
    present_constants,
)

# The shares of the anomalies' variance at which the components start.
_FIELD_SHARE = 0.7
_NOISE_SHARE = 0.15
_OFFSET_SHARE = 0.05
_LEAST_MEAN_SHARE = 0.1
_TREND_SHARE = 0.1

# The lengths that a fit may reach, in cells. Rounding errors grow as the fourth power
# of the length, and in the norm of currents as the sixth.
_SHORTEST, _LONGEST, _LONGEST_FOR_CURRENTS = 0.25, 250.0, 40.0
_LEAST_VARIANCE = 1e-6  # As a share of its guess.
_ROWS_PER_CONTROL = 32
_FEWEST_CONTROLS, _MOST_CONTROLS = 36, 400

# How far the logarithm of each constant may be from a guess that only the data's own
# variance informs.
_USUAL_PRIOR_STD = 2.0
_PRIOR_STDS = {
    "length": 1.2,
    "aspect": 1.0,
    "variance": 1.3,
    "noise": 2.2,
    "mean_variance": 1.5,
    "site_share": 2.5,
    "correlation": 1.0,
}
# Parameters that are given as a start are trusted more, so those shrink by this factor.
_NARROWING_FOR_A_START = 0.6
# These differ too much from level to level to be taken from a start.
_ALWAYS_GUESSED = (
    "mean_variance",
    "cycle_variance",
    "variance_ratio",
    "noise_ratio",
    "offset_ratio",
)


def make_space(
    model: Model,
    data: Data,
    held: dict[str, Any],
    start: Parameters | None,
    *,
    stationary: bool,
    anisotropic: bool,
    stride: int,
) -> Space:
    """Return the space of a search, whose origin is the `held` values and a guess.

    `held` has the parameters that `fit` lets a user give, with None for one that is to
    be fitted. The other arguments are those of `fit`.
    """
    frame = model.grid.frame
    ndim = len(frame.axes)
    held = held | {"length": _checked_lengths(held["length"], ndim, anisotropic)}
    guess, rounding_variance = on_host(first_guess(model, data))
    if start is not None:
        from_data = {name: getattr(guess, name) for name in _ALWAYS_GUESSED}
        guess = on_host(start._replace(**from_data))
    guess = _origin(model, guess, held)

    is_free = {
        name: is_present and held.get(name) is None
        for name, is_present in zip(NAMES, present_constants(model), strict=True)
    }
    is_last_length_free = held["length"][-1] is None
    is_free["length"] = held["length"][0] is None
    is_free["aspect"] = is_last_length_free and (anisotropic or ndim == 3)
    may_vary = np.array([is_free[name] for name in NAMES[:VARYING]])
    may_vary[ASPECT] = is_last_length_free and ndim > 1
    # In the norm of currents, the bends of a varying length change the covariance far
    # more than the rows near them can tell, so mere chance would pass for evidence.
    may_vary[LENGTH] &= ndim < 3 and model.currents is None

    xp = jnp if is_traced(guess, rounding_variance) else np
    length_limits = np.array([-np.inf, np.inf])
    if is_free["length"]:
        cells = cell_widths(frame)[:2]
        shortest = _SHORTEST * stride * cells.max()
        longest = _longest_in_cells(model) * cells.min()
        length_limits = xp.log(np.array([shortest, longest]) / xp.mean(guess.length[0]))

    def floor(name: str) -> Any:
        if not is_free[name]:
            return -np.inf
        largest = xp.nanmax(getattr(guess, name)) + 1e-300
        return xp.log(_LEAST_VARIANCE + rounding_variance / largest)

    prior_std = np.array([_PRIOR_STDS.get(name, _USUAL_PRIOR_STD) for name in NAMES])
    if start is not None:
        prior_std *= _NARROWING_FOR_A_START
    controls = data.values.size // _ROWS_PER_CONTROL
    controls = int(np.clip(controls, _FEWEST_CONTROLS, _MOST_CONTROLS))
    return Space(
        guess=jax.tree.map(_replace_nan, guess._replace(tails=GAUSSIAN)),
        lattice=make_lattice(frame, 1 if stationary else controls),
        is_free=as_array(np.array([is_free[name] for name in NAMES])),
        may_vary=as_array(may_vary & (not stationary)),
        prior_std=as_array(prior_std),
        length_limits=as_array(length_limits),
        floors=as_array(xp.array([floor("variance"), floor("noise")])),
    )


def _checked_lengths(length: Any, ndim: int, anisotropic: bool) -> tuple:
    """Return the length to hold along each axis, with None for one to be fitted."""
    lengths = tuple(length) if isinstance(length, tuple | list) else (length,) * ndim
    is_horizontal_free = {entry is None for entry in lengths[:2]}
    if len(lengths) != ndim or len(is_horizontal_free) > 1:
        raise ValueError(
            f"`length` needs one entry for each of the grid's {ndim} axes, and must "
            "give both horizontal ones or neither."
        )
    if anisotropic and (lengths[0] is not None or ndim != 2):
        raise ValueError(
            "`anisotropic` fits the lengths of a plane, so give it or `length`."
        )
    return lengths


def _origin(model: Model, guess: Parameters, held: dict[str, Any]) -> Parameters:
    """Return the parameters at the origin: the `held` ones, and else the `guess`."""
    ndim = len(model.grid.shape)
    pairs = zip(held["length"], length_per_axis(guess.length, ndim), strict=True)
    lengths = tuple(guessed if given is None else given for given, guessed in pairs)
    has_offsets = model.cruises > 0 or held["offset_variance"] is not None
    has_coastal_length = model.uniform and ndim < 3 and not model.timeline
    guess = guess._replace(
        # A product keeps the guess's shape and type, and so the compiled programs.
        offset_variance=guess.offset_variance * has_offsets,
        # `Space.parameters` fills in the empty tuple.
        coastal_length=() if has_coastal_length else None,
        inflation=1.0,
        doubt=0.0,
    )
    given = {name: value for name, value in held.items() if value is not None}
    return guess._replace(**given | {"length": lengths})


def _replace_nan(value: Any) -> Array:
    """Replace NaN by 1. On land it would be ignored, but would spoil the slope."""
    xp = jnp if is_traced(value) else np
    return as_array(xp.where(xp.isnan(value), 1.0, xp.asarray(value, float)))


def _longest_in_cells(model: Model) -> float:
    return _LONGEST_FOR_CURRENTS if model.currents else _LONGEST


@jit_lightly(0)
def first_guess(model: Model, data: Data) -> tuple[Parameters, Float[Array, ""]]:
    """Return parameters that suit the data, and the variance of the values' rounding.

    The parameters have a length for each axis. In a volume, they vary in depth.
    """
    first_variable = data
    if model.variables > 1:
        first_variable = _keep_variable(data, 0)
    within, between = _anomaly_variances(model, first_variable)
    ratio = jnp.ones(())
    if model.variables > 1:
        second_within, _ = _anomaly_variances(model, _keep_variable(data, 1))
        ratio = (second_within / within).mean()
        ratio = jnp.where((ratio > 0) & jnp.isfinite(ratio), ratio, 1)

    axes = model.grid.frame.axes
    lengths: tuple = (_guess_length(model, data),) * len(axes[:2])
    variance = within[0]
    if len(axes) == 3:
        depths = np.abs(axes[2])
        vertical = np.maximum(2 * np.abs(np.gradient(depths)), np.ptp(depths) / 20)
        lengths = *lengths, vertical[:, None, None]
        by_level = jnp.exp(jnp.interp(axes[2], model.knots, jnp.log(within)))
        variance = by_level[:, None, None]
    parameters = Parameters(
        length=lengths,
        variance=_FIELD_SHARE * variance,
        noise=_NOISE_SHARE * variance,
        offset_variance=_OFFSET_SHARE * variance,
        mean_variance=between + _LEAST_MEAN_SHARE * within,
        trend_variance=_TREND_SHARE * within[0],
        time_length=_guess_time_length(model, data),
        cycle_variance=2 * (within[0] + between[0]),
        variance_ratio=ratio,
        noise_ratio=ratio,
        offset_ratio=ratio,
    )
    return parameters, _rounding_variance(first_variable)


def _keep_variable(data: Data, variable: int) -> Data:
    """Return a pair's data with the other variable's values missing."""
    is_kept = data.places.component == variable
    return data.replace(values=jnp.where(is_kept, data.values, jnp.nan))


def _guess_length(model: Model, data: Data) -> Float[Array, ""]:
    """Return the geometric mean of the data's spacing and the grid's extent.

    It is at most a fifth of that extent, and is kept well within the lengths' limits.
    """
    frame = model.grid.frame
    cells = cell_widths(frame)[:2]
    extent = np.exp(np.mean(np.log(cells * [axis.size for axis in frame.axes[:2]])))
    count = jnp.maximum(data.is_used.sum(), 1)
    length = extent * jnp.minimum(count ** (-1 / (2 * cells.size)), 0.2)
    return jnp.clip(length, 2 * cells.max(), _longest_in_cells(model) / 4 * cells.min())


def _guess_time_length(model: Model, data: Data) -> Float[Array, ""]:
    """Return a tenth of the record, or if that is more, the usual step of its times."""
    if model.timeline is None:
        return jnp.ones(())
    gaps = jnp.diff(jnp.sort(jnp.where(data.is_used, data.places.time, jnp.nan)))
    span = jnp.nansum(gaps)
    return jnp.where(span > 0, span / jnp.clip((gaps > 0).sum(), 1, 10), 1)


def _rounding_variance(data: Data) -> Float[Array, ""]:
    """Estimate the variance that rounding gave to the values.

    Values that often tie are known no better than the usual step between them.
    """
    gaps = jnp.diff(jnp.sort(jnp.where(data.is_used, data.values, jnp.nan)))
    tied_share = (gaps == 0).sum() / jnp.maximum(data.is_used.sum(), 1)
    steps = jnp.sort(jnp.where(gaps > 0, gaps, jnp.inf))
    median_step = steps[(gaps > 0).sum() // 2]
    return jnp.nan_to_num(tied_share * median_step**2 / 12, posinf=0)


def _anomaly_variances(
    model: Model, data: Data
) -> tuple[Float[Array, " knot"], Float[Array, " knot"]]:
    """Return the data's variance within the seasons and between them, near each knot.

    A few gross errors hardly change them.
    """
    knots, shares = bracketing_knots(model, data.places.H)
    nearest_knot = jnp.where(shares[:, 0] >= 0.5, knots[:, 0], knots[:, -1])
    group = data.places.season, nearest_knot
    shape = model.seasons, model.knots.size
    is_used = data.is_used
    values = values_or_zero(data)

    def group_sums(values: Array) -> Float[Array, "season knot"]:
        return jnp.zeros(shape).at[group].add(is_used * values)

    counts = group_sums(jnp.ones(is_used.size))
    freedom = counts.sum(axis=0)
    means = jnp.zeros(shape)
    if model.mean or model.season_means:
        anomalies = values
        for _ in range(3):  # Each round cuts the gross errors further back.
            means += group_sums(anomalies) / jnp.maximum(counts, 1)
            anomalies = _clip_gross_errors(values - means[group], is_used)
        freedom -= (counts > 0).sum(axis=0)
    else:
        anomalies = _clip_gross_errors(values, is_used)

    total = jnp.maximum(counts.sum(axis=0), 1)
    common_mean = jnp.zeros(model.knots.size)
    if model.mean:
        common_mean = (counts * means).sum(axis=0) / total
    between = (counts * (means - common_mean[None]) ** 2).sum(axis=0) / total
    within = _pool_over_knots(group_sums(anomalies**2).sum(axis=0), freedom)
    return jnp.where(jnp.isfinite(within), within, between), between


def _pool_over_knots(squares: Array, freedom: Array) -> Float[Array, " knot"]:
    """Return a variance at each knot. One with few data takes that of its neighbours.

    `squares` is each knot's sum of squares, with so many degrees of `freedom`.
    """
    numbers = np.arange(squares.size)
    nearness = jnp.asarray(0.05 ** np.abs(numbers[:, None] - numbers))
    weights = nearness * (freedom * (squares > 0))[None]
    logs = jnp.log(jnp.where(squares > 0, squares, 1) / jnp.maximum(freedom, 1))
    return jnp.exp(dot(weights, logs) / weights.sum(axis=1))


def _clip_gross_errors(anomalies: Array, is_used: Array) -> Array:
    """Clip the anomalies at three times the size that about 5% of them exceed."""
    sizes = jnp.sort(jnp.where(is_used, jnp.abs(anomalies), 0))
    exceeding = (is_used.sum() + 12) // 20
    bound = 3 * sizes[-1 - exceeding]
    return jnp.where(bound > 0, jnp.clip(anomalies, -bound, bound), anomalies)
