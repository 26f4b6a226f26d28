import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs._data import sea_depth
from jaxobs._linalg import Rows, _memory, _schedule, cholesky, make_plan
from jaxobs._linalg._dissection import dissect


def random_terms(plan, rng):
    """Random rows that fill the stencil, and a diagonal that makes them definite."""
    ndim, reach = len(plan.offsets[0]), np.max(plan.offsets)
    groups = [tuple(o for o in plan.offsets if np.abs(o).sum() <= reach // 2)]
    groups += [((0,) * ndim, offset) for offset in plan.offsets if offset > (0,) * ndim]
    terms = []
    for offsets in [*groups, ((0,) * ndim,)]:
        nodes = np.asarray(plan.neighbours)[:, [plan.offsets.index(o) for o in offsets]]
        size = rng.choice([-1, 1], nodes.shape) * rng.uniform(0.5, 1, nodes.shape)
        terms.append(Rows(nodes, size * (nodes < plan.size), offsets))
    return terms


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
    "wide batches": ((22, 27), 0.8, {"batch_width": 8}),
    "3-D": ((6, 8, 9), 0.8, {"reach": 3, "periodic": (False, False, True)}),
}


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_matches_dense_algebra(seed, case, monkeypatch):
    # Small problems would get one size class; large ones get many.
    monkeypatch.setattr(_schedule, "_MIN_SAVING_SECONDS", 0)
    monkeypatch.setattr(_schedule, "_MAX_CLASSES", 3)
    rng = np.random.default_rng(seed)
    shape, sea, options = CASES[case]
    plan = make_plan(rng.random(shape) < sea, leaf_size=8, **{"reach": 2} | options)
    arguments = plan, random_terms(plan, rng), rng.normal(size=plan.size)
    assert_trees_close(sparse_results(*arguments), dense_results(*arguments))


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
def problem(request):
    rng, width = np.random.default_rng(0), getattr(request, "param", 1)
    plan = make_plan(rng.random((9, 11)) < 0.8, reach=2, leaf_size=8, batch_width=width)
    terms, b = random_terms(plan, rng), rng.normal(size=plan.size)
    weights = rng.normal(size=plan.neighbours.shape)

    def results(which, scales):
        scaled = [rows.scaled(scales[k % 3]) for k, rows in enumerate(terms)]
        x, log_det, inverse = which(plan, scaled, b * scales[0])
        return jnp.array([x @ x, log_det, (weights * inverse).sum()])

    return plan, terms, results


SCALES = np.array([0.7, 1.1, 1.6])


@pytest.mark.parametrize(
    ("problem", "jacobian"),
    [(1, jax.jacfwd), (1, jax.jacrev), (8, jax.jacrev)],
    indirect=["problem"],
)
def test_first_derivatives(problem, jacobian):
    *_, results = problem
    derivative = jax.jit(jacobian(results, argnums=1), static_argnums=0)
    assert_trees_close(
        *(derivative(f, SCALES) for f in (sparse_results, dense_results))
    )


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_hessian_of_solve_and_log_det(problem, outer):
    plan, terms, _ = problem

    def total(scales, sparse):
        scaled = [rows.scaled(scales[k % 3]) for k, rows in enumerate(terms)]
        b = jnp.ones(plan.size)
        if sparse:
            factor = cholesky(plan, scaled)
            return factor.solve(b).sum() + factor.log_det()
        x, log_det, _ = dense_results(plan, scaled, b)
        return x.sum() + log_det

    hessian = jax.jit(outer(jax.grad(total)), static_argnums=1)
    assert_trees_close(hessian(SCALES, True), hessian(SCALES, False))


def test_second_derivative_of_the_inverse_is_refused_not_wrong(problem):
    *_, results = problem
    with pytest.raises(TypeError, match="differentiated once"):
        jax.eval_shape(jax.hessian(lambda s: results(sparse_results, s)[2]), SCALES)


@pytest.mark.parametrize("problem", [1, 8], indirect=True)
def test_vmap_over_matrices(problem):
    *_, results = problem
    batch = SCALES[None] * np.array([[1.0], [2.0], [0.5]])
    mapped = jax.jit(jax.vmap(results, (None, 0)), static_argnums=0)
    expected = [results(dense_results, scales) for scales in batch]
    assert_trees_close(mapped(sparse_results, batch), np.array(expected))


def test_samples_have_the_inverse_as_covariance(problem):
    plan, terms, _ = problem
    factor = cholesky(plan, terms)
    root = jax.jit(jax.vmap(factor.colour))(jnp.eye(factor.noise_size))
    assert_trees_close(root.T @ root, np.linalg.inv(dense(plan, terms)))


def test_singular_matrix_has_no_finite_determinant(problem):
    plan, terms, _ = problem
    factor = cholesky(plan, [rows.scaled(0.0) for rows in terms])
    assert not np.isfinite(factor.log_det())


def test_a_wide_plan_takes_steps_that_grow_as_the_depth():
    def counts(side):
        mask = sea_depth(np.linspace(-6, 36, 2 * side), np.linspace(30, 46, side)) > 0
        children, depths = dissect(mask, (False, False), 2, 64).children, []
        for below in children:
            depths.append(1 + max((depths[child] for child in below), default=0))
        steps = make_plan(mask, reach=2, batch_width=1024).rounds[-1].sum()
        return len(children), depths[-1], steps

    fronts, depth, steps = np.transpose([counts(side) for side in (125, 500)])
    assert fronts[1] > 14 * fronts[0]
    assert (steps <= 7 * depth).all()  # A level of the tree has a few size classes.


def test_work_buffers_are_reused():
    plan = make_plan(np.ones((300, 300), bool), reach=2)
    written = sum(s.boundary.size * s.boundary.shape[2] for s in plan.stages)
    assert plan.update_length < written / 5


@pytest.mark.parametrize("available", [1e5, 2e7])
def test_plan_beyond_memory_is_refused(available, monkeypatch):
    monkeypatch.setattr(_memory, "available_bytes", lambda *_: available)
    with pytest.raises(MemoryError, match=r"10,000 sea nodes.*coarser grid"):
        make_plan(np.ones((100, 100), bool), reach=2)


def test_short_periodic_axis_is_refused():
    with pytest.raises(ValueError, match="more than 4 nodes"):
        make_plan(np.ones((9, 4), bool), reach=2, periodic=(False, True))
