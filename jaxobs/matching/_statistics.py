"""Which sample covariances are matched, and their values in a record.

A *statistic* is one matrix of sample covariances between the series y:

    Y      the covariance of y(t)
    D_s    the covariance of the change y(t + s) - y(t)
    Y_s    the lag covariance, of y(t + s) with y(t)

They are held as (element, statistic), where the *elements* of a matrix are its diagonal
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

from jaxobs.matching._algebra import einsum, one_if_zero
from jaxobs.matching._removal import Removal

# These are the `weights` of each kind of `Product`.
_COVARIANCE = 1, 0, 1, 0
_DIFFERENCE = 1, -1, 1, -1
_LAG_COVARIANCE = 1, 0, 0, 1


class Product(NamedTuple):
    """A statistic, as the mean in time of a product f(t) g(t)'.

    Attributes:
        lag: f and g are each a weighted sum of y(t + lag) and y(t).
        weights: The two weights in f, and then the two in g.
        sign: The mean is averaged with its transpose times this, which is 1 or -1.
        start: The first step of the segment of the record that is used.
        stop: The step after its last, so that start <= t < stop - lag.
    """

    lag: Any
    weights: Any
    sign: Any
    start: Any
    stop: Any


@jax.tree_util.register_static
@dataclass(frozen=True)
class Statistics:
    """The choice of statistics to match, in a record of a given shape.

    Attributes:
        steps: The length of the record.
        series: The number of series.
        lags: 0 stands for Y, and any other s for D_s.
        covariance_lags: Each s stands for Y_s.
        diagonal: Whether only the diagonal of each matrix is matched.
        edges: The steps that bound the segments, each of which is matched apart.
        removal: What is first taken out of each series.
    """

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
        """Check these options of `fit`, for a record of so many steps and series."""
        removal = Removal.of(steps, remove_mean, remove_trend, period)
        edges = _segment_edges(segments, steps)
        lags = checked_integers("lags", lags, least=0)
        covariance_lags = checked_integers("covariance_lags", covariance_lags, least=1)
        if not lags + covariance_lags:
            raise ValueError("There is nothing to match: `lags` is empty.")
        longest_lag = max(lags + covariance_lags)
        shortest_segment = np.diff(edges).min()
        if longest_lag > shortest_segment - 2:
            raise ValueError(
                f"A lag of {longest_lag} needs a record (or segment) of at least "
                f"{longest_lag + 2} steps, got {shortest_segment}. Time goes first."
            )
        diagonal = diagonal or series == 1
        return cls(steps, series, lags, covariance_lags, diagonal, edges, removal)

    def only_variances(self) -> "Statistics":
        """Return the choice of the diagonal of Y alone, over the whole record."""
        edges = (0, self.steps)
        return replace(self, lags=(0,), covariance_lags=(), diagonal=True, edges=edges)

    @property
    def labels(self) -> tuple[str, ...]:
        """Return each matrix's name, such as "D1", with its segment if need be."""
        names = [f"D{lag}" if lag else "Y" for lag in self.lags]
        names += [f"Y{lag}" for lag in self.covariance_lags]
        if len(self.edges) == 2:
            return tuple(names)
        return tuple(
            f"{name}[{start}:{stop}]"
            for start, stop in itertools.pairwise(self.edges)
            for name in names
        )

    @property
    def products(self) -> Product:
        """Return all the statistics, stacked along a first axis of each field."""
        signs = (1,) if self.diagonal else (1, -1)
        products = []
        for start, stop in itertools.pairwise(self.edges):
            for lag in self.lags:
                weights = _DIFFERENCE if lag else _COVARIANCE
                products.append(Product(lag, weights, 1, start, stop))
            for lag, sign in itertools.product(self.covariance_lags, signs):
                products.append(Product(lag, _LAG_COVARIANCE, sign, start, stop))
        fields = zip(*products, strict=True)
        return Product(*(np.array(field, np.int32) for field in fields))

    @property
    def elements(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of each element."""
        if self.diagonal:
            return np.arange(self.series), np.arange(self.series)
        return np.triu_indices(self.series)

    @property
    def is_informative(self) -> Bool[np.ndarray, "element statistic"]:
        """Mark all but the diagonals of antisymmetric parts, which are always zero."""
        i, j = self.elements
        return (i != j)[:, None] | (self.products.sign > 0)[None]

    def sample(
        self, record: Float[Array, "time series"], present: Bool[Array, "time series"]
    ) -> tuple[Float[Array, "element statistic"], Bool[Array, "element statistic"]]:
        """Return a record's statistics (eq. 15), and which have data behind them."""
        record = self.removal.residual(record, present)
        time = jnp.arange(self.steps)
        i, j = self.elements

        def sum_of_products(f: Array, g: Array, sign: Any) -> Array:
            if self.diagonal:
                return (f * g).sum(axis=0)
            total = einsum("ti,tj->ij", f, g)
            return (total[i, j] + sign * total[j, i]) / 2

        def measure(product: Product) -> tuple[Array, Array]:
            """Return one statistic, from the times that have data at both its ends."""
            in_segment = (time >= product.start) & (time < product.stop - product.lag)
            is_paired = present & jnp.roll(present, -product.lag, 0)
            paired = (is_paired & in_segment[:, None]).astype(record.dtype)
            later = jnp.roll(record, -product.lag, 0)

            def factor(later_weight: Array, present_weight: Array) -> Array:
                values = paired * (later_weight * later + present_weight * record)
                if not self.removal.mean:
                    return values
                mean = values.sum(axis=0) / one_if_zero(paired.sum(axis=0))
                return values - paired * mean[None]

            f = factor(*product.weights[:2])
            g = factor(*product.weights[2:])
            count = sum_of_products(paired, paired, 1)
            return sum_of_products(f, g, product.sign) / one_if_zero(count), count >= 2

        values, has_data = lax.map(measure, self.products)
        used = has_data.T & self.is_informative
        return jnp.where(used, values.T, 0), used

    def as_matrices(self, values: Array, *, are_scores: bool = False) -> Array:
        """Turn (element, statistic, ...) into (label, series, series, ...).

        Diagonals keep one axis of series. The two parts of a lag covariance are added,
        unless they `are_scores`: the antisymmetric part's then go below the diagonal.
        """
        values = values.swapaxes(0, 1)
        if self.diagonal:
            return values
        i, j = self.elements
        symmetric = np.flatnonzero(self.products.sign > 0)
        antisymmetric = np.flatnonzero(self.products.sign < 0)
        upper = lower = values[symmetric]
        if antisymmetric.size:
            # Each antisymmetric part comes just after its matrix's symmetric part.
            label = np.searchsorted(symmetric, antisymmetric) - 1
            if are_scores:
                lower = lower.at[label].set(values[antisymmetric])
            else:
                upper = upper.at[label].add(values[antisymmetric])
                lower = lower.at[label].add(-values[antisymmetric])
        shape = (len(symmetric), self.series, self.series, *values.shape[2:])
        matrices = jnp.zeros(shape, values.dtype)
        return matrices.at[:, j, i].set(lower).at[:, i, j].set(upper)


def _segment_edges(segments: int | Sequence[int], steps: int) -> tuple[int, ...]:
    """Return the segments' bounds, from their number or the steps where they begin."""
    if isinstance(segments, int | np.integer):
        edges = np.linspace(0, steps, max(segments, 0) + 1).round().astype(int)
    else:
        edges = np.array([0, *checked_integers("segments", segments, least=1), steps])
    if len(edges) < 2 or np.diff(edges).min() < 2:
        raise ValueError(
            f"`segments` must cut the {steps} steps into parts of two or more, "
            f"got {segments}."
        )
    return tuple(edges.tolist())


def checked_integers(name: str, values: Sequence[int], least: int) -> tuple[int, ...]:
    """Return an option's integers, which must differ, and be the `least` or more."""
    try:
        integers = tuple(map(operator.index, values))
    except TypeError:
        integers = None
    if (
        integers is None
        or any(integer < least for integer in integers)
        or len(set(integers)) < len(integers)
    ):
        raise ValueError(
            f"`{name}` must be a sequence of different integers from {least} up, known "
            f"before tracing, got {values!r}."
        )
    return integers
