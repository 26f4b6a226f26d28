"""What the analysis by levels and that of a volume have in common."""

import abc
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._jit import jit
from jaxobs._linalg import keeping_inverses
from jaxobs._stats import Z_95
from jaxobs.analysis import analyse
from jaxobs.analysis._offsets import offsets_fit
from jaxobs.covariance import SharedOffset
from jaxobs.estimate._start import candidate_lengths
from jaxobs.xr._common import Report
from jaxobs.xr._mapping._climatology._samples import Samples
from jaxobs.xr._mapping._climatology._seas import Seas
from jaxobs.xr._mapping._options import MapOptions
from jaxobs.xr._mapping._placed import Placed

# Where fits start: shares of the departures' variance. The priors are wide.
USUAL_SHARES = {"variance": 0.4, "noise": 0.3, "offset_variance": 0.1}
PRIOR_STD = 1.5  # In the logarithm.
_ENOUGH = 20


class TooManyOffsetsError(ValueError):
    """A field for each offset, which the direct solver keeps, would not fit."""


class Profile(NamedTuple):
    """A parameter at each level, and the standard error of its logarithm, if fitted."""

    value: NDArray
    log_error: NDArray | None = None

    def interval(self) -> tuple[NDArray, NDArray] | None:
        if self.log_error is None:
            return None
        factor = np.exp(Z_95 * self.log_error)
        return self.value / factor, self.value * factor


Parameters = dict[str, Profile]


class Fields(NamedTuple):
    """Analyses of several sets of departures. What a method lacks is NaN."""

    increment: NDArray  # On (set, level, y, x).
    variance: NDArray
    prior: NDArray  # On (level, y, x).
    left_out: NDArray  # On (set, 3, row): influence, residual and outlier score.


@dataclass
class Model(abc.ABC):
    seas: Seas
    samples: Samples
    cruise: NDArray | None  # What shares an offset.
    request: MapOptions
    report: Report
    error_method: str = field(init=False)  # The one in effect.

    @abc.abstractmethod
    def status(self) -> NDArray:
        """Whether the grid reaches each row."""

    @abc.abstractmethod
    def see(self, values: NDArray) -> NDArray:
        """A field on (level, y, x), at the rows."""

    @abc.abstractmethod
    def fit(
        self, departures: NDArray, held: Parameters
    ) -> tuple[Parameters, list[str]]:
        """One set of parameters, the `held` included, for all the sets; and doubts."""

    @abc.abstractmethod
    def analyse(self, parameters: Parameters, departures: NDArray) -> Fields: ...

    @abc.abstractmethod
    def description(self) -> dict[str, Any]:
        """The options in effect, for the result's attributes."""

    def unseen(self, background: NDArray) -> NDArray:
        """What `see` misses of the background, at the rows."""
        return np.zeros(self.samples.level.size)

    def at_rows(self, parameters: Parameters, name: str) -> NDArray:
        if name == "noise" and self.samples.data.noise is not None:
            return self.samples.data.noise
        values = parameters[name].value if name in parameters else 0 * self.seas.levels
        depth = self.samples.data.metadata.get("depth") if values.size > 1 else None
        if depth is None:
            return values[self.samples.level]
        return np.interp(depth.values, self.seas.levels, values)

    def offsets(self, placed: Placed, size: int) -> SharedOffset | None:
        """R's structure, whose variances are to be put in. `size` is a field's."""
        if self.cruise is None:
            return None
        group = placed.padded_groups(self.cruise[: placed.count])
        R = SharedOffset(group, variance=1.0, offset_variance=1.0)
        if not offsets_fit(R.group_count, max(size, R.shape[0])):
            raise TooManyOffsetsError(
                f"{self.cruise.max() + 1:,} offsets are too many for this grid. Use "
                "a coarser one, or give `offset_by` a column with fewer values, or "
                "none."
            )
        return R

    def scales(self, departures: NDArray) -> NDArray:
        """Each level's mean square. Levels with few data take their neighbours'."""
        known, size = np.isfinite(departures), self.seas.levels.size
        level = np.broadcast_to(self.samples.level, known.shape)[known]
        count, squares = (
            np.bincount(level, x, size) for x in (None, departures[known] ** 2)
        )
        if not squares.any():
            raise ValueError(
                "Every departure is zero, so there is nothing to fit. Give `length`, "
                "`variance` and `noise`, or use another background."
            )
        good = (squares > 0) & (count >= min(_ENOUGH, count[squares > 0].max()))
        logs = np.log(squares[good] / count[good])
        return np.exp(np.interp(self.seas.levels, self.seas.levels[good], logs))


def usual_length(seas: Seas) -> float:
    return float(np.median(candidate_lengths(seas.grid.frame)))


def noise_of(offsets: SharedOffset | None, noise: Array, offset: Array | None) -> Any:
    noise = jnp.nan_to_num(noise, nan=1.0)
    if offsets is None:
        return noise
    variances = jnp.broadcast_to(noise, offsets.shape), offset
    return eqx.tree_at(lambda R: (R.variance, R.offset_variance), offsets, variances)


@jit
def analyse_directly(*arguments: Any) -> tuple[Array, Array, Array]:
    """Return the increment, its error variance, and `Fields.left_out` for one set."""
    result = keeping_inverses(analyse(*arguments))
    influence, residual, _, score = result.cross_validation()
    left_out = jnp.stack([influence, residual, score])
    return result.increment, result.error_variance(), left_out
