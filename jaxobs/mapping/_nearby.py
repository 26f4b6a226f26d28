"""The likelihood of a model in time, as each row's density given a few rows near it.

A record is too long to factorise whole. So its rows are put in a random order, and each
is predicted from the earlier rows that are nearest to it (Vecchia 1988). The field's
covariance there is open water's, with the parameters of the row's own place. The noise
and the effects are the model's own.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray
from scipy.spatial import KDTree

from jaxobs._checks import is_traced
from jaxobs._linalg import dot
from jaxobs.covariance._diva import in_odd_dimensions
from jaxobs.geometry import Status
from jaxobs.geometry._curved import EARTH_RADIUS_KM, up_east_north
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._data import Data
from jaxobs.mapping._effects import effect_rows, flat_effects
from jaxobs.mapping._model import Model, Parameters, at_places
from jaxobs.mapping._noise import level_at_site, scatter_loss
from jaxobs.mapping._posterior import LeftOut, observed
from jaxobs.mapping._prior import Prior, without_norm
from jaxobs.mapping._scores import (
    Scores,
    derivatives,
    directions_of,
    information_in_scatter,
    outer_by_row,
)
from jaxobs.mapping._space import FIELDS, Point, Space

RENEWALS = 2, 5  # The steps after which the nearest rows are found again.
# So many rows are nearest in space and time, and so many more in space alone.
_IN_TIME, _IN_SPACE = 18, 6
_BATCH = 64
# A fit's weights need only these members of a set: the nearest of each kind.
_FEW = np.r_[:9, _IN_TIME : _IN_TIME + 3, -1]
# The weights and the rates of three SOAR functions. Their sum is r K1(r) to 0.7% of
# the lesser of 1 and 5 (1 - r K1(r)), and is far quicker to compute.
_SOARS = (0.8758, 1.1709), (0.1221, 3.834), (0.0021, 35.2)


class Nearby(NamedTuple):
    """For each row, its nearest rows and then itself. An absent one is -1.

    Attributes:
        rows: First among the earlier rows, and then among all.
        offsets: Their distances from the row, along the grid's axes.
    """

    rows: Int[Array, "2 obs member"]
    offsets: Float[Array, "2 obs member axis"]


class _Sizes(NamedTuple):
    """What the covariance depends on, for each row or for the members of one set."""

    lengths: Array
    variance: Array
    independent: Array
    shared: Array
    sparse: Array


class _Common(NamedTuple):
    """What it depends on that is the same for all rows."""

    changing_share: Array
    time_length: Array
    scales: Array


def with_nearby(model: Model, space: Space, data: Data, point: Point) -> Space:
    """Return the space with the rows that are nearest at a point's parameters."""
    if is_traced(model, space, data):
        raise TypeError("Fit a timeline outside `jit`: it finds its rows on the host.")
    scales = jax.device_get(_typical_scales(model, space, point))
    return dataclasses.replace(space, nearby=find_nearby(model, data, *scales))


@jit_lightly(0)
def _typical_scales(model: Model, space: Space, point: Point) -> tuple[Array, Array]:
    parameters = space.parameters(point)
    length = jnp.log(parameters.length[0] * parameters.length[-1]) / 2
    return jnp.exp(length.mean(where=model.grid.mask)), parameters.time_length


