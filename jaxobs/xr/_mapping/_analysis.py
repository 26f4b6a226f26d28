"""All that a single map takes from its analysis, in one compiled program."""

from typing import NamedTuple

import jax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxobs._linalg import is_native, keeping_inverses
from jaxobs.analysis import analyse
from jaxobs.analysis._result import CrossValidation, PointValues
from jaxobs.covariance import Diva
from jaxobs.geometry import Interpolation


class Analysed(NamedTuple):
    """Fields on the grid, and values at the padded observations, as NumPy arrays."""

    increment: NDArray
    error_variance: NDArray
    background_variance: NDArray | None
    at_observations: PointValues
    left_out: CrossValidation
    status: NDArray


def analyse_map(
    B: Diva, H: Interpolation, departures: NDArray, noise: NDArray, *, with_prior: bool
) -> Analysed:
    """Analyse the departures. B's variance costs a second factorisation."""
    B.mesh.plan.require_memory(factors=1 + with_prior)
    # The program runs once, and the native kernel does its heavy work. So optimising
    # the rest would take longer than running it as it is.
    options = {"xla_backend_optimization_level": 0} if is_native() else None
    program = jax.jit(_analyse, static_argnums=4, compiler_options=options)
    analysed, valid = jax.device_get(program(B, H, departures, noise, with_prior))
    if not valid:  # Outside `jit`, the same call raises an error that names the cause.
        analyse(B, H, departures, noise)
        raise ValueError("The analysis is not finite. Check the units of the data.")
    return analysed


def _analyse(
    B: Diva, H: Interpolation, departures: Array, noise: Array, with_prior: bool
) -> tuple[Analysed, Array]:
    result = keeping_inverses(analyse(B, H, departures, noise))
    fields = (
        result.increment,
        result.error_variance(),
        result.background_variance() if with_prior else None,
        result.at(H),
        result.cross_validation(),
        result.status,
    )
    return Analysed._make(fields), result.valid
