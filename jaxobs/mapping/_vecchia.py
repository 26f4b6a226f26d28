"""The likelihood of a model in time, as each row's density given a few rows near it.

A record is too long to factorise whole. So its rows are put in a random order, and each
is predicted from the earlier rows that are nearest to it (Vecchia 1988). `_nearby`
finds those sets. The field's covariance within a set is open water's, with the
parameters of the row's own place. The noise and the effects are the model's own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxobs._devices import size_for_device
from jaxobs._linalg import dot
from jaxobs.covariance._diva import in_odd_dimensions
from jaxobs.geometry import Interpolation
from jaxobs.mapping._data import Data, values_or_zero
from jaxobs.mapping._effects import effect_design, flat_effects
from jaxobs.mapping._model import Model, at_points
from jaxobs.mapping._nearby import Sets
from jaxobs.mapping._noise import noise_of_one_sample, positive_or_one, scatter_loss
from jaxobs.mapping._parameters import Parameters, length_per_axis
from jaxobs.mapping._prior import Prior, prior_without_norm
from jaxobs.mapping._results import LeftOut
from jaxobs.mapping._scores import (
    Scores,
    derivatives_along,
    information_in_scatter,
    outer_by_row,
    present_directions,
)
from jaxobs.mapping._space import VARYING, Point, Space
from jaxobs.mapping._system import EffectDesign

_ROWS_PER_BATCH = 64
# The weights and the rates of three second-order autoregressive (SOAR) functions. Their
# sum is r K₁(r) to 0.7% of the lesser of 1 and 5 (1 - r K₁(r)), and is far quicker.
_SOARS = (0.8758, 1.1709), (0.1221, 3.834), (0.0021, 35.2)


class _RowInputs(NamedTuple):
    """What the covariance depends on that differs from row to row.

    Attributes:
        lengths: The field's correlation length along each axis.
        variance: The field's variance.
        independent_noise: The variance of the noise that is the row's alone.
        shared_noise: The variance of the noise that its site shares.
        sparse_effects: The row's entries in the sparse columns of Z.
    """

    lengths: Array
    variance: Array
    independent_noise: Array
    shared_noise: Array
    sparse_effects: Array

    def of_set(self, members: Array) -> "_RowInputs":
        """Return the members' inputs. The field's are those of the set's own row."""
        row = members[-1]
        return _RowInputs(
            self.lengths[row],
            self.variance[row],
            self.independent_noise[members],
            self.shared_noise[members],
            self.sparse_effects[members],
        )


class _CommonInputs(NamedTuple):
    """What the covariance depends on that is the same for all rows."""

    changing_share: Array
    time_length: Array
    dense_scales: Array


_Inputs = tuple[_RowInputs, _CommonInputs]


class _RowPrediction(NamedTuple):
    """How one row compares with the others of its set.

    Attributes:
        residual: The row's value, less what they predict of it.
        variance: The variance of that residual.
        gradients: A function that returns the gradients of the prediction and of the
            variance, in the set's inputs.
    """

    residual: Array
    variance: Array
    gradients: Callable[[], tuple[_Inputs, _Inputs]]


def vecchia_scores(model: Model, space: Space, point: Point, data: Data) -> Scores:
    """Return the scores of each row's density, given the earlier rows near it."""
    nearby = space.nearby
    assert nearby is not None
    directions = present_directions(model)

    def prior_at(point: Point) -> Prior:
        return prior_without_norm(model, space.parameters(point))

    def inputs_at(constants: Array) -> _Inputs:
        return _covariance_inputs(prior_at(point._replace(constants=constants)), data)

    prior = prior_at(point)
    predict = _make_predictor(prior, data, nearby.earlier)
    row_tangents, common_tangents = derivatives_along(
        inputs_at, point.constants, directions
    )

    def predict_with_slopes(row: Array) -> tuple[Array, Array, Array, Array]:
        """Return the residual, its variance, and two slopes in the constants."""
        residual, variance, gradients = predict(row)
        members = nearby.earlier.members[row]
        set_tangents = jax.vmap(_RowInputs.of_set, (0, None))(row_tangents, members)
        mean_slopes, variance_slopes = (
            _chain_rule(gradient, (set_tangents, common_tangents))
            for gradient in gradients()
        )
        return residual, variance, mean_slopes, variance_slopes

    rows = jnp.arange(data.values.size)
    residual, variance, mean_slopes, variance_slopes = _map_in_batches(
        predict_with_slopes, rows, data.is_used
    )
    # These are the slopes of the prediction, in standard deviations, and of the log
    # variance, on (constant, row).
    std = jnp.sqrt(variance)
    is_used = data.is_used[None]
    mean_slopes = jnp.where(is_used, (mean_slopes / std[:, None]).T, 0)
    log_slopes = jnp.where(is_used, (variance_slopes / variance[:, None]).T, 0)
    score = jnp.where(data.is_used, residual / std, 0)[None]
    loss_slopes = log_slopes * (1 - score**2) / 2 - mean_slopes * score

    # A field's slope at a node is its constant's, from the rows at that node.
    control_slopes = [
        space.lattice.gather(data.places.H.transpose(by_row))
        for by_row in loss_slopes[:VARYING]
    ]
    of_scatter = jax.grad(lambda x: scatter_loss(data, prior_at(x).noise(data)))(point)
    slope = Point(
        dot(loss_slopes.sum(axis=1), jnp.asarray(directions)) + of_scatter.constants,
        jnp.stack(control_slopes) + of_scatter.controls,
    )
    information = (
        outer_by_row(mean_slopes, mean_slopes)
        + outer_by_row(log_slopes, log_slopes) / 2
        + information_in_scatter(prior_at, point, data)
    )
    left_out = compare_with_sets(prior, data, nearby.others.halved(), rows)
    return Scores(slope, information, left_out)


