"""The coordinates in which a fit searches, and the parameters that they stand for.

Each parameter has one coordinate, its *constant*, which is 0 at a first guess. Most
constants are the logarithm of a factor on that guess. For a share it is a change of the
log odds, and for a correlation, of its inverse hyperbolic tangent.

The first four parameters may also vary in space: the length, the aspect ratio, the
variance and the noise. A smooth field is then added to the constant, and that field's
*controls* on a `Lattice` are coordinates too.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from jaxobs.mapping._lattice import Lattice
from jaxobs.mapping._model import Model
from jaxobs.mapping._parameters import Parameters

if TYPE_CHECKING:
    from jaxobs.mapping._nearby import Nearby

_VARYING = "length", "aspect", "variance", "noise"
_FACTORS = (
    "offset_variance",
    "mean_variance",
    "trend_variance",
    "time_length",
    "variance_ratio",
    "noise_ratio",
    "offset_ratio",
)
_SHARES = "seasonal_share", "site_share", "divergent_share"
NAMES = *_VARYING, *_FACTORS, *_SHARES, "correlation"  # Of the constants, in order.
CONSTANTS = len(NAMES)  # How many constants there are.
VARYING = len(_VARYING)  # How many of them, from the first, may vary in space.
LENGTH, ASPECT, VARIANCE, NOISE = range(VARYING)
_WIDEST_VARIATION = 9.0  # The most that a logarithm departs from its constant.


def present_constants(model: Model) -> NDArray:
    """Return which constants have any effect on a model."""
    is_pair = model.variables > 1
    timeline = model.timeline
    is_present = {
        "offset_variance": model.cruises,
        "mean_variance": model.season_means or (timeline and timeline.modes),
        "trend_variance": len(model.trends),
        "time_length": timeline,
        "variance_ratio": is_pair,
        "noise_ratio": is_pair,
        "offset_ratio": is_pair and model.cruises,
        "seasonal_share": model.fields > model.variables,
        "divergent_share": model.currents,
        "correlation": is_pair,
    }
    return np.array([bool(is_present.get(name, True)) for name in NAMES])


class Point(NamedTuple):
    """A value for every coordinate, or else a step or a slope in them."""

    constants: Float[Array, " constant"]
    controls: Float[Array, "4 control"]

    def flat(self) -> Float[Array, " coordinate"]:
        """Return the coordinates as one vector."""
        return jnp.concatenate([self.constants, self.controls.ravel()])


def as_point(flat: Float[Array, " coordinate"]) -> Point:
    """Split one vector of coordinates into its constants and its controls."""
    return Point(flat[:CONSTANTS], flat[CONSTANTS:].reshape(VARYING, -1))


class Space(eqx.Module):
    """What stays the same throughout a search.

    Attributes:
        guess: The parameters at the origin, with one length for each axis.
        lattice: The splines by which a parameter varies in space.
        is_free: Which constants are fitted.
        may_vary: Which of the first four may vary in space.
        prior_std: The prior standard deviations of the parameters' logarithms about
            the guess.
        length_limits: The least and the greatest that the length's logarithm may be.
        floors: The least logarithms of the variance and the noise. Where data are
            constant, as under ice, those would fall without end.
        nearby: For a timeline, the rows that each row is compared with.
    """

    guess: Parameters
    lattice: Lattice
    is_free: Bool[Array, " constant"]
    may_vary: Bool[Array, " 4"]
    prior_std: Float[Array, " constant"]
    length_limits: Float[Array, " 2"]
    floors: Float[Array, " 2"]
    nearby: "Nearby | None" = None

    @property
    def to_logs(self) -> Float[Array, "constant constant"]:
        """The matrix that turns the constants into the parameters' own logarithms.

        Data fix the variance over the square of the length far better than either. So
        that ratio is a coordinate, and varies in space independently of the length.
        """
        is_coupled = self.is_free[LENGTH] & self.is_free[VARIANCE]
        return jnp.eye(CONSTANTS).at[VARIANCE, LENGTH].set(2.0 * is_coupled)

    def parameters(self, point: Point) -> Parameters:
        """Return the parameters that a point stands for."""
        logs = self._log_fields(point)
        others = point.constants[VARYING:]
        parameters = self.changed_guess(logs, others)
        if self.guess.coastal_length is None:
            return parameters
        usual = self.changed_guess([field.mean() for field in logs], others)
        return parameters._replace(coastal_length=usual.length)

    def changed_guess(self, logs: Sequence[Array], others: Array) -> Parameters:
        """Return the guess, changed by four logarithms and by the other constants.

        The `logs` are those of the factors on the parameters that may vary in space.
        """
        guess = self.guess
        length, aspect, variance, noise = map(jnp.exp, logs)
        stretches = _stretches(aspect, len(guess.length))
        lengths = tuple(
            guessed * length * stretch
            for guessed, stretch in zip(guess.length, stretches, strict=True)
        )
        changes = dict(zip(NAMES[VARYING:], others, strict=True))
        changed = {}
        for name in _FACTORS:
            changed[name] = getattr(guess, name) * jnp.exp(changes[name])
        for name in _SHARES:
            changed[name] = _scale_odds(getattr(guess, name), jnp.exp(changes[name]))
        correlation = jnp.tanh(jnp.arctanh(guess.correlation) + changes["correlation"])
        return guess._replace(
            length=lengths,
            variance=guess.variance * variance,
            noise=guess.noise * noise,
            correlation=correlation,
            **changed,
        )

    def _log_fields(self, point: Point) -> tuple[Array, ...]:
        """Return the logarithms of the factors on the four parameters that vary."""
        smooth = jax.vmap(self.lattice.field)(point.controls)
        smooth = _WIDEST_VARIATION * jnp.tanh(smooth / _WIDEST_VARIATION)
        length, aspect, variance, noise = (
            field + point.constants[k] for k, field in enumerate(smooth)
        )
        length = jnp.clip(length, *self.length_limits)
        variance += self.to_logs[VARIANCE, LENGTH] * length
        variance_floor, noise_floor = self.floors
        variance = jnp.logaddexp(variance, variance_floor)
        noise = jnp.logaddexp(noise, noise_floor)
        return length, aspect, variance, noise


def _stretches(aspect: Array, axes: int) -> list:
    """Return the factor that an aspect ratio puts on the length along each axis."""
    if axes == 1:
        return [1]
    if axes == 2:
        return [aspect**0.5, aspect**-0.5]
    return [1, 1, aspect]  # In a volume, it is the vertical over the horizontal.


def _scale_odds(share: Array, factor: Array) -> Array:
    """Return the share whose odds are `factor` times those of `share`."""
    return share * factor / (1 - share + share * factor)
