"""Each group's estimates, from the sums of a free run."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.special import chdtri

from jaxobs._stats import Flag, chi_square_quantiles, flagged, ratio, safe_root
from jaxobs.estimate import VarianceEstimate, _karspeck
from jaxobs.estimate._results import FEWEST_BLOCKS, FEWEST_VALUES
from jaxobs.xr._common import by_row, fu_of_series
from jaxobs.xr._diagnosis._free_run._sums import (
    DEPARTURE,
    MODELLED,
    NO_TIME,
    OBSERVED,
    SPREAD,
    Cells,
    Sums,
)

_LONGEST = 2**17  # Periods.


def estimates(sums: Sums, members: float | None, remove_mean: bool) -> dict[str, Any]:
    """By name, along the groups. `members` is None for a single run."""
    cells = sums.cells()
    whole = cells.by_group()
    count, mean = whole.size, whole.means[DEPARTURE]
    assigned, with_assigned = sums.total("assigned").T
    found: dict[str, Any] = {
        "count": count.astype(int),
        "assigned_variance": assigned / np.where(with_assigned, with_assigned, np.nan),
        "background_departure_mean": mean,
        "background_departure_std": np.sqrt(whole.squares[DEPARTURE] / count),
    }
    if "bias" in sums.totals:
        found["bias_removed"] = sums.total("bias") / count
    within = (
        np.bincount(cells.group, x) for x in (cells.squares[OBSERVED], cells.size - 1)
    )
    found["box_scatter"] = by_row(_scatter, *within, count)
    if members is not None:
        found["spread_variance"] = whole.means[SPREAD]
        found |= _from_ensemble(sums, cells, whole, members, remove_mean)
    return found | _from_series(cells, count.size)


@jax.jit
def _scatter(squares: Array, freedom: Array, count: Array) -> VarianceEstimate:
    variance = jnp.where(freedom > 0, ratio(squares, freedom), jnp.nan)
    small, large = chi_square_quantiles(freedom)
    error = variance * safe_root(ratio(2 + 0 * freedom, freedom))
    flags = flagged({Flag.TOO_FEW: freedom < FEWEST_VALUES - 1})
    ends = variance / large, variance / small
    return VarianceEstimate(variance, error, *ends, count.astype(int), flags)


def _from_ensemble(
    sums: Sums, cells: Cells, whole: Cells, k: float, remove_mean: bool
) -> dict[str, Any]:
    count, mean = whole.size, whole.means[DEPARTURE]
    squares = whole.squares[DEPARTURE] + (not remove_mean) * count * mean**2
    spread = count * whole.means[SPREAD]
    diagonal = sums.total("fourth") * (1 - 2 / (k + 1))
    of_mean, square_trace = spread / count, diagonal  # As if they were uncorrelated.
    if "gram" in sums.totals:
        offsets, gram = sums.total("anomalies"), sums.total("gram")
        of_mean = (offsets**2).sum(axis=1) / count / (k - 1)
        products = np.einsum("gab,gab->g", gram, gram)
        if remove_mean:  # The Gram matrix then loses the offsets' outer product.
            between = np.einsum("ga,gab,gb->g", offsets, gram, offsets) / count
            products += ((k - 1) * of_mean) ** 2 - 2 * between
        trace = spread - remove_mean * of_mean
        diagonal = diagonal * (trace / np.where(spread > 0, spread, 1)) ** 2
        square_trace = _karspeck.trace_of_square(trace, products / (k - 1) ** 2, int(k))
    share = sums.total("noise_share") / count if "bias" in sums.totals else 0 * count
    columns = (count, squares, spread - remove_mean * of_mean, square_trace, diagonal)
    scatter = _scatter_between_periods(cells, whole, 1 + 1 / k, remove_mean)
    function = functools.partial(_karspeck_of, remove_mean=remove_mean)
    alike = _rows_alike(sums.total("blocks"), whole) if "blocks" in sums.totals else 1
    sizes = (np.full(count.size, x, np.float64) for x in (alike, k))
    found = by_row(function, *columns, share, scatter, *sizes)

    variance = whole.squares[DEPARTURE] / count
    chance = (alike * variance + of_mean) / np.maximum(count - alike, 1)
    biased = (mean**2 > 0.25 * variance) & (mean**2 > 9 * chance) & (count > 4 * alike)
    estimate = found["karspeck"]
    found["karspeck"] = estimate._replace(flags=estimate.flags | biased * Flag.BIASED)
    if "gram" not in sums.totals:
        del found["karspeck_effective_count"]
    return found


def _rows_alike(blocks: NDArray, whole: Cells) -> NDArray:
    """How many rows are worth one, where those of a profile clearly vary together.

    It is the variance of their mean, by the scatter between blocks of whole profiles,
    over what independent rows would give. Where chance could explain that, it is 1.
    """
    sizes, sums = blocks.transpose(1, 0, 2)
    count, mean = whole.size[:, None], whole.means[DEPARTURE][:, None]
    residuals, shares = (sums - sizes * mean) / count, sizes / count
    of_mean = (residuals**2 / np.maximum(1 - shares, 1e-6)).sum(axis=1)
    variance = whole.squares[DEPARTURE] / whole.size + of_mean
    alike = whole.size * of_mean / np.where(variance > 0, variance, 1)
    freedom = 1 / (shares**2).sum(axis=1) - 1
    clear = alike * freedom > chdtri(np.maximum(freedom, 1), 0.002)
    # In one profile alone, the mean takes all that its rows share.
    return np.where(
        freedom < 1e-6, whole.size, np.where(clear, np.maximum(alike, 1), 1)
    )


def _scatter_between_periods(
    cells: Cells, whole: Cells, c: float, remove_mean: bool
) -> NDArray:
    """Var F if periods are independent, whatever is correlated within one; or zero."""
    group = cells.group
    offsets = cells.means[DEPARTURE] - remove_mean * whole.means[DEPARTURE][group]
    excess = cells.squares[DEPARTURE] + cells.size * (
        offsets**2 - c * cells.means[SPREAD]
    )
    share = cells.size / whole.size[group]
    residuals = (excess - share * np.bincount(group, excess)[group]) / whole.size[group]
    variance = np.bincount(group, residuals**2 / np.maximum(1 - share, 1e-6))
    return variance * (np.bincount(group, share**2) < 1 / (FEWEST_BLOCKS - 1.5))


@functools.partial(jax.jit, static_argnames="remove_mean")
def _karspeck_of(*columns: Array, remove_mean: bool) -> dict[str, Any]:
    count, squares, spread, square_trace, diagonal, share, scatter, alike, k = columns
    n = jnp.maximum(count - remove_mean * alike, 0)
    variance = ratio(squares - (1 + 1 / k) * spread, n)
    traces = square_trace, diagonal
    precision = _karspeck.precision_from_sums(variance, n, spread, traces, k)
    expected, own = precision.terms.sum(axis=-1), precision.terms[:, :2].sum(axis=-1)
    # The noise in a bias that was removed is `share` times R, and common to a box.
    common = 2 * (jnp.maximum(variance, 0) * share / (1 + share)) ** 2
    allowed = jnp.maximum(expected + (alike - 1) * own, scatter) + common
    inflation = jnp.maximum(ratio(allowed, expected), 1)
    found = _karspeck.from_sums(n, squares, spread, square_trace, k, False, inflation)
    few = count < FEWEST_VALUES * alike
    flags = flagged({Flag.NEGATIVE: variance < 0, Flag.TOO_FEW: few})
    fields: Any = *(each / (1 + share) for each in found[:4]), count.astype(int), flags
    noise, both, model = precision.shares.T
    return {
        "karspeck": VarianceEstimate(*fields),
        "karspeck_effective_count": jnp.where(
            n > 0, precision.effective_count, jnp.nan
        ),
        "karspeck_inflation": jnp.where(n > 0, inflation, jnp.nan),
        "karspeck_observation_share": noise,
        "karspeck_cross_share": both,
        "karspeck_model_share": model,
    }


def _from_series(cells: Cells, groups: int) -> dict[str, Any]:
    """Fu's split of each group's series of means."""
    dated = np.flatnonzero(cells.period != NO_TIME)
    dated = dated[np.argsort(cells.group[dated], kind="stable")]
    group, period = cells.group[dated], cells.period[dated]
    if not dated.size or not (step := np.gcd.reduce(period - period.min())):
        return {}
    time = (period - period.min()) // step  # Yearly values are a step apart, not 12.
    length = int(time.max()) + 1
    if length > _LONGEST:
        raise ValueError(
            f"The times span {time.max():,} periods. Look for a wrong date, or give a "
            "longer `cycle`."
        )
    means = cells.means[[[OBSERVED], [MODELLED]], dated]
    found = fu_of_series(group, time, means, groups)
    return {
        "fu": found.observation,
        "fu_model": found.model,
        "fu_squared_bias": found.squared_bias,
    }