def compare_with_sets(prior: Prior, data: Data, sets: Sets, rows: Array) -> LeftOut:
    """Return how some `rows` compare with the others of their sets.

    A set is too small to tell an offset, so every row counts as in no cruise there.
    """
    predict = _make_predictor(prior, data, sets)

    def residual_and_variance(row: Array) -> tuple[Array, Array]:
        prediction = predict(row)
        return prediction.residual, prediction.variance

    residual, total = _map_in_batches(residual_and_variance, rows, data.is_used)
    noise = prior.noise(data)
    variance = jnp.maximum(total - 1 / positive_or_one(noise.precision)[rows], 0)
    return LeftOut(
        residual=residual,
        variance=variance,
        noise=noise.nominal[rows],
        sample_noise=noise_of_one_sample(data, noise)[rows],
        influence=variance / total,
        offset=jnp.zeros(rows.size),
        offset_error_variance=jnp.full(rows.size, jnp.inf, float),
        offset_variance=jnp.zeros(rows.size),
    )


def open_water_correlation(model: Model, distance: Array) -> Array:
    """Return the field's correlation far from any coast, at a distance in lengths."""
    if len(model.grid.shape) == 1:
        return in_odd_dimensions(distance)
    terms = [
        weight * (1 + rate * distance) * jnp.exp(-rate * distance)
        for weight, rate in _SOARS
    ]
    return sum(terms[1:], terms[0])


def lengths_at(
    model: Model, parameters: Parameters, H: Interpolation
) -> Float[Array, "point axis"]:
    """Return the correlation lengths at some points, and 1 where H does not reach."""
    lengths = length_per_axis(parameters.length, len(model.grid.shape))
    columns = [at_points(model, length, H) for length in lengths]
    return positive_or_one(jnp.column_stack(columns))


def _covariance_inputs(prior: Prior, data: Data) -> _Inputs:
    """Return all that the sets' covariances take from the parameters."""
    model, parameters = prior.model, prior.parameters
    noise = prior.noise(data)
    effects = effect_design(model, parameters, data.places)
    by_row = _RowInputs(
        lengths=lengths_at(model, parameters, data.places.H),
        variance=at_points(model, parameters.variance, data.places.H),
        independent_noise=1 / positive_or_one(noise.precision),
        shared_noise=noise.shared,
        sparse_effects=effects.sparse.coefficients,
    )
    common = _CommonInputs(
        changing_share=jnp.asarray(parameters.seasonal_share, float),
        time_length=jnp.asarray(parameters.time_length, float),
        dense_scales=effects.scales,
    )
    return by_row, common


def _widen_flat_effects(
    model: Model, effects: EffectDesign, values: Array, is_used: Array
) -> tuple[Array, Array]:
    """Give the flat effects a prior that is wide beside the variance of the `values`.

    Return the dense columns with that in them, and the factors on the sparse entries.
    """
    count = jnp.maximum(is_used.sum(), 1)
    wide_std = 3 * jnp.sqrt((is_used * values**2).sum() / count)
    is_flat_dense, is_flat_sparse = np.split(flat_effects(model), [effects.scales.size])
    column_sizes = jnp.sqrt((effects.dense**2).sum(axis=0) / count)
    dense_factors = jnp.where(is_flat_dense, wide_std / (column_sizes + 1e-300), 1)
    # One more entry keeps the array from being empty.
    sparse_factors = jnp.where(np.append(is_flat_sparse, False), wide_std, 1)
    return effects.dense * dense_factors[None], sparse_factors[effects.sparse.nodes]


