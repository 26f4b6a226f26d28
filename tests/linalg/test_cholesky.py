"""Both solvers, the native one and the plain JAX one, against dense algebra."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from jaxobs import _memory
from jaxobs._data import sea_depth
from jaxobs._linalg import _schedule, cholesky, make_plan
from jaxobs._linalg._dissection import dissect
from tests.solvers import random_terms, using


def dense(plan, terms):
    blocks = []
    for rows in terms:
        block = jnp.zeros((len(rows.nodes), plan.size + 1))
        at = np.arange(len(rows.nodes))[:, None], rows.nodes
        blocks.append(block.at[at].add(rows.coefficients)[:, :-1])
    return jnp.concatenate(blocks).T @ jnp.concatenate(blocks)


def on_stencil(plan, matrix):
    return jnp.pad(matrix, (0, 1))[np.arange(plan.size)[:, None], plan.neighbours]


@jax.jit
def sparse_results(plan, terms, b):
    factor = cholesky(plan, terms)
    return factor.solve(b), factor.log_det(), factor.selected_inverse()


@jax.jit
def dense_results(plan, terms, b):
    A = dense(plan, terms)
    inverse = jnp.linalg.inv(A)
    return inverse @ b, jnp.linalg.slogdet(A)[1], on_stencil(plan, inverse)


def assert_trees_close(ours, theirs):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert_allclose(a, b, rtol=1e-9, atol=1e-10)


CASES = {
    "line": ((70,), 0.9, {}),
    "ring": ((70,), 1.0, {"periodic": (True,)}),
    "one node": ((1, 1), 1.0, {}),
    "scattered": ((25, 30), 0.15, {}),
    "islands": ((22, 27), 0.7, {}),
    "cylinder": ((30, 7), 0.9, {"periodic": (False, True)}),
    "torus": ((15, 18), 0.9, {"periodic": (True, True)}),
    "3-D": ((6, 8, 9), 0.8, {"reach": 3, "periodic": (False, False, True)}),
    "pairs on a ring": ((40,), 0.95, {"per_node": 2, "periodic": (True,)}),
    "threes": ((11, 13), 0.75, {"per_node": 3, "periodic": (False, True)}),
    "pairs in 3-D": ((4, 5, 9), 0.8, {"reach": 3, "per_node": 2}),
}
# Each case costs the plain sweeps seconds of compiling, so they share the cases out.
PLAIN_CASES = {
    "plain": ("ring", "one node", "scattered", "3-D", "threes"),
    "batched": ("islands", "torus", "pairs in 3-D"),
}


def assert_matches_dense_algebra(mask, rng, **options):
    plan = make_plan(mask, **{"reach": 2, "leaf_size": 8} | options)
    terms, b = random_terms(plan, rng), rng.normal(size=plan.size)
    root = np.zeros((sum(len(rows.nodes) for rows in terms), plan.size + 1))
    for block, rows in zip(np.split(root, len(terms)), terms, strict=True):
        np.put_along_axis(block, rows.nodes, rows.coefficients, axis=1)
    A = root[:, :-1].T @ root[:, :-1]
    inverse = np.linalg.inv(A)
    entries = np.take_along_axis(
        np.pad(inverse, [(0, 0), (0, 1)]), np.asarray(plan.neighbours), 1
    )
    expected = inverse @ b, np.linalg.slogdet(A)[1], entries
    assert_trees_close(sparse_results(plan, terms, b), expected)


@pytest.mark.parametrize(
    ("solver", "case"),
    [("native", case) for case in CASES]
    + [(solver, case) for solver, cases in PLAIN_CASES.items() for case in cases],
)
def test_matches_dense_algebra(solver, case, monkeypatch):
    # Small problems would get one size class; large ones get many.
    for name in ("_FOR_A_CPU", "_FOR_AN_ACCELERATOR"):
        tuning = getattr(_schedule, name)._replace(least_saved_flops=0)
        monkeypatch.setattr(_schedule, name, tuning)
    monkeypatch.setattr(_schedule, "_MAX_CLASSES", 3)
    rng, (shape, sea, options) = (
        np.random.default_rng(list(CASES).index(case)),
        CASES[case],
    )
    with using(solver):
        assert_matches_dense_algebra(rng.random(shape) < sea, rng, **options)


@pytest.mark.parametrize("seed", range(12))
def test_native_solver_on_random_lattices(seed):
    rng, ndim = np.random.default_rng(seed), 1 + seed % 3
    mask = rng.random(rng.integers(5, (90, 18, 8)[ndim - 1], ndim)) < rng.uniform(
        0.3, 1
    )
    options = {"periodic": tuple(rng.random(ndim) < 0.5), "per_node": 1 + seed % 4 // 2}
    with using("native"):
        assert_matches_dense_algebra(
            mask, rng, leaf_size=rng.integers(1, 30), **options
        )


def test_every_unknown_of_a_node_is_coupled_to_those_beside_it():
    plan = make_plan(np.ones(6, bool), reach=1, per_node=3)
    node = np.append(np.asarray(plan.sites) // 3, np.int32(-9))
    for unknown, neighbours in enumerate(np.asarray(plan.neighbours)):
        beside = np.flatnonzero(abs(node - node[unknown]) <= 1)
        assert sorted(neighbours[neighbours < plan.size]) == list(beside)


@pytest.mark.parametrize("seed", range(20))
def test_neighbours_are_the_lattices(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers(5, 12, 2)) < 0.7
    plan = make_plan(mask, reach=2, periodic=(False, True), leaf_size=4)
    sites, neighbours = np.asarray(plan.sites), np.asarray(plan.neighbours)
    assert sorted(sites) == list(np.flatnonzero(mask))
    for node, (k, (dj, di)) in itertools.product(
        range(plan.size), enumerate(plan.offsets)
    ):
        j, i = divmod(sites[node], mask.shape[1])
        j, i = j + dj, (i + di) % mask.shape[1]
        if 0 <= j < len(mask) and mask[j, i]:
            assert sites[neighbours[node, k]] == j * mask.shape[1] + i
        else:
            assert neighbours[node, k] == plan.size


@pytest.fixture(scope="module")
def problem():
    rng = np.random.default_rng(0)
    plan = make_plan(rng.random((6, 8)) < 0.8, reach=2, leaf_size=8, per_node=2)
    terms, b = random_terms(plan, rng), rng.normal(size=plan.size)
    weights = rng.normal(size=plan.neighbours.shape)

    def results(which, scales):
        scaled = [rows.scaled(scales[k % 3]) for k, rows in enumerate(terms)]
        x, log_det, inverse = which(plan, scaled, b * scales[0])
        return jnp.array([x @ x, log_det, (weights * inverse).sum()])

    return plan, terms, results


SCALES = np.array([0.7, 1.1, 1.6])


@pytest.fixture(scope="module")
def dense_jacobian(problem):
    *_, results = problem
    return jax.jit(jax.jacfwd(lambda scales: results(dense_results, scales)))(SCALES)


@pytest.mark.parametrize(
    ("solver", "jacobian"),
    [
        ("native", jax.jacfwd),
        ("native", jax.jacrev),
        ("plain", jax.jacfwd),
        ("batched", jax.jacrev),
    ],
)
def test_first_derivatives(problem, dense_jacobian, solver, jacobian):
    *_, results = problem
    with using(solver):
        derivative = jax.jit(jacobian(lambda scales: results(sparse_results, scales)))
        assert_trees_close(derivative(SCALES), dense_jacobian)


def solution_and_log_det(problem, scales, *, sparse):
    plan, terms, _ = problem
    scaled = [rows.scaled(scales[k % 3]) for k, rows in enumerate(terms)]
    b = jnp.ones(plan.size)
    if sparse:
        factor = cholesky(plan, scaled)
        return factor.solve(b).sum() + factor.log_det()
    x, log_det, _ = dense_results(plan, scaled, b)
    return x.sum() + log_det


@pytest.fixture(scope="module")
def dense_hessian(problem):
    total = partial(solution_and_log_det, problem, sparse=False)
    return jax.jit(jax.hessian(total))(SCALES)


@pytest.mark.parametrize(
    ("solver", "outer"),
    [("native", jax.jacfwd), ("native", jax.jacrev), ("plain", jax.jacrev)],
)
def test_hessian_of_solve_and_log_det(problem, dense_hessian, solver, outer):
    total = partial(solution_and_log_det, problem, sparse=True)
    with using(solver):
        assert_trees_close(jax.jit(outer(jax.grad(total)))(SCALES), dense_hessian)


def test_second_derivative_of_the_inverse_is_refused_not_wrong(problem):
    *_, results = problem
    with pytest.raises(TypeError, match="differentiated once"):
        jax.eval_shape(jax.hessian(lambda s: results(sparse_results, s)[2]), SCALES)


@pytest.mark.parametrize("solver", ["native", "batched"])
def test_vmap_over_matrices(problem, solver):
    *_, results = problem
    batch = SCALES[None] * np.array([[1.0], [2.0], [0.5]])
    mapped = jax.jit(jax.vmap(results, (None, 0)), static_argnums=0)
    expected = mapped(dense_results, batch)
    with using(solver):
        assert_trees_close(mapped(sparse_results, batch), expected)


def test_vmap_over_matrices_and_right_sides_in_either_order(problem):
    plan, terms, _ = problem
    sides = np.random.default_rng(1).normal(size=(2, plan.size))

    def solve(scale, b):
        return cholesky(plan, [rows.scaled(scale) for rows in terms]).solve(b)

    by_side, by_scale = (partial(jax.vmap, in_axes=x) for x in ((None, 0), (0, None)))
    solutions = np.linalg.solve(jax.jit(dense)(plan, terms), sides.T).T
    expected = solutions[None] / SCALES[:, None, None] ** 2
    assert_trees_close(jax.jit(by_scale(by_side(solve)))(SCALES, sides), expected)
    swapped = jax.jit(by_side(by_scale(solve)))(SCALES, sides)
    assert_trees_close(swapped, expected.swapaxes(0, 1))


@pytest.mark.parametrize("solver", ["native", "plain"])
def test_samples_have_the_inverse_as_covariance(problem, solver):
    plan, terms, _ = problem
    with using(solver):
        factor = cholesky(plan, terms)
        root = jax.jit(jax.vmap(factor.colour))(jnp.eye(factor.noise_size))
    assert_trees_close(root.T @ root, np.linalg.inv(jax.jit(dense)(plan, terms)))


@pytest.mark.parametrize("solver", ["native", "plain"])
def test_singular_matrix_has_no_finite_determinant(problem, solver):
    plan, terms, _ = problem
    with using(solver):
        factor = cholesky(plan, [rows.scaled(0.0) for rows in terms])
        assert not np.isfinite(factor.log_det())


def test_an_accelerators_steps_grow_as_the_depth_of_the_tree():
    def counts(side):
        mask = sea_depth(np.linspace(-6, 36, 2 * side), np.linspace(30, 46, side)) > 0
        with using("batched"):
            tree = make_plan(mask, reach=2).tree
            steps = _schedule.schedule(tree).rounds[-1].sum()
        return (
            tree.parent.size,
            dissect(mask, (False, False), 2, 64).depth.max() + 1,
            steps,
        )

    fronts, depth, steps = np.transpose([counts(side) for side in (125, 500)])
    assert fronts[1] > 14 * fronts[0]
    assert (steps <= 7 * depth).all()  # A level of the tree has a few size classes.


def test_work_buffers_are_reused():
    with using("plain"):
        tree = make_plan(np.ones((300, 300), bool), reach=2).tree
        assert (
            _schedule.schedule(tree).update_length < (tree.boundary_sizes**2).sum() / 4
        )


@pytest.mark.parametrize("available", [1e5, 1e7])
def test_plan_beyond_memory_is_refused(available, monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda *_: available)
    with pytest.raises(MemoryError, match=r"10,000 sea nodes.*coarser grid"):
        make_plan(np.ones((100, 100), bool), reach=2)


def test_short_periodic_axis_is_refused():
    with pytest.raises(ValueError, match="more than 4 nodes"):
        make_plan(np.ones((9, 4), bool), reach=2, periodic=(False, True))


@pytest.mark.skipif(not psutil.LINUX, reason="Only Linux's limits are read.")
def test_a_limit_on_the_process_counts_as_a_limit_on_memory():
    process = psutil.Process()
    usual = process.rlimit(psutil.RLIMIT_DATA)
    process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + 10**8, usual[1]))
    try:
        available = _memory.available_bytes(in_host_memory=True)
    finally:
        process.rlimit(psutil.RLIMIT_DATA, usual)
    assert 5e7 < available < 1.5e8
