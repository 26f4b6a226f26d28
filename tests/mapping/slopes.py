"""The slope that a fit uses, beside that of automatic differentiation."""

import jax
import numpy as np

from jaxobs import mapping
from jaxobs.mapping._guess import make_space
from jaxobs.mapping._parameters import GRIDDED_PARAMETERS
from jaxobs.mapping._prior import unscaled_prior
from jaxobs.mapping._scores import likelihood_scores
from jaxobs.mapping._space import CONSTANTS, VARYING, as_point


def fitted_and_automatic_slopes(model, data, *, stationary):
    """Return both slopes of the negative log likelihood, at a random point.

    The fit never differentiates a solve, so the two are independent.
    """
    none_held = dict.fromkeys(GRIDDED_PARAMETERS)
    space = make_space(
        model, data, none_held, None, stationary=stationary, anisotropic=True, stride=1
    )
    size = CONSTANTS + VARYING * space.lattice.size
    coordinates = np.random.default_rng(1).normal(0, 0.2, size)

    def loss(point):
        return -mapping.condition(model, space.parameters(point), data).log_likelihood()

    @jax.jit
    def both(point):
        prior, factor = unscaled_prior(model, space.parameters(point))
        slope = likelihood_scores(prior, factor, space, point, data).slope
        return slope.flat(), jax.grad(loss)(point).flat()

    return both(as_point(coordinates))
