"""A covariance made of a few modes: EOFs, or an ensemble's anomalies."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxobs._checks import as_floats
from jaxobs._linalg import Rows, dot, eigenpairs, root_or_zero
from jaxobs.covariance._operator import Checks, FromRoot


class LowRank(FromRoot):
    """A covariance made of a few modes, such as EOFs or an ensemble's anomalies.

    It is the sum of m m' over the modes m. Its `shortened` squares the correlation
    exactly, with the products of pairs of modes.

    Args:
        modes: The modes, along the first axis. NaN marks land. For EOFs, each mode is a
            pattern times the square root of its eigenvalue.

    Attributes:
        modes: The modes.

    Examples:
        The diagonal is the sample variance of two members, at each of two places.

        >>> from jaxobs import covariance
        >>> B = covariance.LowRank.from_ensemble([[0.0, 1.0], [2.0, 5.0]])
        >>> B.diagonal().round(6).tolist()
        [2.0, 8.0]
    """

    modes: Float[Array, " mode *shape"]

    def __init__(self, modes: ArrayLike | list) -> None:
        self.modes = _checked_stack("modes", modes, 1)

    @classmethod
    def from_ensemble(
        cls, members: ArrayLike | list, *, rank: int | None = None
    ) -> "LowRank":
        """Build the sample covariance of an ensemble.

        Args:
            members: Two or more states, along the first axis. NaN marks land, and must
                be in the same places in all of them.
            rank: How many of the leading EOFs to keep, fewer than there are members. By
                default the whole covariance is kept.

        Returns:
            The covariance, with a divisor of one less than the number of members.
        """
        members = _checked_stack("members", members, 2)
        count = len(members)
        land = jnp.isnan(members)
        if rank is not None and not 0 < rank < count:
            raise ValueError(f"`rank` must be from 1 to {count - 1}, got {rank}.")
        values = jnp.where(land, 0, members).reshape(count, -1)
        modes = (values - values.mean(axis=0, keepdims=True)) / math.sqrt(count - 1)
        if rank is not None:
            _, combinations = eigenpairs(dot(modes, modes.T))
            modes = dot(combinations.T[:rank], modes)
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
        return self._nan_on_land(
            (self._flat_modes() ** 2).sum(axis=0).reshape(self.shape)
        )

    def shortened(self) -> "_SquaredCorrelation":
        return _SquaredCorrelation(self)

    def _flat_modes(self) -> Float[Array, "mode n"]:
        """Return the modes as the rows of a matrix, with zero on land."""
        at_sea = jnp.where(self._sea_mask()[None], self.modes, 0)
        return at_sea.reshape(len(at_sea), -1)

    def _root(self, control: Array) -> Array:
        return dot(control, self._flat_modes()).reshape(self.shape)

    def _sea_mask(self) -> Bool[Array, "*shape"]:
        return ~jnp.isnan(self.modes).all(axis=0)

    def _checks(self) -> Checks:
        message = "Modes or members must be finite, except where all are NaN, on land."
        return {message: jnp.isfinite(self._flat_modes()).all()}

    def _variance_at(self, rows: Rows) -> Float[Array, " row"]:
        at_rows = (self._flat_modes()[:, rows.nodes] * rows.coefficients[None]).sum(
            axis=2
        )
        return (at_rows**2).sum(axis=0)


class _SquaredCorrelation(FromRoot):
    """A `LowRank` with the same variances, and with its correlation squared.

    Its modes are m_i m_j / s for every pair of the original modes, where s is the
    standard deviation. They are never all held at once.
    """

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
        modes = self.original._flat_modes()
        std = root_or_zero((modes**2).sum(axis=0))
        products = (modes * dot(control, modes)).sum(axis=0)
        return (products / jnp.where(std > 0, std, 1)).reshape(self.shape)

    def _sea_mask(self) -> Bool[Array, "*shape"]:
        return self.original._sea_mask()

    def _checks(self) -> Checks:
        return self.original._checks()


def _checked_stack(name: str, values: ArrayLike | list, fewest: int) -> Array:
    """Return an array of floats, which must have the `fewest` items or more."""
    array = as_floats(values)
    if array.ndim < 2 or len(array) < fewest:
        raise ValueError(
            f"`{name}` needs shape ({fewest} or more, ...), got {array.shape}. Put "
            f"{name} first."
        )
    return array