def _make_predictor(
    prior: Prior, data: Data, sets: Sets
) -> Callable[[Array], _RowPrediction]:
    """Return a function of a row's number, which predicts that row from its set."""
    model, timeline, is_used = prior.model, prior.model.timeline, data.is_used
    assert timeline is not None
    values = values_or_zero(data)
    if model.mean:
        values -= values.sum() / jnp.maximum(is_used.sum(), 1)
    effects = effect_design(model, prior.parameters, data.places)
    dense, sparse_factors = _widen_flat_effects(model, effects, values, is_used)
    row_inputs, common_inputs = _covariance_inputs(prior, data)
    scales = common_inputs.dense_scales
    time = jnp.nan_to_num(data.places.time)

    def predict(row: Array) -> _RowPrediction:
        members = sets.members[row]
        is_present = (members >= 0) & is_used[members]
        columns = dense[members] * is_present[:, None]
        # This part is kept out of `covariance`, as its gradient is cheaper by hand.
        from_dense_effects = dot(columns * scales[None] ** 2, columns.T)

        def have_same(labels: Array) -> Array:
            return labels[members][:, None] == labels[members][None]

        def covariance(inputs: _RowInputs, common: _CommonInputs) -> Array:
            """Return the covariance among the members of the set."""
            coordinates = (sets.displacements[row] / inputs.lengths[None]).T
            squares = [(x[:, None] - x[None]) ** 2 for x in coordinates]
            distance = jnp.sqrt(sum(squares, 1e-20))  # The root has no slope at 0.
            lag = time[members][:, None] - time[members][None]
            fading = 1 - timeline.correlation(lag, common.time_length)
            matrix = inputs.variance * open_water_correlation(model, distance)
            matrix *= 1 - common.changing_share * fading
            matrix += have_same(data.site) * inputs.shared_noise[:, None]
            matrix += from_dense_effects
            sparse = inputs.sparse_effects * sparse_factors[members]
            for entry, stds in enumerate(sparse.T):
                share_effect = have_same(effects.sparse.nodes[:, entry])
                matrix += share_effect * jnp.outer(stds, stds)
            matrix *= jnp.outer(is_present, is_present)
            return matrix + jnp.diag(inputs.independent_noise + 1e-9 * jnp.diag(matrix))

        matrix, pull_back = jax.vjp(
            covariance, row_inputs.of_set(members), common_inputs
        )
        observed = is_present * values[members]
        # Divide two vectors by the others' covariance: their covariance with the row,
        # which is the matrix's last column, and their values.
        gains, weights = _gauss_jordan(jnp.column_stack([matrix[:-1], observed[:-1]])).T
        contrast = jnp.append(-gains, 1)  # It turns the set's values into the residual.
        weights = jnp.append(weights, 0)

        def gradient(vector: Array) -> _Inputs:
            """Return the gradient of contrast' matrix vector, with the vectors held."""
            by_row, common = pull_back(jnp.outer(contrast, vector))
            of_scales = 2 * scales * dot(contrast, columns) * dot(vector, columns)
            return by_row, common._replace(dense_scales=of_scales)

        return _RowPrediction(
            residual=dot(contrast, observed),
            variance=dot(contrast, matrix[:, -1]),
            gradients=lambda: (gradient(weights), gradient(contrast)),
        )

    return predict


def _chain_rule(gradient: _Inputs, tangents: _Inputs) -> Float[Array, " direction"]:
    """Return a number's slopes, from its `gradient` in the inputs and their slopes."""
    pairs = zip(jax.tree.leaves(tangents), jax.tree.leaves(gradient), strict=True)
    terms = [
        dot(tangent.reshape(len(tangent), part.size), part.ravel())
        for tangent, part in pairs
    ]
    return sum(terms[1:], terms[0])


def _gauss_jordan(matrix: Array) -> Array:
    """Solve a positive definite system whose right sides are its last columns.

    This is written out because batched LAPACK calls can deadlock jaxlib 0.10.
    """
    size = len(matrix)

    def eliminate(k: Array, matrix: Array) -> Array:
        pivot_row = matrix[k] / matrix[k, k]
        return matrix - jnp.outer(matrix[:, k] - (jnp.arange(size) == k), pivot_row)

    return lax.fori_loop(0, size, eliminate, matrix)[:, size:]


def _map_in_batches(function: Callable, rows: Array, is_used: Array) -> Any:
    """Apply a function to each row. A batch with no used row just gives ones."""
    batch_size = min(size_for_device(_ROWS_PER_BATCH, 256), rows.size)
    batches = jnp.pad(rows, (0, -rows.size % batch_size)).reshape(-1, batch_size)
    of_batch = jax.jit(jax.vmap(function))
    ones = jax.tree.map(jnp.ones_like, jax.eval_shape(of_batch, batches[0]))

    def unless_padding(batch: Array) -> Any:
        return lax.cond(is_used[batch].any(), of_batch, lambda _: ones, batch)

    def unbatch(results: Array) -> Array:
        return results.reshape(-1, *results.shape[2:])[: rows.size]

    return jax.tree.map(unbatch, lax.map(unless_padding, batches))
