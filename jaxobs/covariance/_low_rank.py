"""A covariance made of a few modes: EOFs, or an ensemble's anomalies."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_floats
from jaxobs._linalg import Rows, dot, eigenpairs, root_or_zero
from jaxobs.covariance._operator import Checks, FromRoot


class LowRank(FromRoot):
    """The sum of m m' over `modes` m, of shape (mode, ...). NaN marks land.

    For EOFs, each mode is a pattern times the square root of its eigenvalue.

    `shortened` squares the correlation exactly, with products of pairs of modes.

    >>> LowRank.from_ensemble([[0.0, 1.0], [2.0, 5.0]]).diagonal().round(6).tolist()
    [2.0, 8.0]
    """

    modes: Float[Array, " mode *shape"]

    def __init__(self, modes: ArrayLike | list) -> None:
        self.modes = _stacked("modes", modes, 1)

    @classmethod
    def from_ensemble(
        cls, members: ArrayLike | list, *, rank: int | None = None
    ) -> "LowRank":
        """The sample covariance of `members`, or of their leading `rank` EOFs."""
        members = _stacked("members", members, 2)
        count, land = len(members), jnp.isnan(members)
        if rank is not None and not 0 < rank < count:
            raise ValueError(f"`rank` must be from 1 to {count - 1}, got {rank}.")
        values = jnp.where(land, 0, members).reshape(count, -1)
        modes = (values - values.mean(axis=0, keepdims=True)) / math.sqrt(count - 1)
        if rank is not None:
            modes = dot(eigenpairs(dot(modes, modes.T))[1].T[:rank], modes)
        modes = modes.reshape(-1, *members.shape[1:])
        # A gap in some members only is made infinite, for the checks to refuse.
        gap = jnp.where(land.all(axis=0), jnp.nan, jnp.inf).astype(modes.dtype)
        return cls(jnp.where(land.any(axis=0)[None], gap[None], modes))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.modes.shape[1:]

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.modes.shape[:1]

    def diagonal(self) -> Float[Array, "*shape"]:
        return self._given((self._rows() ** 2).sum(axis=0).reshape(self.shape))

    def shortened(self) -> "_Squared":
        return _Squared(self)

    def _rows(self) -> Float[Array, "mode n"]:
        at_sea = jnp.where(self._sea()[None], self.modes, 0)
        return at_sea.reshape(len(at_sea), -1)

    def _root(self, control: Array) -> Array:
        return dot(control, self._rows()).reshape(self.shape)

    def _sea(self) -> Bool[Array, "*shape"]:
        return ~jnp.isnan(self.modes).all(axis=0)

    def _checks(self) -> Checks:
        message = "Modes or members must be finite, except where all are NaN, on land."
        return {message: jnp.isfinite(self._rows()).all()}

    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        seen = (self._rows()[:, rows.nodes] * rows.coefficients[None]).sum(axis=2)
        return (seen**2).sum(axis=0)


class _Squared(FromRoot):
    """The modes m_i m_j / s, where s is the standard deviation, never all held."""

    original: LowRank

    @property
    def shape(self) -> tuple[int, ...]:
        return self.original.shape

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.original.control_shape * 2

    def diagonal(self) -> Float[Array, "*shape"]:
        return self.original.diagonal()

    def _root(self, control: Array) -> Array:
        modes = self.original._rows()
        std = root_or_zero((modes**2).sum(axis=0))
        products = (modes * dot(control, modes)).sum(axis=0)
        return (products / jnp.where(std > 0, std, 1)).reshape(self.shape)

    def _sea(self) -> Bool[Array, "*shape"]:
        return self.original._sea()

    def _checks(self) -> Checks:
        return self.original._checks()


def _stacked(name: str, given: ArrayLike | list, fewest: int) -> Array:
    array = as_floats(given)
    if array.ndim < 2 or len(array) < fewest:
        raise ValueError(
            f"`{name}` needs shape ({fewest} or more, ...), got {array.shape}. Put "
            f"{name} first."
        )
    return array
