"""The mean, trend and cycles that are fitted to each series and taken out of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxobs.matching._algebra import epsilon

Record = Float[Array, "time series"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Removal:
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
        periods = tuple(np.atleast_1d(period).astype(float).tolist())
        if not all(2 < p < np.inf for p in periods) or len(set(periods)) < len(periods):
            raise ValueError(
                f"Each `period` must be over two steps, and given once, got {period}."
            )
        removal = cls(steps, bool(remove_mean), bool(remove_trend), periods)
        if steps < removal.fewest:
            raise ValueError(
                f"The record needs at least {removal.fewest} steps, got {steps}. "
                "Time goes first."
            )
        return removal

    @property
    def size(self) -> int:
        return self.mean + self.trend + 2 * len(self.periods)

    @property
    def fewest(self) -> int:
        """The values that a series needs, for something to be left of it."""
        return self.size + 2

    def regressors(self) -> np.ndarray:
        """(regressor, time): 1, steps from the middle, then each cosine and sine."""
        time = np.arange(self.steps)
        rows = [np.ones(self.steps)] * self.mean + [time - time.mean()] * self.trend
        for period in self.periods:
            rows += [wave(2 * np.pi * time / period) for wave in (np.cos, np.sin)]
        return np.reshape(rows, (-1, self.steps))

    def residual(self, record: Record, present: Bool[Array, "time series"]) -> Record:
        """What least squares leaves of each series, and zero in its gaps."""
        record, done = jnp.where(present, record, 0), []

        def without(units: list[Array], values: Array) -> Array:
            for unit in units:
                values -= unit * (unit * values).sum(axis=0, keepdims=True)
            return values

        # Gram-Schmidt: gaps give each series its own basis, perhaps a smaller one.
        for row in jnp.asarray(self.regressors(), record.dtype):
            column = without(done, jnp.where(present, row[:, None], 0))
            size = (column**2).sum(axis=0, keepdims=True)
            new = size > 100 * epsilon(record) * (row**2).mean()
            done.append(jnp.where(new, column / jnp.sqrt(jnp.where(new, size, 1)), 0))
        return without(done, record)
