"""The coordinates in which a fit searches, and the parameters that they stand for.

There are nine constants. Each is the logarithm of a factor on a first guess, or for a
share, a change of its log odds. The first four may also vary in space, by a smooth
field that is added to them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxobs.mapping._lattice import Lattice
from jaxobs.mapping._model import Parameters

NAMES = (
    *("length", "aspect", "variance", "noise"),
    *("offset_variance", "mean_variance", "trend_variance"),
    *("seasonal_share", "site_share"),
)
CONSTANTS, FIELDS = len(NAMES), 4
LENGTH, ASPECT, VARIANCE, NOISE = range(FIELDS)
_WIDEST = 9.0  # The most that a logarithm varies in space.


class Point(NamedTuple):
    constants: Float[Array, " 9"]
    controls: Float[Array, "4 control"]

    def flat(self) -> Float[Array, " coordinate"]:
        return jnp.concatenate([self.constants, self.controls.ravel()])


def as_point(flat: Float[Array, " coordinate"]) -> Point:
    return Point(flat[:CONSTANTS], flat[CONSTANTS:].reshape(FIELDS, -1))


class Space(eqx.Module):
    """What stays the same throughout a search.

    Attributes:
        guess: The parameters at the origin, with one length for each axis.
        is_free: Which constants are fitted.
        may_vary: Which of the first four may vary in space.
        prior_std: The standard deviations of their logarithms about the guess.
        length_limits: The least and the greatest that the length's logarithm may be.
        floors: The least logarithms of the variance and the noise. Where data are
            constant, as under ice, those would fall without end.
    """

    guess: Parameters
    lattice: Lattice
    is_free: Bool[Array, " 9"]
    may_vary: Bool[Array, " 4"]
    prior_std: Float[Array, " 9"]
    length_limits: Float[Array, " 2"]
    floors: Float[Array, " 2"]

    @property
    def to_logs(self) -> Float[Array, "9 9"]:
        """The matrix that turns coordinates into the parameters' own logarithms.

        Data fix the variance over the square of the length far better than either. So
        that ratio is a coordinate, and varies in space independently of the length.
        """
        is_coupled = self.is_free[LENGTH] & self.is_free[VARIANCE]
        return jnp.eye(CONSTANTS).at[VARIANCE, LENGTH].set(2.0 * is_coupled)

    def log_fields(self, point: Point) -> tuple[Array, ...]:
        """Return the logarithms of the factors on the four parameters that vary."""
        smooth = jax.vmap(self.lattice.field)(point.controls)
        smooth = _WIDEST * jnp.tanh(smooth / _WIDEST)
        fields = [field + point.constants[k] for k, field in enumerate(smooth)]
        length = jnp.clip(fields[LENGTH], *self.length_limits)
        variance = fields[VARIANCE] + self.to_logs[VARIANCE, LENGTH] * length
        variance, noise = (
            jnp.logaddexp(x, floor)
            for x, floor in zip((variance, fields[NOISE]), self.floors, strict=True)
        )
        return length, fields[ASPECT], variance, noise

    def parameters(self, point: Point) -> Parameters:
        logs, others = self.log_fields(point), point.constants[FIELDS:]
        parameters = self.scaled(logs, others)
        if self.guess.coastal_length is None:
            return parameters
        usual = self.scaled([x.mean() for x in logs], others)
        return parameters._replace(coastal_length=usual.length)

    def scaled(self, logs: Sequence[Array], others: Array) -> Parameters:
        """Return the guess, changed by four `logs` and by the `others`."""
        guess, (length, aspect, variance, noise) = self.guess, map(jnp.exp, logs)
        # In a volume, the aspect is that of the vertical to the horizontal.
        stretches = [[1], [aspect**0.5, aspect**-0.5], [1, 1, aspect]]
        pairs = zip(guess.length, stretches[len(guess.length) - 1], strict=True)
        offset, mean, trend, seasonal, site = jnp.exp(others)
        return guess._replace(
            length=tuple(x * length * stretch for x, stretch in pairs),
            variance=guess.variance * variance,
            noise=guess.noise * noise,
            offset_variance=guess.offset_variance * offset,
            mean_variance=guess.mean_variance * mean,
            trend_variance=guess.trend_variance * trend,
            seasonal_share=_with_odds(guess.seasonal_share, seasonal),
            site_share=_with_odds(guess.site_share, site),
        )


def _with_odds(share: Array, factor: Array) -> Array:
    return share * factor / (1 - share + share * factor)
