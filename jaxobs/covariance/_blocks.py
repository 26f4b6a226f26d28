"""Observation errors correlated within a report or a series, and not between them."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxobs._checks import (
    as_coordinates,
    is_resolved,
    is_traced,
    number_or_shaped,
    shaped,
    too_coarse_message,
    unmasked,
)
from jaxobs._jit import jit
from jaxobs._linalg import symmetric_root, triangular_factors
from jaxobs._memory import require_bytes
from jaxobs.covariance._matrix import as_square_matrix, matrix_checks, split_variances
from jaxobs.covariance._operator import Checks, Covariance, is_positive, is_share
from jaxobs.geometry._labels import group_numbers, members_by_group

Blocks = Float[Array, "block slot slot"]


class _BlockDiagonal(Covariance):
    """A covariance of independent groups of observations, each with a dense block.

    Every block is padded to the size of the largest. A *slot* is one row of a block,
    and holds an observation or is empty.
    """

    slots: Int[Array, "block slot"] = eqx.field(repr=False)  # The observation in each.
    size: int = eqx.field(static=True)

    @abc.abstractmethod
    def _blocks(self) -> Blocks:
        """Return the blocks, which may hold anything finite where a slot is empty."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @jit
    def apply(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        """Multiply by the covariance, block by block.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The product, of the same shape.
        """
        return self._multiply(self._blocks(), x)

    @jit
    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        """Multiply by the inverse, by factorising each block.

        Args:
            x: An array of the operator's `shape`.

        Returns:
            The solution, of the same shape.
        """
        whiteners = self._whiteners()
        return self._multiply(whiteners.mT, self._multiply(whiteners, x))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.shape

    @jit
    def sqrt(self, control: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        """Multiply by a square root of each block.

        Args:
            control: An array of shape `control_shape`.

        Returns:
            The product, of the operator's `shape`.
        """
        std, correlations = jax.vmap(split_variances)(
            self._blocks_among(self._sea_mask())
        )
        roots = std[:, :, None] * jax.vmap(symmetric_root)(correlations)
        return self._multiply(roots, control)

    @jit
    def diagonal(self) -> Float[Array, " obs"]:
        """Return the variance of each observation."""
        return self._scatter(jnp.diagonal(self._blocks(), axis1=1, axis2=2))

    @jit
    def log_det(self) -> Float[Array, ""]:
        """Return the logarithm of the determinant, summed over the blocks."""
        return -2 * jnp.log(jnp.diagonal(self._whiteners(), axis1=1, axis2=2)).sum()

    def factorised(self) -> "_FactorisedBlocks":
        return self._decoupled(self._sea_mask())

    @jit
    def _decoupled(self, used: Bool[Array, " obs"]) -> "_FactorisedBlocks":
        blocks = self._blocks_among(used)
        whiteners = jax.vmap(triangular_factors)(blocks)[1]
        return _FactorisedBlocks(self.slots, self.size, blocks, whiteners)

    def _whiteners(self) -> Blocks:
        """Return for each block a matrix W, where W' W is the block's inverse."""
        return self.factorised().whiteners

    def _blocks_among(self, used: Array) -> Blocks:
        """Return the blocks, with the identity in empty and unused slots."""
        kept = self._gather(used)
        blocks = self._blocks()
        identity = jnp.eye(kept.shape[1], dtype=blocks.dtype)[None]
        return jnp.where(kept[:, :, None] & kept[:, None], blocks, identity)

    def _multiply(self, blocks: Blocks, x: ArrayLike) -> Array:
        values = self._gather(self._zero_on_land(x))
        return self._scatter(
            jnp.einsum("bij,bj->bi", blocks, values, precision="highest")
        )

    def _gather(self, values: Array) -> Array:
        """Arrange values by (block, slot), with zero in the empty slots."""
        return values.at[self.slots].get(mode="fill", fill_value=0)

    def _scatter(self, values: Array) -> Array:
        """Put values on (block, slot) back in the order of the observations."""
        return (
            jnp.zeros(self.size, values.dtype).at[self.slots].add(values, mode="drop")
        )

    def _set_groups(self, name: str, groups: np.ndarray) -> None:
        """Give each of the `groups` a block, if memory allows. `name` is for errors."""
        counts = np.bincount(groups)
        what = f"Holding {counts.size:,} blocks of up to {counts.max():,} observations"
        needed = 24 * counts.size * int(counts.max()) ** 2
        require_bytes(needed, what, f"Split the largest by `{name}`, or thin the data.")
        self.slots = jnp.asarray(members_by_group(groups))
        self.size = groups.size


class _FactorisedBlocks(_BlockDiagonal):
    """Blocks that keep their factors, for repeated solves."""

    blocks: Blocks
    whiteners: Blocks  # W, where W' W is the block's inverse.

    def _blocks(self) -> Blocks:
        return self.blocks

    def _whiteners(self) -> Blocks:
        return self.whiteners


class ChannelBlocks(_BlockDiagonal):
    """Errors that are correlated between the channels of one report.

    A *report* is a set of observations that are made together, such as the channels of
    one satellite footprint or the levels of one profile. Any of its channels may be
    absent. Different reports are independent.

    Args:
        matrix: The covariance between channels, of shape (channel, channel).
        report: The report of each observation, as a label of any kind.
        channel: The channel of each observation, as a row of `matrix` counted from 0.

    Examples:
        The second observation covaries with the first, which is in the same report, and
        not with the third.

        >>> from jaxobs import covariance
        >>> R = covariance.ChannelBlocks(
        ...     [[2.0, 1.0], [1.0, 3.0]], report=[7, 7, 8], channel=[0, 1, 1]
        ... )
        >>> R.apply([0.0, 1.0, 0.0]).tolist()
        [1.0, 3.0, 0.0]
    """

    matrix: Float[Array, "channel channel"]
    channel: Int[Array, " obs"]

    def __init__(self, matrix: ArrayLike | list, *, report: Any, channel: Any) -> None:
        report, channel = unmasked((report, channel))
        self.matrix = as_square_matrix("matrix", matrix)
        reports = group_numbers("report", report)
        channels = group_numbers("channel", channel)
        count = len(self.matrix)
        channel = np.asarray(channel)
        if channel.shape != reports.shape:
            raise ValueError(
                f"`channel` needs shape {reports.shape}, as `report` has, got "
                f"{channel.shape}."
            )
        if channel.dtype.kind not in "iu" or not np.isin(channel, range(count)).all():
            raise ValueError(
                f"`channel` must hold integers from 0 to {count - 1}: rows of "
                "`matrix`, and not the instrument's own channel numbers."
            )
        if np.unique(np.stack([reports, channels]), axis=1).shape[1] < reports.size:
            raise ValueError("A report holds the same channel twice.")
        self.channel = jnp.asarray(channel)
        self._set_groups("report", reports)

    def _blocks(self) -> Blocks:
        channels = self._gather(self.channel)
        symmetric = (self.matrix + self.matrix.T) / 2
        return symmetric[channels[:, :, None], channels[:, None]]

    def _checks(self) -> Checks:
        return matrix_checks(self.matrix)


class Serial(_BlockDiagonal):
    """Errors that are correlated in time at each station.

    Two different observations of one station, at times t1 and t2, have the correlation

        a exp(-((t1 - t2) / b)²)

    where a is the `share` and b is the `timescale` (Desroziers, "Observation error
    specifications", eq. 13). Different stations are independent.

    Args:
        time: The time of each observation, as a number.
        station: The station of each observation, as a label of any kind. By default
            they all form one series.
        variance: The error variance: one number, or one for each observation.
        timescale: b, in the units of `time`.
        share: a, the share of the variance that is correlated, from 0 to 1. Near 1 the
            matrix is all but singular.

    Examples:
        One timescale apart, the correlation is the share divided by e.

        >>> from jaxobs import covariance
        >>> R = covariance.Serial([0.0, 6.0], variance=1.0, timescale=6.0, share=0.5)
        >>> print(f"{R.apply([1.0, 0.0])[1]:.3f}")
        0.184
    """

    time: Float[Array, " obs"]
    variance: Array
    timescale: Float[Array, ""]
    share: Float[Array, ""]

    def __init__(
        self,
        time: ArrayLike | list,
        *,
        station: Any = None,
        variance: ArrayLike,
        timescale: ArrayLike,
        share: ArrayLike,
    ) -> None:
        if not is_traced(time) and np.asarray(time).dtype.kind not in "iuf":
            raise TypeError(
                "`time` must hold numbers. For dates, pass "
                '`(time - time.min()) / np.timedelta64(1, "h")`.'
            )
        (time,) = as_coordinates(time)
        station = np.zeros(time.size) if station is None else unmasked(station)
        self._set_groups("station", group_numbers("station", station))
        self.time = shaped("time", time, self.shape)
        self.variance = number_or_shaped("variance", variance, self.shape)
        self.timescale = shaped("timescale", timescale, ())
        self.share = shaped("share", share, ())

    def _blocks(self) -> Blocks:
        time = self._gather(self.time)
        std = self._gather(jnp.broadcast_to(jnp.sqrt(self.variance), self.shape))
        lag = (time[:, :, None] - time[:, None]) / self.timescale
        is_diagonal = jnp.eye(time.shape[1], dtype=bool)[None]
        correlation = jnp.where(is_diagonal, 1, self.share * jnp.exp(-(lag**2)))
        return std[:, :, None] * correlation * std[:, None]

    def _checks(self) -> Checks:
        return {
            "`time` must be finite.": jnp.isfinite(self.time).all(),
            "`variance` must be positive and finite.": is_positive(self.variance),
            "`timescale` must be positive and finite.": is_positive(self.timescale),
            "`share` must lie between 0 and 1.": is_share(self.share),
            too_coarse_message("time", "timescale"): is_resolved(
                self.time, self.timescale
            ),
        }
