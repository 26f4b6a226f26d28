"""The coordinates in which a fit searches, and the parameters that they stand for.

Each constant is the logarithm of a factor on a first guess. For a share it is a change
of the log odds, and for a correlation, of its inverse hyperbolic tangent. The first
four may also vary in space, by a smooth field that is added to them.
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
from jaxobs.mapping._model import Model, Parameters

if TYPE_CHECKING:
    from jaxobs.mapping._nearby import Nearby

_FACTORS = (
    *("offset_variance", "mean_variance", "trend_variance", "time_length"),
    *("variance_ratio", "noise_ratio", "offset_ratio"),
)
_SHARES = "seasonal_share", "site_share", "divergent_share"
NAMES = "length", "aspect", "variance", "noise", *_FACTORS, *_SHARES, "correlation"
CONSTANTS, FIELDS = len(NAMES), 4
LENGTH, ASPECT, VARIANCE, NOISE = range(FIELDS)
_WIDEST = 9.0  # The most that a logarithm varies in space.


def present(model: Model) -> NDArray:
    """Return which constants have any effect on a model."""
    is_pair, timeline = model.variables > 1, model.timeline
    is_present = {
        "offset_variance": model.cruises,
        "mean_variance": model.season_means or (timeline and timeline.modes),
        "trend_variance": len(model.trends),
        "time_length": timeline,
        "seasonal_share": model.fields > model.variables,
        "divergent_share": model.currents,
        "offset_ratio": is_pair and model.cruises,
    } | dict.fromkeys(("variance_ratio", "noise_ratio", "correlation"), is_pair)
    return np.array([bool(is_present.get(name, True)) for name in NAMES])


class Point(NamedTuple):
    constants: Float[Array, " constant"]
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
        changes = dict(zip(NAMES[FIELDS:], others, strict=True))
        changed = {x: getattr(guess, x) * jnp.exp(changes[x]) for x in _FACTORS}
        for name in _SHARES:
            changed[name] = _with_odds(getattr(guess, name), jnp.exp(changes[name]))
        return guess._replace(
            length=tuple(x * length * stretch for x, stretch in pairs),
            variance=guess.variance * variance,
            noise=guess.noise * noise,
            correlation=jnp.tanh(
                jnp.arctanh(guess.correlation) + changes["correlation"]
            ),
            **changed,
        )


def _with_odds(share: Array, factor: Array) -> Array:
    return share * factor / (1 - share + share * factor)
