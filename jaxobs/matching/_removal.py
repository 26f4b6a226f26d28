"""The mean, trend and cycles that are fitted to each series and taken out of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxobs.matching._algebra import epsilon

Record = Float[Array, "time series"]

REMOVAL_OPTIONS = ("remove_mean", "remove_trend", "period")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Removal:
    """What is taken out of each series of a record.

    Attributes:
        steps: The length of the record.
        mean: Whether the mean is taken out.
        trend: Whether a linear trend is taken out.
        periods: The periods, in steps, of the cycles that are taken out.
    """

    steps: int
    mean: bool
    trend: bool
    periods: tuple[float, ...]

    @classmethod
    def of(
        cls,
        steps: int,
        remove_mean: bool = True,
        remove_trend: bool = False,
        period: float | Sequence[float] = (),
    ) -> "Removal":
        """Check these options of `fit`, for a record of so many steps."""
        periods = tuple(np.atleast_1d(period).astype(float).tolist())
        if not all(2 < p < np.inf for p in periods) or len(set(periods)) < len(periods):
            raise ValueError(
                f"Each `period` must be over two steps, and given once, got {period}."
            )
        removal = cls(steps, bool(remove_mean), bool(remove_trend), periods)
        if steps < removal.fewest_values:
            raise ValueError(
                f"The record needs at least {removal.fewest_values} steps, got "
                f"{steps}. Time goes first."
            )
        return removal

    @property
    def num_regressors(self) -> int:
        return int(self.mean) + int(self.trend) + 2 * len(self.periods)

    @property
    def fewest_values(self) -> int:
        """Return how many values a series needs, for something to be left of it."""
        return self.num_regressors + 2

    def usable(self, record: Record) -> Bool[Array, "time series"]:
        """Return where a record has data, in the series that have enough of them."""
        present = ~jnp.isnan(record)
        return present & (present.sum(axis=0, keepdims=True) >= self.fewest_values)

    def regressors(self) -> Float[np.ndarray, "regressor time"]:
        """Return 1, the steps from the middle, and then each cosine and its sine."""
        time = np.arange(self.steps)
        rows = []
        if self.mean:
            rows.append(np.ones(self.steps))
        if self.trend:
            rows.append(time - time.mean())
        for period in self.periods:
            phase = 2 * np.pi * time / period
            rows += [np.cos(phase), np.sin(phase)]
        return np.reshape(rows, (-1, self.steps))

    def residual(self, record: Record, present: Bool[Array, "time series"]) -> Record:
        """Return what least squares leaves of each series, with zero in its gaps."""
        orthonormal = []

        def project_out(values: Array) -> Array:
            for unit in orthonormal:
                values -= unit * (unit * values).sum(axis=0, keepdims=True)
            return values

        # Gram-Schmidt: gaps give each series its own basis, perhaps a smaller one.
        for regressor in jnp.asarray(self.regressors(), record.dtype):
            column = project_out(jnp.where(present, regressor[:, None], 0))
            squared_norm = (column**2).sum(axis=0, keepdims=True)
            is_new = squared_norm > 100 * epsilon(record) * (regressor**2).mean()
            norm = jnp.sqrt(jnp.where(is_new, squared_norm, 1))
            orthonormal.append(jnp.where(is_new, column / norm, 0))
        return project_out(jnp.where(present, record, 0))
