"""Correlation functions against SciPy, and eq. 11 of Beckers et al. (2014)."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma, kv, kvp

from jaxobs.covariance import Kernel, correlation, shortening_factor

NAMES = ["diva", "exponential", "soar", "gaussian", "gaspari-cohn"]


@pytest.mark.parametrize("order", [0.3, 1, 2.5, 15])
def test_matern_and_its_slope(order):
    r, c = np.geomspace(1e-3, 500, 400), correlation("matern", order=order)
    scale = 2 ** (1 - order) / gamma(order)
    assert_allclose(c(r), scale * r**order * kv(order, r), rtol=1e-11)
    slope = scale * r**order * (order / r * kv(order, r) + kvp(order, r))
    assert_allclose(jax.jit(jax.vmap(jax.grad(c)))(r), slope, rtol=1e-7, atol=1e-10)
    single = c(r.astype("float32"))
    assert single.dtype == "float32"
    assert_allclose(single, c(r), atol=2e-5)


def test_closed_forms():
    r = np.linspace(0, 3, 31)
    assert_allclose(correlation("soar")(r), correlation("matern", order=1.5)(r))
    assert_allclose(correlation("exponential")(r), correlation("matern", order=0.5)(r))
    near, far = r[r <= 1], r[(r > 1) & (r < 2)]
    printed = [  # The polynomials multiplied out.
        np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], near),
        np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], far) - 2 / (3 * far),
        0 * r[r >= 2],
    ]
    assert_allclose(correlation("gaspari-cohn")(r), np.concatenate(printed), atol=1e-14)


def test_derivatives_at_zero_distance():
    functions = [*map(correlation, NAMES), correlation("matern", order=2.5)]
    assert [c(0) for c in functions] == [1] * 6
    assert_allclose(
        [jax.grad(c)(0.0) for c in functions], [0, -1, 0, 0, 0, 0], atol=1e-12
    )
    curvatures = [jax.jit(jax.hessian(c))(0.0) for c in functions[2:]]
    assert_allclose(curvatures, [-1, -1, -10 / 3, -1 / 3])


def test_gradient_through_coincident_points():
    @jax.jit
    @jax.value_and_grad
    def total(x):
        B = Kernel(jnp.array([0.0, x[0], 2.0]), length=x[1])
        return B.apply(jnp.arange(3.0)).sum()

    x = np.array([0.0, 1.5])
    steps = [(total(x + h)[0] - total(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_allclose(total(x)[1], steps, rtol=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_valid_on_the_sphere_at_any_length(name):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 360, 60), np.degrees(np.arcsin(rng.uniform(-1, 1, 60)))
    B = Kernel(np.c_[lon, lat], length=9000.0, correlation=name, spherical=True)
    assert np.linalg.eigvalsh(jax.vmap(lambda x: B.apply(x))(np.eye(60))).min() > -1e-13


@pytest.mark.parametrize(
    ("function", "factors"),
    [
        ("diva", [1.6853711, 1.7067693, 1.7246553, 1.7399088]),
        ("soar", [1.5880780, 1.6077726, 1.6250644, 1.6404197]),
        (
            correlation("matern", order=2.5),
            [1.5140604, 1.5286029, 1.5419729, 1.5543284],
        ),
        ("exponential", [2] * 4),
        (lambda r: jnp.exp(-((r / 300) ** 2)), [2**0.5] * 4),
    ],
)
def test_shortening_factor(function, factors):
    fitted = [shortening_factor(function, n) for n in (1, 2, 3, 4)]
    assert_allclose(fitted, factors, atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: correlation("gauss"), "must be one of"),
        (lambda: correlation("matern"), "An `order` goes with"),
        (lambda: correlation("soar", order=2), "An `order` goes with"),
        (lambda: correlation("matern", order=0), "above 0"),
        (lambda: shortening_factor(lambda r: 1 / (1 + r) ** 0.1), "does not die away"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
