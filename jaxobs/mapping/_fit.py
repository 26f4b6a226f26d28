"""Learning a mapping model's parameters, and the data's weights, from the data."""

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
from jaxobs.mapping._implicit import Given, with_derivatives
from jaxobs.mapping._model import GAUSSIAN, Model, Parameters, Tails
from jaxobs.mapping._nearby import RENEWALS, with_nearby
from jaxobs.mapping._posterior import NOT_FINITE, check_data
from jaxobs.mapping._search import begin
from jaxobs.mapping._space import Space
from jaxobs.mapping._step import SCORES, Progress, step
from jaxobs.mapping._thinning import Thinning
from jaxobs.mapping._uncertainty import inflation_and_doubt, typical_values

_MOST_STEPS = 40
_FIRST_TAILS = Tails(100.0, 1e-3)
_NOTHING_TO_FIT = (
    "Every departure is zero, so there is nothing to fit. Give `length`, `variance` "
    "and `noise`, or use another background."
)


class Fit(NamedTuple):
    """The result of `fit`.

    Attributes:
        parameters: The fitted parameters, for `condition`. The lengths, the variance
            and the noise are fields.
        data: The data, with the weights that the fit gave them.
        estimates: By name, each parameter's typical value with its 95% interval. That
            of a field is its geometric mean over the data. `lengths` has one for each
            axis, and `length` is the geometric mean of the horizontal ones.
        variation: The prior standard deviations of the logarithms of the length, the
            aspect ratio, the variance over the length squared, and the noise. One that
            is 0 was found to be constant.
        converged: Whether the fit ended at a maximum.
        steps: How many steps it took.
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

    Args:
        model, data: As for `condition`.
        length, variance, noise, offset_variance: Values to hold, as `Parameters` takes
            them. In a volume, `length` is a tuple in which None marks what to fit.
        time_length: Likewise, for a model with a timeline. Such a model is fitted to
            each row's density given a few rows near it in space and time.
        stationary: Fit constants. By default the length, the aspect ratio, the variance
            and the noise vary in space if the data show that they do. In a volume they
            vary only in depth.
        anisotropic: Fit one length for each axis, even if the data hardly ask for it.
        heavy_tails: Let the noise have heavy tails, so that outliers lose their weight.
        inflate: Raise the errors by what the parameters' own uncertainty adds.
        method: "cross-validation" maximises the density of each row given all the
            others. It fits constants, and gives no intervals.
        start: Parameters that these are known to be near, such as the next level's.
        stride: Fit on every so many nodes along each horizontal axis, which is faster.
        progress: Called with the number of each step.

    It runs under `jit` and `vmap`, without `progress`. The likelihood's fit is
    differentiable in the data and in the parameters that are given. A timeline's fit
    runs under none of these.
    """
    check_choice("method", method, tuple(SCORES))
    check_data(model, data)
    if model.timeline and (method != "likelihood" or stride > 1):
        raise ValueError("A timeline is fitted by its likelihood, on the whole grid.")
    given = {
        "length": length,
        "variance": variance,
        "noise": noise,
        "offset_variance": offset_variance,
        "time_length": time_length,
    }
    is_constant = stationary or method != "likelihood"
    space = make_space(
        model,
        data,
        given,
        start,
        stationary=is_constant,
        anisotropic=anisotropic,
        stride=stride,
    )
    variances = on_host((space.guess.variance, space.guess.noise))
    require({_NOTHING_TO_FIT: (variances[0] > 0).all() & (variances[1] > 0).all()})
    thinning = Thinning.of(model.grid.frame, stride)
    coarse, coarse_space, coarse_data = model, space, data
    if stride > 1:
        coarse, coarse_space = thinning.model(model), thinning.space(space)
        coarse_data = thinning.data(data, coarse.grid)
    if model.timeline:
        coarse_space = with_nearby(model, space, data, begin(space).point)
    else:
        coarse.plan.require_memory(factors=2 + (method != "likelihood"))

    inputs = Given(coarse, coarse_space, coarse_data)
    coarse, coarse_space, coarse_data = without_slope(inputs)
    advance = partial(step, coarse, coarse_space, method=method)
    tails = Tails(*np.array(_FIRST_TAILS if heavy_tails else GAUSSIAN))
    state = Progress(begin(space), coarse_data, jax.device_put(tails))
    if is_traced(coarse, coarse_space, state):
        state = lax.while_loop(lambda state: ~_is_done(state), advance, state)
    else:
        while not _is_done(state):
            state = step(coarse, coarse_space, state, method=method)
            if model.timeline and state.search.steps in RENEWALS:
                coarse_space = with_nearby(model, space, data, state.search.point)
            if progress:
                progress(int(state.search.steps))
        require({NOT_FINITE: np.isfinite(on_host(state.search.gain))})

    doubt = None
    if inflate and method == "likelihood":
        doubt = *inflation_and_doubt(coarse, coarse_space, state), coarse.grid.mask
    if is_traced(inputs):
        state = with_derivatives(state, inputs, method)
    data = data.with_learnt(state.data.learnt)
    state, search = state._replace(data=data), state.search
    parameters, estimates = _results(model, space, state, doubt, thinning, method)
    return Fit(
        parameters, data, estimates, search.amplitudes, search.converged, search.steps
    )


def _is_done(state: Progress) -> Array:
    converged, steps = on_host((state.search.converged, state.search.steps))
    return converged | (steps >= _MOST_STEPS)


@jit_lightly(0, "method")
def _results(
    model: Model,
    space: Space,
    state: Progress,
    doubt: tuple[Array, Array, Array] | None,
    thinning: Thinning,
    method: str,
) -> tuple[Parameters, dict[str, Estimate]]:
    """`doubt` has the inflation, the doubt, and the mask of the grid they are from."""
    parameters = space.parameters(state.search.point)._replace(tails=state.tails)
    if doubt is not None:
        inflation = thinning.widened(doubt[0], doubt[2], model.grid.shape)
        parameters = parameters._replace(inflation=inflation, doubt=doubt[1])
    has_intervals = method == "likelihood"
    return parameters, typical_values(model, space, state, with_intervals=has_intervals)
