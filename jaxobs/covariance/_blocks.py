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
    too_coarse,
    unmasked,
)
from jaxobs._jit import jit
from jaxobs._linalg import symmetric_root, triangular_factors
from jaxobs._memory import require_bytes
from jaxobs.covariance._matrix import matrix_checks, split_variances, square
from jaxobs.covariance._operator import Checks, Covariance, is_positive, is_share
from jaxobs.geometry._labels import group_numbers, members_by_group

Blocks = Float[Array, "block slot slot"]


class _BlockDiagonal(Covariance):
    """Dense blocks, padded to the size of the largest."""

    slots: Int[Array, "block slot"] = eqx.field(repr=False)  # The observation in each.
    size: int = eqx.field(static=True)

    @abc.abstractmethod
    def _blocks(self) -> Blocks:
        """Anything finite where a slot is empty."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @jit
    def apply(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        return self._times(self._blocks(), x)

    @jit
    def solve(self, x: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        whiteners = self._whiteners()
        return self._times(whiteners.mT, self._times(whiteners, x))

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.shape

    @jit
    def sqrt(self, control: Float[ArrayLike, " obs"]) -> Float[Array, " obs"]:
        std, correlations = jax.vmap(split_variances)(self._among(self._sea()))
        roots = std[:, :, None] * jax.vmap(symmetric_root)(correlations)
        return self._times(roots, control)

    @jit
    def diagonal(self) -> Float[Array, " obs"]:
        return self._scatter(jnp.diagonal(self._blocks(), axis1=1, axis2=2))

    @jit
    def log_det(self) -> Float[Array, ""]:
        return -2 * jnp.log(jnp.diagonal(self._whiteners(), axis1=1, axis2=2)).sum()

    def factorised(self) -> "_FactorisedBlocks":
        return self._decoupled(self._sea())

    @jit
    def _decoupled(self, used: Bool[Array, " obs"]) -> "_FactorisedBlocks":
        blocks = self._among(used)
        whiteners = jax.vmap(triangular_factors)(blocks)[1]
        return _FactorisedBlocks(self.slots, self.size, blocks, whiteners)

    def _whiteners(self) -> Blocks:
        return self.factorised().whiteners

    def _among(self, used: Array) -> Blocks:
        kept = self._gather(used)
        blocks = self._blocks()
        identity = jnp.eye(kept.shape[1], dtype=blocks.dtype)[None]
        return jnp.where(kept[:, :, None] & kept[:, None], blocks, identity)

    def _times(self, blocks: Blocks, x: ArrayLike) -> Array:
        values = self._gather(self._taken(x))
        return self._scatter(
            jnp.einsum("bij,bj->bi", blocks, values, precision="highest")
        )

    def _gather(self, values: Array) -> Array:
        return values.at[self.slots].get(mode="fill", fill_value=0)

    def _scatter(self, values: Array) -> Array:
        return (
            jnp.zeros(self.size, values.dtype).at[self.slots].add(values, mode="drop")
        )

    def _set_groups(self, name: str, groups: np.ndarray) -> None:
        counts = np.bincount(groups)
        what = f"Holding {counts.size:,} blocks of up to {counts.max():,} observations"
        needed = 24 * counts.size * int(counts.max()) ** 2
        require_bytes(needed, what, f"Split the largest by `{name}`, or thin the data.")
        self.slots, self.size = jnp.asarray(members_by_group(groups)), groups.size


class _FactorisedBlocks(_BlockDiagonal):
    blocks: Blocks
    whiteners: Blocks  # W, where W' W is the block's inverse.

    def _blocks(self) -> Blocks:
        return self.blocks

    def _whiteners(self) -> Blocks:
        return self.whiteners


class ChannelBlocks(_BlockDiagonal):
    """Errors correlated between the channels of one report, any of which may be absent.

    Args:
        matrix: The covariance between channels.
        report: Each observation's label, of any kind: its footprint or its profile.
        channel: Each observation's row of `matrix`, counted from 0.

    >>> R = ChannelBlocks([[2.0, 1.0], [1.0, 3.0]], report=[7, 7, 8], channel=[0, 1, 1])
    >>> R.apply([0.0, 1.0, 0.0]).tolist()
    [1.0, 3.0, 0.0]
    """

    matrix: Float[Array, "channel channel"]
    channel: Int[Array, " obs"]

    def __init__(self, matrix: ArrayLike | list, *, report: Any, channel: Any) -> None:
        report, channel = unmasked((report, channel))
        self.matrix, reports = square("matrix", matrix), group_numbers("report", report)
        numbers, count = group_numbers("channel", channel), len(self.matrix)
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
        if np.unique(np.stack([reports, numbers]), axis=1).shape[1] < reports.size:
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
    """Errors correlated in time at each station (Desroziers, eq. 13).

    Two different observations are correlated by a exp(-((t1 - t2) / b)^2).

    Args:
        time: Each observation's time, as a number.
        station: Each one's label, of any kind. By default they are one series.
        variance: One number, or one for each observation.
        timescale: b, in the units of `time`.
        share: a, from 0 to 1. Near 1 the matrix is all but singular.

    >>> R = Serial([0.0, 6.0], variance=1.0, timescale=6.0, share=0.5)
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
        same = jnp.eye(time.shape[1], dtype=bool)[None]
        correlation = jnp.where(same, 1, self.share * jnp.exp(-(lag**2)))
        return std[:, :, None] * correlation * std[:, None]

    def _checks(self) -> Checks:
        return {
            "`time` must be finite.": jnp.isfinite(self.time).all(),
            "`variance` must be positive and finite.": is_positive(self.variance),
            "`timescale` must be positive and finite.": is_positive(self.timescale),
            "`share` must lie between 0 and 1.": is_share(self.share),
            too_coarse("time", "timescale"): is_resolved(self.time, self.timescale),
        }
