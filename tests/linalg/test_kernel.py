"""What is particular to the native kernel: large fronts, threads, and bad arguments.

`.ci/sanitizers` runs these tests again on a kernel that checks its every access.
"""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs._linalg import Rows, _dispatch, _native, cholesky, make_plan
from tests.solvers import random_terms, using

pytestmark = pytest.mark.usefixtures("native")


@pytest.fixture
def native():
    with using("native"):
        yield


def symmetric_entries(plan, rng):
    """Return the entries of a random definite matrix, and the whole of it."""
    matrix, neighbours = (
        np.zeros((plan.size, plan.size + 1)),
        np.asarray(plan.neighbours),
    )
    np.put_along_axis(matrix, neighbours, rng.uniform(-1, 1, neighbours.shape), axis=1)
    matrix = matrix[:, :-1] + matrix[:, :-1].T + 40 * np.eye(plan.size)
    return on_stencil(plan, matrix), matrix


def on_stencil(plan, matrix):
    padded = np.pad(matrix, [(0, 0), (0, 1)])
    return np.take_along_axis(padded, np.asarray(plan.neighbours), axis=1)


@jax.jit
def sweeps(plan, entries, sides, change):
    panels, log_det = _dispatch.eliminate(plan, entries)
    return (
        log_det,
        _dispatch.substitute(plan, panels, sides),
        _dispatch.invert(plan, panels),
        _dispatch.invert_tangent(plan, panels, change),
    )


@pytest.fixture(scope="module")
def volume():
    """A problem whose fronts and right sides are cut into several blocks."""
    rng = np.random.default_rng(0)
    plan = make_plan(rng.random((8, 9, 16)) < 0.95, reach=3, per_node=2)
    assert plan.tree.pivot_counts.max() > 256 < plan.tree.boundary_sizes.max()
    (entries, matrix), (change, dA) = (symmetric_entries(plan, rng) for _ in range(2))
    return (plan, entries, rng.normal(size=(70, plan.size)), change), matrix, dA


def test_large_fronts_match_dense_algebra(volume):
    (plan, _, sides, _), matrix, dA = volume
    inverse, lower = np.linalg.inv(matrix), np.asarray(plan.places) >= 0
    expected = (
        np.linalg.slogdet(matrix)[1],
        sides @ inverse,
        lower * on_stencil(plan, inverse),
        lower * on_stencil(plan, -inverse @ dA @ inverse),
    )
    for ours, theirs in zip(sweeps(*volume[0]), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-10, atol=1e-12)


def test_calls_side_by_side_give_the_same_bits(volume):
    program = sweeps.lower(*volume[0]).compile()
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(
            lambda _: jax.device_get(program(*volume[0])), range(6)
        )
    for other in others:
        jax.tree.map(assert_array_equal, first, other)


@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan, np.inf])
def test_a_failed_pivot_makes_everything_nan(volume, value):
    plan, entries, sides, change = volume[0]
    entries = entries.copy()
    entries[plan.size // 3, plan.diagonal_slot] = value
    log_det, solutions, inverse, _ = sweeps(plan, entries, sides, change)
    assert np.isnan(log_det)
    assert np.isnan(solutions).all()
    assert np.isnan(inverse[:, plan.diagonal_slot]).all()


def test_no_right_side_at_all(volume):
    plan, entries, sides, change = volume[0]
    assert sweeps(plan, entries, sides[:0], change)[1].shape == (0, plan.size)


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(1)
    plan = make_plan(rng.random((9, 11)) < 0.8, reach=2, leaf_size=6)
    entries = symmetric_entries(plan, rng)[0]
    return plan, entries, np.ones(plan.size), entries


def altered(plan, name, index, value):
    array = np.array(getattr(plan, name))
    array[index] = value
    return dataclasses.replace(plan, **{name: array})


@pytest.mark.parametrize(
    ("name", "index", "value", "message"),
    [
        ("fronts", (0, 0), -1, "size is out of range"),
        ("fronts", (0, 1), 2**31 - 1, "size is out of range"),
        ("fronts", (-1, 0), 1000, "another plan's"),
        ("fronts", (-1, 2), 10**6, "not form a tree"),
        ("fronts", (-1, 2), 0, "not form a tree"),
        ("fronts", (-1, 2), -1, "single root"),
        ("in_parent", 0, -1, "not lie in its parent"),
        ("in_parent", -1, 10**6, "not lie in its parent"),
        ("places", (3, 0), 10**6, "outside its front"),
    ],
)
def test_a_damaged_plan_is_refused(small, name, index, value, message):
    plan, *rest = small
    with pytest.raises((ValueError, RuntimeError), match=message):
        jax.block_until_ready(sweeps(altered(plan, name, index, value), *rest))


def test_any_damage_to_a_plan_gives_a_result_or_an_error(small):
    (plan, *rest), rng, refusals = small, np.random.default_rng(2), 0
    for name in rng.choice(["fronts", "in_parent", "places"], 300):
        index = tuple(rng.integers(getattr(plan, name).shape))
        try:
            jax.block_until_ready(
                sweeps(altered(plan, name, index, rng.integers(-2, 40)), *rest)
            )
        except (ValueError, RuntimeError):
            refusals += 1
    assert 150 < refusals < 300


def test_arrays_of_another_plan_are_refused(small):
    plan, entries, side, change = small
    for arguments in [
        (entries[1:], side, change),
        (entries, side[1:], change),
        (entries, side, change[:, 1:]),
    ]:
        with pytest.raises((ValueError, RuntimeError), match="another plan's"):
            jax.block_until_ready(sweeps(plan, *arguments))


def test_rows_on_nodes_that_do_not_exist_add_nothing(small):
    plan = small[0]
    terms = random_terms(plan, np.random.default_rng(3))
    stray = Rows(np.array([[-1], [plan.size], [2**31 - 1]]), np.ones((3, 1)), ((0, 0),))
    assert cholesky(plan, [*terms, stray]).log_det() == cholesky(plan, terms).log_det()


@pytest.mark.parametrize(
    ("solver", "platform", "calls_kernel"),
    [("native", "cpu", True), ("native", "cuda", False), ("plain", "cpu", False)],
)
def test_only_a_cpu_runs_the_kernel(small, solver, platform, calls_kernel):
    with using(solver):
        traced = jax.jit(_dispatch.eliminate).trace(*small[:2])
        program = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("@jaxobs_eliminate" in program) == calls_kernel


def test_a_library_that_cannot_be_loaded_is_named_with_the_remedy(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(_native, "_checksum_of_sources", lambda: -1)
    assert "sources have changed" in _native._load.__wrapped__()
    monkeypatch.setattr(_native, "LIBRARY", tmp_path / "kernel.so")
    assert "not built" in _native._load.__wrapped__()
    _native.LIBRARY.write_text("not a library")
    assert "cannot be loaded" in (fault := _native._load.__wrapped__())
    assert "C++ compiler" in fault


def test_an_unknown_solver_is_refused(monkeypatch):
    monkeypatch.setenv("JAXOBS_SOLVER", "fast")
    with pytest.raises(ValueError, match="JAXOBS_SOLVER"):
        _native.is_usable()
