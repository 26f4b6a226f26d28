"""Work divided among four virtual CPU devices. `test_devices.py` runs this file.

Each batch has a size that no other axis has, so a device's program shows its share.
"""

import re
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

from jaxobs import analysis, covariance, ensemble, geometry, matching
from jaxobs._devices import run_on_devices, sum_on_devices
from jaxobs._linalg import sum_over

MESH = jax.make_mesh((4,), ("device",), (AxisType.Auto,))
KEY, RNG = jax.random.key(0), np.random.default_rng(0)
STATE, DATA = RNG.normal(size=(6, 2, 44)), RNG.normal(size=5)
SEEN = np.array([1, 9, 20, 30, 43])


def run_on_mesh(function, *arguments, specs=None):
    """Return the result on the mesh, and the text of one device's program.

    The result is first checked against that of a single device.
    """
    expected = jax.jit(function)(*arguments)
    with jax.set_mesh(MESH):
        if specs:
            arguments = jax.device_put(arguments, specs)
        program = jax.jit(function).lower(*arguments).compile()
        result = program(*arguments)
    jax.tree.map(partial(assert_allclose, rtol=1e-9, atol=1e-12), result, expected)
    return result, program.as_text()


def shapes(program):
    """Return the shapes of a program's arrays of floats."""
    return {
        tuple(map(int, dimensions.split(",")))
        for dimensions in re.findall(r"f64\[([\d,]+)\]", program)
    }


def sizes(program):
    return {size for shape in shapes(program) for size in shape}


def is_cut(array, *spec):
    """Say whether an array is divided among the devices as `spec` says."""
    return array.sharding.is_equivalent_to(NamedSharding(MESH, P(*spec)), array.ndim)


def localisation(solve, width=3.0, columns=44):
    if solve is None:
        return None
    return ensemble.Localisation(
        np.arange(1.0 * columns), 1.0 * SEEN, half_width=width, solve=solve
    )


def test_regions():
    grid = geometry.Grid.cartesian(np.arange(5.0), np.arange(4.0))
    masks = np.arange(20).reshape(1, 4, 5) != np.arange(44)[:, None, None] % 20

    def region(mask):
        restricted = grid.restrict(mask)
        B = covariance.Diva(restricted, length=2.0, edge="closed")
        return analysis.analyse(
            B, restricted.interpolation(SEEN / 11, SEEN / 15), DATA, 0.1
        )

    def regions(masks):
        run = jax.vmap(lambda mask: region(mask).increment)
        if jax.sharding.get_abstract_mesh().empty:
            return run(masks)
        cut = P("device")
        return jax.shard_map(run, in_specs=cut, out_specs=cut, check_vma=False)(masks)

    increments, program = run_on_mesh(regions, masks)
    assert is_cut(increments, "device")
    assert (11, 4, 5) in shapes(program)
    assert not any(shape[0] == 44 for shape in shapes(program))


@pytest.mark.parametrize("solve", ["global", "columns", None])
def test_filter_columns(solve):
    near, state = localisation(solve), STATE if solve else STATE[:, 0]
    cut = (None,) * (state.ndim - 1) + ("device",)

    def update(members, predicted):
        return ensemble.enkf(members, predicted, DATA, 0.5, KEY, localisation=near)

    result, program = run_on_mesh(
        update, state, STATE[:, 0, SEEN], specs=(P(*cut), P())
    )
    assert is_cut(result.members, *cut)
    assert (*state.shape[:-1], 11) in shapes(program)
    assert not any({6, 44} <= set(shape) for shape in shapes(program))
    assert "all-gather" not in program


def test_the_gradient_of_a_filter_with_land_types_and_uneven_shares():
    state = np.where(np.arange(43) == 42, np.nan, STATE[..., :43])

    def loss(width):
        near = ensemble.Localisation(
            np.arange(43.0),
            1.0 * SEEN,
            half_width=width,
            type=list("aabbb"),
            depth=np.arange(86.0).reshape(2, 43),
            observation_depth=10.0,
            vertical_half_width=40.0,
        )
        update = ensemble.enkf(
            state, STATE[:, 0, SEEN], DATA, 1, KEY, localisation=near
        )
        return (update.members[..., :42] ** 2).sum()

    assert run_on_mesh(jax.grad(loss), 3.0)[0] != 0


def test_members_of_a_cycle():
    def step(state, now):
        wide = jnp.sin(state[:, None] * jnp.arange(7.0)[None])
        return jnp.cumsum(wide, axis=1).mean(axis=1) + jax.random.normal(now.key, (8,))

    def run(members):
        observed = np.stack([DATA, -DATA])
        return ensemble.cycle(step, lambda x, _: x[:5], members, observed, 1.0, KEY)

    result, program = run_on_mesh(run, RNG.normal(size=(44, 8)))
    assert not result.members.sharding.is_fully_replicated
    assert {shape[0] for shape in shapes(program) if shape[-2:] == (8, 7)} - {8} == {11}


def test_samples_of_a_trace():
    def trace(departures):
        B = covariance.Matrix(np.eye(5) + 1)
        return analysis.randomised(B, np.arange(5), departures, 1.0, KEY, samples=45)

    result, program = run_on_mesh(trace, DATA)  # The first sample is taken on its own.
    assert sizes(program) & {11, 44} == {11}
    with jax.set_mesh(MESH):
        assert_allclose(trace(DATA).trace.value, result.trace.value)


def test_an_observation_function_keeps_the_samples_together():
    def trace(noise):
        B, H = np.ones(5), lambda x: 2 * x
        return analysis.randomised(B, H, DATA, noise, KEY, samples=5).trace.value

    with jax.set_mesh(MESH):
        assert_allclose(jax.jit(trace)(1.0), 5 * 4 / (4 + 1), rtol=1e-5)


def test_monte_carlo_fits():
    model = matching.ErrorModel([[0.7]], [[1.0]], [[[1.0]]], [[[1.0]]])
    match = matching.fit(model, RNG.normal(size=(30, 1)), lags=(0, 1), reweightings=1)
    result, program = run_on_mesh(lambda x: x.monte_carlo(model, KEY, 44), match)
    assert is_cut(result.parameters, "device")
    assert any({11, 30} <= set(shape) for shape in shapes(program))
    assert not any({44, 30} <= set(shape) for shape in shapes(program))


@pytest.mark.parametrize(("second", "share"), [("Auto", 2), ("Explicit", 4)])
def test_two_axes_and_any_count(second, share):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto, AxisType[second]))
    with jax.set_mesh(mesh):
        values = jnp.arange(1.0, 8)
        lengths = run_on_devices(lambda x: x * len(x), values)
        term = eqx.Partial(lambda x, index: x[index], values)
        total = sum_on_devices(partial(sum_over, size=1), term, 3)
    assert_allclose(lengths, share * values)
    assert total == 6


def test_axes_that_the_caller_has_taken_are_left_alone():
    def lengths(x):
        return run_on_devices(lambda share: jnp.full_like(share, len(share)), x)

    with jax.set_mesh(jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)):
        for taken in (("a",), ("a", "b")):
            cut = {"in_specs": P(taken), "out_specs": P(taken), "check_vma": False}
            run = jax.jit(jax.shard_map(lengths, axis_names=set(taken), **cut))
            assert_allclose(run(np.zeros(12)), 3)


def test_explicit_axes_alone_divide_nothing_and_say_so():
    mesh = jax.make_mesh((4,), ("device",), (AxisType.Explicit,))
    with jax.set_mesh(mesh), pytest.warns(UserWarning, match="`Auto` axes"):
        assert run_on_devices(len, jnp.zeros(8)) == 8
