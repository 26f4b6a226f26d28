"""Learning a mapping model's parameters, and the data's weights, from the data.

A fit starts from `_guess`, and repeats `_step` until it settles. Each step takes the
slope of the likelihood from `_scores`, or in time from `_vecchia`, and hands it to
`_search`. `_uncertainty` then says how well the result is known, and `_implicit` gives
it a derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxobs._checks import is_traced, on_host, require, without_slope
from jaxobs._choices import check_choice
from jaxobs._stats import Estimate
from jaxobs.mapping._compiling import jit_lightly
from jaxobs.mapping._data import Data
from jaxobs.mapping._guess import make_space
from jaxobs.mapping._implicit import FitInputs, with_derivatives
from jaxobs.mapping._model import Model
from jaxobs.mapping._nearby import with_nearby
from jaxobs.mapping._parameters import GAUSSIAN, Parameters, Tails
from jaxobs.mapping._posterior import NOT_FINITE, check_data
from jaxobs.mapping._search import start_search
from jaxobs.mapping._space import Space
from jaxobs.mapping._step import SCORES, FitState, step
from jaxobs.mapping._thinning import Thinning, move_to_grid
from jaxobs.mapping._uncertainty import Doubt, estimate_parameters, measure_doubt

_MOST_STEPS = 40
_RENEWALS = 2, 5  # The steps after which a timeline's nearest rows are found again.
_FIRST_TAILS = Tails(100.0, 1e-3)
_NOTHING_TO_FIT = (
    "Every departure is zero, so there is nothing to fit. Give `length`, `variance` "
    "and `noise`, or use another background."
)


class Fit(NamedTuple):
    """The fitted parameters and weights, as `fit` returns them.

    Pass its `parameters` and its `data` to `condition` to get the map.

    Attributes:
        parameters: The fitted parameters. The lengths, the variance and the noise are
            fields.
        data: The data, with the weights that the fit gave them.
        estimates: By name, each parameter's typical value with its 95% interval. That
            of a field is its geometric mean over the data. `lengths` has one for each
            axis, and `length` is the geometric mean of the horizontal ones.
        variation: How much four parameters vary in space, as the prior standard
            deviations of their logarithms. They are the length, the aspect ratio, the
            variance over the length squared, and the noise. One that is 0 was found to
            be constant.
        converged: Whether the fit ended at a maximum.
        steps: How many steps it took.

    Examples:
        The 95% interval holds the true noise variance of these simulated data.

        >>> import numpy as np
        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> x = np.linspace(0, 18, 60)
        >>> values = 38 + np.sin(x / 3) + np.random.default_rng(2).normal(0, 0.1, 60)
        >>> data = mapping.Data(grid.interpolation(x), values)
        >>> fit = mapping.fit(mapping.Model(grid), data, inflate=False)
        >>> noise = fit.estimates["noise"]
        >>> print(fit.converged, noise.low < 0.1**2 < noise.high)
        True True
    """

    parameters: Parameters
    data: Data
    estimates: dict[str, Estimate]
    variation: Float[Array, " 4"]
    converged: Bool[Array, ""]
    steps: Array


def fit(
    model: Model,
    data: Data,
    *,
    length: Any = None,
    variance: Any = None,
    noise: Any = None,
    offset_variance: Any = None,
    time_length: Any = None,
    stationary: bool = False,
    anisotropic: bool = False,
    heavy_tails: bool = True,
    inflate: bool = True,
    method: Literal["likelihood", "cross-validation"] = "likelihood",
    start: Parameters | None = None,
    stride: int = 1,
    progress: Callable[[int], None] | None = None,
) -> Fit:
    """Fit the parameters that are not given, by restricted maximum likelihood.

    The parameters θ minimise

        ½ (y' W y + log det C + log det X' C⁻¹ X) - log p(θ)

        W = C⁻¹ - C⁻¹ X (X' C⁻¹ X)⁻¹ X' C⁻¹

    where y is the observed values, C is their covariance under θ, and X has the columns
    of the mean and of the covariates. The prior p is a wide Gaussian in the parameters'
    logarithms, about a guess from the data's variance and the grid's extent. It matters
    only where data are few. Each step also gives every row a weight, from how well the
    others predict it.

    A model with a timeline is fitted instead to each row's density given a few rows
    near it in space and time (Vecchia 1988).

    The fit runs under `jit` and `vmap`, without `progress`. The likelihood's fit is
    differentiable in the data and in the parameters that are given. The derivative is
    that of the point where its steps would settle, a little beyond where they stop. A
    timeline's fit runs under none of these.

    Args:
        model: The components of the map.
        data: The observations, whose H must be from the model's grid.
        length: A correlation length to hold, as `Parameters` takes it. By default it is
            fitted. In a volume it is a tuple, in which None marks what to fit.
        variance: A variance of the field to hold. By default it is fitted.
        noise: A noise variance to hold. By default it is fitted.
        offset_variance: A variance of the offsets to hold. By default it is fitted, if
            the model has cruises.
        time_length: A time length to hold, in days. By default it is fitted, if the
            model has a timeline.
        stationary: Fit constants. By default the length, the aspect ratio, the variance
            and the noise vary in space if the data show that they do. In a volume they
            vary only in depth.
        anisotropic: Fit one length for each axis, even if the data hardly ask for it.
        heavy_tails: Let the noise have heavy tails, so that outliers lose their weight.
        inflate: Raise the errors by what the parameters' own uncertainty adds.
        method: "likelihood" is the fit above. "cross-validation" maximises the density
            of each row given all the others. It fits constants, and gives no intervals.
        start: Parameters that these are known to be near, such as the next level's.
            They take the place of the guess, and the prior about them is narrower.
        stride: Fit on every so many nodes along each horizontal axis, which is faster.
        progress: A function that is called with the number of each step.

    Returns:
        The parameters with their intervals, and the data with their weights.

    Raises:
        ValueError: If the data do not suit the model, if they are all alike, or if the
            fit reaches no finite result.

    Examples:
        Simulate a wave with errors of 0.1, and spoil one value. The fit finds their
        size, and takes the weight from that value.

        >>> import numpy as np
        >>> from jaxobs import geometry, mapping
        >>> grid = geometry.Grid.cartesian(range(19))
        >>> x = np.linspace(0, 18, 60)
        >>> values = 38 + np.sin(x / 3) + np.random.default_rng(2).normal(0, 0.1, 60)
        >>> values[30] = 0
        >>> data = mapping.Data(grid.interpolation(x), values)
        >>> fit = mapping.fit(mapping.Model(grid), data, inflate=False)
        >>> print(f"{fit.estimates['noise'].value ** 0.5:.1f}")
        0.1
        >>> print(f"{fit.data.weights[29]:.0f}, {fit.data.weights[30]:.3f}")
        1, 0.000
    """
    check_choice("method", method, tuple(SCORES))
    check_data(model, data)
    is_by_likelihood = method == "likelihood"
    if model.timeline and (not is_by_likelihood or stride > 1):
        raise ValueError("A timeline is fitted by its likelihood, on the whole grid.")
    held = {
        "length": length,
        "variance": variance,
        "noise": noise,
        "offset_variance": offset_variance,
        "time_length": time_length,
    }
    space = make_space(
        model,
        data,
        held,
        start,
        stationary=stationary or not is_by_likelihood,
        anisotropic=anisotropic,
        stride=stride,
    )
    first_variance, first_noise = on_host((space.guess.variance, space.guess.noise))
    require({_NOTHING_TO_FIT: (first_variance > 0).all() & (first_noise > 0).all()})

    thinning = Thinning.with_stride(model.grid.frame, stride)
    inputs = FitInputs(model, space, data)
    if stride > 1:
        coarse = thinning.thin_model(model)
        coarse_data = move_to_grid(data, coarse.grid)
        inputs = FitInputs(coarse, thinning.thin_space(space), coarse_data)
    if model.timeline:
        origin = start_search(space).point
        inputs = inputs._replace(space=with_nearby(model, space, data, origin))
    else:
        inputs.model.plan.require_memory(factors=2 if is_by_likelihood else 3)

    # The steps are not differentiated. Their result gets its derivative afterwards.
    frozen: FitInputs = without_slope(inputs)
    tails = _FIRST_TAILS if heavy_tails else GAUSSIAN
    state, last_space = _step_until_settled(frozen, tails, method, progress)
    doubt = None
    if inflate and is_by_likelihood:
        doubt = measure_doubt(frozen.model, last_space, state)
    if is_traced(inputs):
        state = with_derivatives(state, inputs, method)

    data = data.with_learnt(state.data.learnt)  # These are on the whole grid.
    state = state._replace(data=data)
    parameters, estimates = _results(model, space, state, doubt, thinning, method)
    search = state.search
    return Fit(
        parameters, data, estimates, search.amplitudes, search.converged, search.steps
    )


def _step_until_settled(
    inputs: FitInputs, tails: Tails, method: str, progress: Callable[[int], None] | None
) -> tuple[FitState, Space]:
    """Return a fit's last state, and the space with a timeline's latest nearby rows."""
    model, space, data = inputs
    tails = jax.device_put(Tails(*np.array(tails)))
    state = FitState(start_search(space), data, tails)
    if is_traced(model, space, state):
        take_step = partial(step, model, space, method=method)
        return lax.while_loop(lambda state: ~_is_done(state), take_step, state), space
    while not _is_done(state):
        state = step(model, space, state, method=method)
        if model.timeline and state.search.steps in _RENEWALS:
            space = with_nearby(model, inputs.space, data, state.search.point)
        if progress:
            progress(int(state.search.steps))
    require({NOT_FINITE: np.isfinite(on_host(state.search.gain))})
    return state, space


def _is_done(state: FitState) -> Array:
    converged, steps = on_host((state.search.converged, state.search.steps))
    return converged | (steps >= _MOST_STEPS)


@jit_lightly(0, "method")
def _results(
    model: Model,
    space: Space,
    state: FitState,
    doubt: Doubt | None,
    thinning: Thinning,
    method: str,
) -> tuple[Parameters, dict[str, Estimate]]:
    """Return the `parameters` and the `estimates` of a `Fit`, on the whole grid."""
    parameters = space.parameters(state.search.point)._replace(tails=state.tails)
    if doubt is not None:
        shape = model.grid.shape
        inflation = thinning.interpolate_back(doubt.inflation, doubt.sea, shape)
        parameters = parameters._replace(inflation=inflation, doubt=doubt.log_std)
    with_intervals = method == "likelihood"
    return parameters, estimate_parameters(model, space, state, with_intervals)