def find_nearby(model: Model, data: Data, length: float, time_length: float) -> Nearby:
    assert model.timeline is not None
    places, values = jax.device_get((data.places, data.values))
    is_used = (places.H.status == Status.USED) & (places.season >= 0)
    used = np.flatnonzero(is_used & np.isfinite(values + places.time))
    used = np.random.default_rng(0).permutation(used)
    space, axes = _in_flat_space(
        model, np.nan_to_num(places.H.positions), places.H.rows
    )
    time = places.time[used, None]
    if period := model.timeline.period:
        angle = 2 * np.pi * time / period
        time = period / (2 * np.pi) * np.c_[np.cos(angle), np.sin(angle)]
    # A Diva field stays alike for longer than an autoregression does.
    metrics = np.c_[space[used] / length, 1.5 * time / time_length], space[used]

    rows = np.full((2, values.size, _IN_TIME + _IN_SPACE + 1), -1)
    for chosen, search in zip(rows, (_nearest_earlier, _nearest_others), strict=True):
        first, second = search(metrics[0], _IN_TIME), search(metrics[1], 3 * _IN_SPACE)
        second[(second[:, :, None] == first[:, None]).any(axis=2)] = -1
        nearest = np.c_[first, _leading(second, second >= 0, _IN_SPACE)]
        chosen[used, :-1] = np.append(used, -1)[nearest]
    rows[:, :, -1] = np.arange(values.size)

    apart = space[rows] - space[:, None]
    offsets = np.einsum("srmd,rad->srma", apart, axes)
    sizes = [np.linalg.norm(x, axis=-1, keepdims=True) for x in (apart, offsets)]
    offsets *= sizes[0] / sizes[1].clip(1e-300)  # A chord is longer than its shadow.
    return Nearby(*jax.device_put((rows.astype(np.int32), offsets)))


def _in_flat_space(model: Model, positions: NDArray, H: Any) -> tuple[NDArray, NDArray]:
    """Return the points in a flat space, and the grid's axes at each of them."""
    frame = model.grid.frame
    if not frame.spherical:
        axes = np.eye(positions.shape[1])
        return positions, np.broadcast_to(axes, (len(positions), *axes.shape))
    up, *axes = up_east_north(*positions.T)
    if frame.curved:
        axes = frame.curved.directions().reshape(2, -1, 3)[:, H.nodes[:, 0]]
    return EARTH_RADIUS_KM * up, np.swapaxes(axes, 0, 1)


def _nearest_earlier(points: NDArray, count: int) -> NDArray:
    """At least half of the rows up to twice a row's number come before it."""
    nearest, end = np.full((len(points), count), -1), len(points)
    while end > 1:
        start = end // 2
        candidates = np.asarray(
            KDTree(points[:end]).query(points[start:end], 3 * count)[1]
        )
        is_earlier = candidates < np.arange(start, end)[:, None]
        nearest[start:end], end = _leading(candidates, is_earlier, count), start
    return nearest


def _nearest_others(points: NDArray, count: int) -> NDArray:
    candidates = np.asarray(KDTree(points).query(points, count + 1)[1])
    is_other = candidates != np.arange(len(points))[:, None]
    return _leading(candidates, is_other & (candidates < len(points)), count)


def _leading(candidates: NDArray, is_kept: NDArray, count: int) -> NDArray:
    order = np.argsort(~is_kept, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(is_kept, candidates, -1), order, axis=1)


def nearby_scores(model: Model, space: Space, point: Point, data: Data) -> Scores:
    """Return the scores of each row's density, given the earlier rows near it."""
    nearby, directions = space.nearby, directions_of(model)
    assert nearby is not None

    def prior_at(point: Point) -> Prior:
        return without_norm(model, space.parameters(point))

    def inputs(constants: Array) -> tuple[_Sizes, _Common]:
        return _inputs(prior_at(point._replace(constants=constants)), data)

    prior = prior_at(point)
    predict = _predictor(prior, data, nearby.rows[0], nearby.offsets[0])
    sizes, common = derivatives(inputs, point.constants, directions)

    def of_row(row: Array) -> tuple[Array, ...]:
        residual, variance, slopes = predict(row)
        changes = jax.vmap(_of_set, (0, None))(sizes, nearby.rows[0, row]), common

        def along_directions(slope: tuple[_Sizes, _Common]) -> Array:
            pairs = zip(*map(jax.tree.leaves, (changes, slope)), strict=True)
            return sum(dot(a.reshape(len(a), b.size), b.ravel()) for a, b in pairs)  # pyright: ignore[reportReturnType]

        return residual, variance, *map(along_directions, slopes())

    rows = jnp.arange(data.values.size)
    residual, variance, of_mean, of_variance = _by_batch(of_row, rows, data.is_used)
    of_mean, of_log = (
        jnp.where(data.is_used[None], x.T, 0)
        for x in (
            of_mean / jnp.sqrt(variance)[:, None],
            of_variance / variance[:, None],
        )
    )
    score = jnp.where(data.is_used, residual / jnp.sqrt(variance), 0)[None]
    slopes = of_log * (1 - score**2) / 2 - of_mean * score
    # A field's slope at a node is its constant's, from the rows at that node.
    controls = [
        space.lattice.gather(data.places.H.transpose(x)) for x in slopes[:FIELDS]
    ]
    of_scatter = jax.grad(lambda x: scatter_loss(data, prior_at(x).noise(data)))(point)
    slope = Point(
        dot(slopes.sum(axis=1), jnp.asarray(directions)) + of_scatter.constants,
        jnp.stack(controls) + of_scatter.controls,
    )
    information = outer_by_row(of_mean, of_mean) + outer_by_row(of_log, of_log) / 2
    information += information_in_scatter(prior_at, point, data)
    few = Nearby(nearby.rows[:, :, _FEW], nearby.offsets[:, :, _FEW])
    return Scores(slope, information, nearby_left_out(prior, data, few, rows))


