"""Which sample covariances are matched, and their values in a record.

They are held as (element, statistic), where the elements of a matrix are its diagonal
or its upper triangle. A lag covariance counts as two statistics, its symmetric and its
antisymmetric part, so that one triangle serves for all.
"""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs.matching._algebra import einsum, nonzero
from jaxobs.matching._removal import Removal

# The weights of y(t + lag) and y(t) in a product's first factor, then in its second.
_VARIANCE, _DIFFERENCE, _LAGGED = (1, 0, 1, 0), (1, -1, 1, -1), (1, 0, 0, 1)


class Product(NamedTuple):
    """The mean of f(t) g(t)' for start <= t < stop - lag, averaged with its transpose
    times `sign`."""

    lag: Any
    weights: Any
    sign: Any
    start: Any
    stop: Any


@jax.tree_util.register_static
@dataclass(frozen=True)
class Statistics:
    steps: int
    series: int
    lags: tuple[int, ...]
    covariance_lags: tuple[int, ...]
    diagonal: bool
    edges: tuple[int, ...]
    removal: Removal

    @classmethod
    def of(
        cls,
        steps: int,
        series: int,
        *,
        lags: Sequence[int] = (0, 1, 2),
        covariance_lags: Sequence[int] = (),
        diagonal: bool = False,
        segments: int | Sequence[int] = 1,
        remove_mean: bool = True,
        remove_trend: bool = False,
        period: float | Sequence[float] = (),
    ) -> "Statistics":
        removal = Removal.of(steps, remove_mean, remove_trend, period)
        if isinstance(segments, int):
            edges = np.linspace(0, steps, max(segments, 0) + 1).round().astype(int)
        else:
            edges = np.array([0, *_integers("segments", segments, 1), steps])
        if len(edges) < 2 or np.diff(edges).min() < 2:
            raise ValueError(
                f"`segments` must cut the {steps} steps into parts of two or more, "
                f"got {segments}."
            )
        lags = _integers("lags", lags, 0)
        covariance_lags = _integers("covariance_lags", covariance_lags, 1)
        if not lags + covariance_lags:
            raise ValueError("There is nothing to match: `lags` is empty.")
        longest, room = max(lags + covariance_lags), np.diff(edges).min()
        if longest > room - 2:
            raise ValueError(
                f"A lag of {longest} needs a record (or segment) of at least "
                f"{longest + 2} steps, got {room}. Time goes first."
            )
        edges = tuple(edges.tolist())
        diagonal = diagonal or series == 1
        return cls(steps, series, lags, covariance_lags, diagonal, edges, removal)

    def variances(self) -> "Statistics":
        """The diagonal of Y alone, over the whole record."""
        whole = (0, self.steps)
        return replace(self, lags=(0,), covariance_lags=(), diagonal=True, edges=whole)

    @property
    def labels(self) -> tuple[str, ...]:
        names = [f"D{lag}" if lag else "Y" for lag in self.lags]
        names += [f"Y{lag}" for lag in self.covariance_lags]
        if len(self.edges) == 2:
            return tuple(names)
        parts = itertools.pairwise(self.edges)
        return tuple(f"{name}[{a}:{b}]" for a, b in parts for name in names)

    @property
    def products(self) -> Product:
        """Each field has an axis of statistics."""
        signs = (1,) if self.diagonal else (1, -1)
        kinds = [(s, _DIFFERENCE if s else _VARIANCE, 1) for s in self.lags]
        kinds += [(s, _LAGGED, sign) for s in self.covariance_lags for sign in signs]
        rows = [
            kind + part for part in itertools.pairwise(self.edges) for kind in kinds
        ]
        return Product(*(np.array(each, np.int32) for each in zip(*rows, strict=True)))

    @property
    def elements(self) -> tuple[np.ndarray, np.ndarray]:
        everyone = np.arange(self.series)
        return (everyone, everyone) if self.diagonal else np.triu_indices(self.series)

    @property
    def informative(self) -> np.ndarray:
        """All but the diagonals of antisymmetric parts, which are zero."""
        i, j = self.elements
        return (i != j)[:, None] | (self.products.sign > 0)[None]

    def sample(
        self, record: Float[Array, "time series"], present: Bool[Array, "time series"]
    ) -> tuple[Float[Array, "element statistic"], Bool[Array, "element statistic"]]:
        """The statistics (eq. 15), and which of them have data behind them."""
        record, time = self.removal.residual(record, present), jnp.arange(self.steps)
        i, j = self.elements

        def outer(f: Array, g: Array, sign: Any) -> Array:
            if self.diagonal:
                return (f * g).sum(axis=0)
            total = einsum("ti,tj->ij", f, g)
            return (total[i, j] + sign * total[j, i]) / 2

        def measure(product: Product) -> tuple[Array, Array]:
            within = (time >= product.start) & (time < product.stop - product.lag)
            both = present & jnp.roll(present, -product.lag, 0) & within[:, None]
            both, later = both.astype(record.dtype), jnp.roll(record, -product.lag, 0)

            def factor(of_later: Array, of_now: Array) -> Array:
                values = both * (of_later * later + of_now * record)
                mean = values.sum(axis=0) / nonzero(both.sum(axis=0))
                return values - both * mean[None] if self.removal.mean else values

            f, g = factor(*product.weights[:2]), factor(*product.weights[2:])
            count = outer(both, both, 1)
            return outer(f, g, product.sign) / nonzero(count), count >= 2

        values, used = lax.map(measure, self.products)
        used = used.T & self.informative
        return jnp.where(used, values.T, 0), used

    def matrices(self, values: Array, *, scores: bool = False) -> Array:
        """From (element, statistic, ...) to (label, series, [series,] ...).

        The two parts of a lag covariance are added, unless they are `scores`: then the
        antisymmetric part's go below the diagonal.
        """
        values = values.swapaxes(0, 1)
        if self.diagonal:
            return values
        (i, j), sign = self.elements, self.products.sign
        even, odd = np.flatnonzero(sign > 0), np.flatnonzero(sign < 0)
        upper = lower = values[even]
        if odd.size:
            owner = np.searchsorted(even, odd) - 1
            if scores:
                lower = lower.at[owner].set(values[odd])
            else:
                upper = upper.at[owner].add(values[odd])
                lower = lower.at[owner].add(-values[odd])
        shape = (len(even), self.series, self.series, *values.shape[2:])
        return (
            jnp.zeros(shape, values.dtype).at[:, j, i].set(lower).at[:, i, j].set(upper)
        )


def _integers(name: str, values: Sequence[int], least: int) -> tuple[int, ...]:
    try:
        found = tuple(map(operator.index, values))
    except TypeError:
        found = None
    if (
        found is None
        or min(found, default=least) < least
        or len(set(found)) < len(found)
    ):
        raise ValueError(
            f"`{name}` must be a sequence of different integers from {least} up, known "
            f"before tracing, got {values!r}."
        )
    return found
