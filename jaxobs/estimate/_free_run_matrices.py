"""The matrix forms of Karspeck's and Fu's estimates."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxobs._linalg import dot
from jaxobs._stats import Moments, moments, ratio, safe_root
from jaxobs.estimate._desroziers import with_matrix_flags
from jaxobs.estimate._results import CovarianceEstimate, summarised
from jaxobs.estimate._samples import Blocks, as_values, block_table, only_group
from jaxobs.estimate._units import rescaled, unit_of

_RUNS = 12


class FuMatrices(NamedTuple):
    observation: CovarianceEstimate
    model: CovarianceEstimate


def fu_matrix(
    observed: Float[ArrayLike, "time place"],
    modelled: Float[ArrayLike, "time place"],
    *,
    block: Any = None,
) -> FuMatrices:
    """`fu` between places (Menemenlis and Chechelnitsky 2000, eq. 32-33).

    R = <y y'> - (<y m'> + <m y'>) / 2, and likewise P, with means removed. Each entry
    uses the times at which both places are known.

    Args:
        observed, modelled: y and m. NaN in either is a gap.
        block: Labels of independent sets of times, whose scatter gives the intervals.
            By default, 12 runs of consecutive times.
    """
    y, m = as_values(observed), as_values(modelled)
    if y.ndim != 2 or y.shape != m.shape or not y.size:
        raise ValueError(
            "`observed` and `modelled` need one shape, (time, place); got "
            f"{y.shape} and {m.shape}."
        )
    return _fu(y, m, block_table(block, len(y), _RUNS))


def karspeck_matrix(
    observed: Float[ArrayLike, "time place"],
    members: Float[ArrayLike, "member time place"],
    *,
    block: Any = None,
    remove_mean: bool = False,
) -> CovarianceEstimate:
    """`karspeck` between places: the mean over time of d d' - (k + 1) / k S.

    Args:
        observed, members: NaN in any of them is a gap.
        block: As for `fu_matrix`.
        remove_mean: As for `karspeck`, at each place.
    """
    y, members = as_values(observed), as_values(members)
    if y.ndim != 2 or members.shape[1:] != y.shape or len(members) < 2 or not y.size:
        raise ValueError(
            "`observed` needs shape (time, place), and `members` (2 or more, time, "
            f"place); got {y.shape} and {members.shape}."
        )
    return _karspeck(y, members, block_table(block, len(y), _RUNS), remove_mean)


def _one_group(table: Array) -> Blocks:
    return Blocks(jnp.zeros(len(table), jnp.int32), 1)


def _by_block(a: Array, b: Array, table: Array) -> Moments:
    def of_block(rows: Array) -> Moments:
        return moments.between_columns(*(x.at[rows].get(mode="fill") for x in (a, b)))

    return jax.lax.map(of_block, table)


def _summary(
    sums: Array, sizes: Array, scale: Array, blocks: Blocks, centred: bool
) -> CovarianceEstimate:
    """From each block's sums of products. `scale` is their factors' size."""
    count = blocks.total(sizes)
    value, scatter = blocks.mean(sums * ratio(count, count - centred), sizes)
    scale = jnp.maximum(scale[None], jnp.abs(value))
    found = summarised(value, scatter, scale, count, fewest=1 + centred)
    return with_matrix_flags(only_group(found))


def _std(values: Array, about_mean: bool = True) -> Array:
    values, known, _ = moments.centred(values, about_mean)
    return safe_root(ratio((values**2).sum(axis=0), known.sum(axis=0)))


@jax.jit
def _fu(y: Array, m: Array, table: Array) -> FuMatrices:
    blocks, known = _one_group(table), jnp.isfinite(y - m)
    unit = unit_of(y - m)
    y, m = (jnp.where(known, x / unit[None], jnp.nan) for x in (y, m))

    def covariance(a: Array, d: Array) -> CovarianceEstimate:
        parts = _by_block(a, d, table)
        sums, scale = blocks.products(parts, True), jnp.outer(_std(a), _std(d))
        sums, scale = ((x + x.mT) / 2 for x in (sums, scale))
        matrix = _summary(sums, parts.size, scale, blocks, True)
        return rescaled(matrix, jnp.outer(unit, unit))

    return FuMatrices(covariance(y, y - m), covariance(m, m - y))


@functools.partial(jax.jit, static_argnums=3)
def _karspeck(
    y: Array, members: Array, table: Array, remove_mean: bool
) -> CovarianceEstimate:
    blocks, k = _one_group(table), len(members)
    known = jnp.isfinite(y) & jnp.isfinite(members).all(axis=0)
    unit = unit_of(y - members[0])
    y, members = y / unit[None], jnp.where(known[None], members / unit[None, None], 0)
    mean = members.mean(axis=0)

    def products(values: Array) -> Array:
        values = jnp.where(known, values, jnp.nan)
        return blocks.products(_by_block(values, values, table), remove_mean)

    def add(total: Array, member: Array) -> tuple[Array, None]:
        return total - (k + 1) / (k * (k - 1)) * products(member - mean), None

    sums = jax.lax.scan(add, products(y - mean), members)[0]
    present = known.astype(sums.dtype).at[table].get(mode="fill", fill_value=0)
    std = _std(jnp.where(known, y - mean, jnp.nan), remove_mean)
    sizes = dot(present.mT, present)
    matrix = _summary(sums, sizes, jnp.outer(std, std), blocks, remove_mean)
    return rescaled(matrix, jnp.outer(unit, unit))