def nearby_left_out(prior: Prior, data: Data, nearby: Nearby, rows: Array) -> LeftOut:
    """Return how some rows compare with the rows nearest to them."""
    predict, noise = (
        _predictor(prior, data, nearby.rows[1], nearby.offsets[1]),
        prior.noise(data),
    )
    residual, total = _by_batch(lambda row: predict(row)[:2], rows, data.is_used)
    variance = jnp.maximum(total - _inputs(prior, data)[0].independent[rows], 0)
    of_sample = noise.nominal + level_at_site(data, noise.within) * (1 - 1 / data.count)
    columns = residual, variance, noise.nominal[rows], of_sample[rows], variance / total
    nothing = jnp.zeros(rows.size)
    return LeftOut(*columns, nothing, nothing + jnp.inf, nothing)


def open_water_correlation(model: Model, distance: Array) -> Array:
    if len(model.grid.shape) == 1:
        return in_odd_dimensions(distance)
    terms = [
        x * (1 + rate * distance) * jnp.exp(-rate * distance) for x, rate in _SOARS
    ]
    return sum(terms[1:], terms[0])


def lengths_at(
    model: Model, parameters: Parameters, H: Any
) -> Float[Array, "point axis"]:
    length = parameters.length
    lengths = length if isinstance(length, tuple) else (length,) * len(model.grid.shape)
    lengths = jnp.column_stack([at_places(model, x, H) for x in lengths])
    return jnp.where(lengths > 0, lengths, 1)


def _inputs(prior: Prior, data: Data) -> tuple[_Sizes, _Common]:
    model, parameters, noise = prior.model, prior.parameters, prior.noise(data)
    effects = effect_rows(model, parameters, data.places)
    sizes = _Sizes(
        lengths_at(model, parameters, data.places.H),
        at_places(model, parameters.variance, data.places.H),
        1 / jnp.where(noise.precision > 0, noise.precision, 1),
        noise.shared,
        effects.sparse.coefficients,
    )
    share, length = jnp.array(
        [parameters.seasonal_share, parameters.time_length], float
    )
    return sizes, _Common(share, length, effects.scales)


def _of_set(sizes: _Sizes, members: Array) -> _Sizes:
    """The field's parameters are those of the last member, which is the row itself."""
    return _Sizes(
        *(x[members[-1]] for x in sizes[:2]), *(x[members] for x in sizes[2:])
    )


def _predictor(prior: Prior, data: Data, sets: Array, offsets: Array) -> Callable:
    """Return a function of a row, which predicts it from the others of its set.

    It gives the residual, its variance, and a function for the slopes of the prediction
    and of that variance.
    """
    model, timeline, is_used = prior.model, prior.model.timeline, data.is_used
    assert timeline is not None
    effects = effect_rows(model, prior.parameters, data.places)
    sizes, common = _inputs(prior, data)
    # A flat effect gets a prior that is wide beside the data's own variance.
    values, count = observed(data), jnp.maximum(is_used.sum(), 1)
    values -= model.mean * values.sum() / count
    wide = 3 * jnp.sqrt((is_used * values**2).sum() / count)
    is_flat_dense, is_flat_sparse = np.split(flat_effects(model), [effects.scales.size])
    spreads = jnp.sqrt((effects.dense**2).sum(axis=0) / count)
    dense = effects.dense * jnp.where(is_flat_dense, wide / (spreads + 1e-300), 1)[None]
    widening = jnp.where(np.append(is_flat_sparse, False), wide, 1)[
        effects.sparse.nodes
    ]
    time = jnp.nan_to_num(data.places.time)

    def predict(row: Array) -> tuple[Array, Array, Callable]:
        members = sets[row]
        is_there = (members >= 0) & is_used[members]

        columns = dense[members] * is_there[:, None]
        of_dense = dot(columns * common.scales[None] ** 2, columns.T)

        def same(labels: Array) -> Array:
            return labels[members][:, None] == labels[members][None]

        def covariance(sizes: _Sizes, common: _Common) -> Array:
            points = (offsets[row] / sizes.lengths[None]).T
            squares = [(x[:, None] - x[None]) ** 2 for x in points]
            distance = jnp.sqrt(sum(squares, 1e-20))  # The root has no slope at 0.
            lag = time[members][:, None] - time[members][None]
            fading = 1 - timeline.correlation(lag, common.time_length)
            matrix = sizes.variance * open_water_correlation(model, distance)
            matrix *= 1 - common.changing_share * fading
            matrix += same(data.site) * sizes.shared[:, None]
            matrix += of_dense
            for k, x in enumerate((sizes.sparse * widening[members]).T):
                matrix += same(effects.sparse.nodes[:, k]) * jnp.outer(x, x)
            matrix *= jnp.outer(is_there, is_there)
            return matrix + jnp.diag(sizes.independent + 1e-9 * jnp.diag(matrix))

        matrix, pull = jax.vjp(covariance, _of_set(sizes, members), common)
        seen = is_there * values[members]
        solved = _eliminated(jnp.column_stack([matrix[:-1], seen[:-1]]))
        contrast, weights = jnp.append(-solved[:, 0], 1), jnp.append(solved[:, 1], 0)

        def slope(other: Array) -> tuple[_Sizes, _Common]:
            """Return the slope of contrast' matrix other."""
            of_sizes, of_common = pull(jnp.outer(contrast, other))
            of_scales = 2 * common.scales * dot(contrast, columns) * dot(other, columns)
            return of_sizes, of_common._replace(scales=of_scales)

        def slopes() -> list:
            return [slope(weights), slope(contrast)]

        return dot(contrast, seen), dot(contrast, matrix[:, -1]), slopes

    return predict


def _eliminated(matrix: Array) -> Array:
    """Solve a positive definite system whose right sides are its last columns.

    This is Gauss-Jordan elimination. Batched LAPACK calls can deadlock jaxlib 0.10.
    """

    def eliminate(k: Array, matrix: Array) -> Array:
        row = matrix[k] / matrix[k, k]
        return matrix - jnp.outer(matrix[:, k] - (jnp.arange(len(matrix)) == k), row)

    return lax.fori_loop(0, len(matrix), eliminate, matrix)[:, len(matrix) :]


def _by_batch(function: Callable, rows: Array, is_used: Array) -> Any:
    """Map over the rows in equal batches. One with no used row gives ones."""
    batches = jnp.pad(rows, (0, -rows.size % _BATCH)).reshape(-1, _BATCH)
    of_batch = jax.jit(jax.vmap(function))
    ones = jax.tree.map(jnp.ones_like, jax.eval_shape(of_batch, batches[0]))

    def unless_padding(batch: Array) -> Any:
        return lax.cond(is_used[batch].any(), of_batch, lambda _: ones, batch)

    results = lax.map(unless_padding, batches)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[: rows.size], results)
