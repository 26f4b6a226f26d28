"""One analysis, against worked numbers and dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import covariance, geometry
from jaxobs.ensemble import Localisation, _blocks, _gain, _solve, _update, enkf
from jaxobs.geometry import Status

KEY = jax.random.key(0)
_STATE, _MEMBER = np.arange(6), np.arange(1, 5)[:, None]
A = np.sin(_STATE * _MEMBER / 2 + _MEMBER) + 0.1 * _STATE
SEEN, DATA, R = [0, 2, 5], np.array([1, -1, 0.5]), np.array([0.5, 1, 0.25])
E = np.cos(2 * np.arange(1, 4) * _MEMBER)


def quickly(function):
    """Compiled with little care for speed: these cases are tiny."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def example(solve="global", members=A, observed=DATA, noise=R, width=2.0, **options):
    near = solve and Localisation(_STATE, SEEN, half_width=width, solve=solve)
    options |= {"localisation": near, "perturbations": E}
    return enkf(members, members[:, SEEN], observed, noise, **options)


def taper(distance):
    z = np.maximum(np.abs(distance), 1e-30)
    near = 1 - 5 * z**2 / 3 + 5 * z**3 / 8 + z**4 / 2 - z**5 / 4
    far = 4 - 5 * z + 5 * z**2 / 3 + 5 * z**3 / 8 - z**4 / 2 + z**5 / 12 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


WORKED = {
    "global": [0.69856305, 0.07135014, -0.21711301, 0.24198455, 0.37357730, 0.52558616],
    "columns": [
        0.69856614,
        0.07132935,
        -0.21711301,
        0.24198455,
        0.37396213,
        0.52557621,
    ],
    None: [0.77211067, 0.04293947, -0.27218214, 0.16429241, 0.42767795, 0.48057532],
    "spread": [0.39549380, 0.50489600, 0.32481981, 0.79189482, 0.17805082, 0.21702418],
}


@pytest.mark.parametrize("solve", ["global", "columns", None])
def test_worked_example(solve):
    update = example(solve)
    assert_allclose(update.members.mean(axis=0), WORKED[solve], atol=1e-8)
    assert update.valid
    assert not update.collapsed


def test_spread_and_inflation():
    members = example(inflation=1.5, noise=covariance.Diagonal(R)).members
    assert_allclose(members.mean(axis=0), WORKED["global"], atol=1e-8)
    assert_allclose(members.std(axis=0, ddof=1) / 1.5, WORKED["spread"], atol=1e-8)


def test_float32_stays_float32():
    members = example(members=A.astype("float32")).members
    assert members.dtype == np.float32
    assert_allclose(members.mean(axis=0), WORKED["global"], atol=2e-6)


def test_deterministic_update_with_more_data_than_members():
    rng = np.random.default_rng(0)
    H, observed = rng.normal(size=(7, 6)), rng.normal(size=7)
    P, mean = np.cov(A.T), A.mean(axis=0)
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.3 * np.eye(7))
    expected = mean + K @ (observed - H @ mean) + (A - mean) @ (np.eye(6) - K @ H / 2).T
    assert_allclose(enkf(A, A @ H.T, observed, 0.3, deterministic=True)[0], expected)


def test_taper_of_the_papers_ellipses():
    widths = {"sea level": (15, 7.5), "temperature": (30, 15)}
    near = Localisation(
        [[355, 0]],
        [[5, 5]] * 2,
        half_width=widths,
        type=list(widths),
        period=(360, None),
    )
    taper = near.taper().ravel()
    assert_allclose(taper, [0.2511291630, 0.7139740289], atol=1e-10)


def test_taper_on_the_sphere_is_positive_definite_and_keeps_its_scales():
    lon, lat = np.meshgrid(np.arange(0, 360, 10.0), np.arange(40, 91, 5.0))
    points = np.c_[lon.ravel(), lat.ravel()]

    @jax.jit
    def whole(width):
        return Localisation(points, points, half_width=width, spherical=True).taper()[0]

    for widths in ([3336.0, 1668.0], [1000.0, 3000.0]):
        assert np.linalg.eigvalsh(whole(np.array(widths))).min() > -1e-12
    at_60, degree = 4 * 36, 111.195
    along_60 = np.asarray(whole(np.array([10.0, 5.0]) * degree))[at_60]
    assert_allclose(along_60[[at_60 + 1, at_60 + 36]], taper([0.5, 1.0]), atol=1e-3)


class Basin:
    """Two types, land, gaps, a periodic axis and three layers."""

    rng = np.random.default_rng(1)
    grid = geometry.Grid.cartesian(np.arange(12), np.arange(5), periodic=(True, False))
    columns = np.stack(np.meshgrid(*grid.axes), axis=-1).reshape(-1, 2)
    levels, members = np.array([300.0, 0, 100]), rng.normal(size=(6, 3, 5, 12))
    members[:, 0, 2, 3] = members[1, 1, 4, 4] = np.nan
    where, depth = rng.uniform(0, [12, 5], (50, 2)), rng.uniform(0, 150, 50)
    types = np.where(np.arange(50) % 5 < 4, "profile", "level")
    predicted, observed = rng.normal(size=(6, 50)), rng.normal(size=50)
    noise, errors = rng.uniform(0.5, 2, 50), rng.normal(size=(6, 50))
    observed[3] = predicted[2, 7] = where[9, 0] = noise[11] = np.nan
    used = ~np.isin(np.arange(50), [3, 7, 9, 11])

    def ours(self, width, solve="global"):
        near = Localisation(
            self.grid,
            self.where,
            half_width={"profile": (width, 0.6), "level": 3},
            type=self.types,
            depth=self.levels,
            observation_depth=self.depth,
            vertical_half_width={"profile": 60, "level": np.inf},
            solve=solve,
        )
        arguments = self.members, self.predicted, self.observed, self.noise
        return enkf(*arguments, localisation=near, perturbations=self.errors)

    def dense(self, width, solve="global"):
        """Eq. 6 on the state and the predictions together, one type at a time."""
        state = np.c_[self.members.reshape(6, -1), self.predicted]
        where = np.r_[np.tile(self.columns, (3, 1)), self.where]
        depth = np.r_[self.levels.repeat(60), self.depth]
        data = self.observed + self.errors - self.errors.mean(axis=0)
        for kind, scale, down in (("profile", (width, 0.6), 60), ("level", 3, np.inf)):
            rows = np.flatnonzero(self.used & (self.types == kind))
            apart = where[:, None] - self.where[rows]
            apart[..., 0] = (apart[..., 0] + 6) % 12 - 6
            across = taper(np.linalg.norm(apart / scale, axis=-1))
            C = across * taper((depth[:, None] - self.depth[rows]) / down)
            PH = np.nan_to_num(C * np.cov(state.T)[:, 180 + rows])
            system = PH[180 + rows] + np.diag(self.noise[rows])
            departures = (data[:, rows] - state[:, 180 + rows]).T
            for row in range(len(where)):
                near = (across[row] > 0) | (solve == "global")
                weights = np.linalg.solve(system[near][:, near], departures[near])
                state[:, row] += PH[row, near] @ weights
        return state[:, :180].reshape(self.members.shape)


@pytest.mark.parametrize("solve", ["global", "columns"])
def test_types_in_sequence_match_dense_algebra(solve):
    update = Basin().ours(1.5, solve)
    assert_allclose(update.members, Basin().dense(1.5, solve), atol=1e-11)
    assert_array_equal(update.status, np.where(Basin.used, Status.USED, Status.MISSING))
    assert update.valid


def test_blocks_chunks_and_tiles_with_their_gradient(monkeypatch):
    monkeypatch.setattr(_blocks, "_LARGEST_UNCUT_STATE", 16)
    monkeypatch.setattr(_blocks, "_MOST_BLOCK_VALUES", 14)
    monkeypatch.setattr(_blocks, "_MOST_BLOCK_LAYERS", 2)
    monkeypatch.setattr(_solve, "_TILE_SIZE", 7)
    monkeypatch.setattr(_gain, "_CHUNK_SIZE", 4)

    def total(members):
        return (jnp.nan_to_num(members) ** 2).sum()

    def loss(width):
        members = Basin().ours(width).members
        return total(members), members

    # The sizes are read while tracing, and an earlier trace would hide them.
    _update.analyse.clear_cache()
    slope, members = quickly(jax.grad(loss, has_aux=True))(1.5)
    plain = quickly(loss)(1.5)[1]  # By another loop than the gradient's.
    _update.analyse.clear_cache()
    assert_allclose([members, plain], [Basin().dense(1.5)] * 2, atol=1e-11)
    above, below = (total(Basin().dense(1.5 + step)) for step in (1e-5, -1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6)


def test_vmap_keeps_a_bad_variance_or_width_to_itself():
    batched = quickly(jax.vmap(lambda noise, width: example(noise=noise, width=width)))
    updates = batched(np.stack([R, R - 0.5, R]), np.array([2.0, 2.0, -2.0]))
    assert updates.valid.tolist() == [True, False, False]
    assert_allclose(updates.members[0].mean(axis=0), WORKED["global"], atol=1e-8)
    assert np.isnan(updates.members[1]).all()


def test_no_observations_leave_the_ensemble_as_it_is():
    assert_array_equal(example(observed=DATA * np.nan, inflation=1.5).members, A)
    for near in (None, Localisation(_STATE, [], half_width=2)):
        assert_array_equal(
            enkf(A, A[:, :0], [], 1.0, KEY, localisation=near).members, A
        )


def test_a_collapsed_ensemble_is_flagged():
    same = np.tile(A[0] + 290, (4, 1))
    update = example(members=same)
    assert update.collapsed
    assert_allclose(update.members, same)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: enkf(A[:1], A[:1, SEEN], DATA, R, KEY), "one member"),
        (lambda: enkf(A, A[:, SEEN].T, DATA, R, KEY), "`predicted` needs shape"),
        (lambda: enkf(A, A[:, SEEN], DATA, R), "Give a `key`"),
        (lambda: example(noise=0.0), "`noise` must be positive"),
        (lambda: example(noise=covariance.Matrix(np.eye(4))), r"shape \(3,\)"),
        (lambda: example(noise=covariance.Matrix(np.ones((3, 3)))), "not positive def"),
        (lambda: example(relaxation=1.5), "`relaxation` must be from 0 to 1"),
        (lambda: example(transform=True), "take no `perturbations`"),
        (lambda: example("columns", transform=True), "local already"),
        (lambda: enkf(A.T, A[:, SEEN].T, DATA, R, KEY), "Put members first"),
        (lambda: example(inflation=0), "`inflation` must be positive"),
        (lambda: example(width=-1), "must be positive"),
        (lambda: example(members=np.c_[A, A[:, 0]]), "6 columns"),
        (lambda: Localisation(_STATE, SEEN, half_width={"a": 1}), "for the types"),
        (lambda: Localisation(_STATE, SEEN, half_width=1, depth=[0]), "Give all of"),
        (lambda: Localisation([[0, 99]], [[0, 0]], half_width=1, spherical=True), "90"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_grid_refuses_transposed_members_and_another_space():
    grid, place = geometry.Grid.spherical([170.0, 180, 190], [0.0, 5]), [[180.0, 0]]
    near = Localisation(grid, place, half_width=500)
    for shape in (2, 3), (4, 2, 3), (4, 6), (12,):
        near.check_state(shape)
    with pytest.raises(ValueError, match="transpose"):
        enkf(np.ones((2, 3, 2)), [[0.0], [1]], [1.0], 1.0, localisation=near)
    with pytest.raises(ValueError, match="no `period`"):
        Localisation(grid, place, half_width=15, period=(360, None))


def test_data_of_the_whole_column_need_no_depth():
    near = Localisation(
        *([0.0], [0.0, 0.0]),
        half_width=1,
        type=["sea level", "profile"],
        depth=[50],
        observation_depth=[np.nan, np.nan],
        vertical_half_width={"sea level": np.inf, "profile": 100},
    )
    members = np.array([[-1.0], [0], [1]])
    update = enkf(
        *(members, members[:, [0, 0]], [2.0, 2], 1.0),
        localisation=near,
        deterministic=True,
    )
    assert_array_equal(update.status, [Status.USED, Status.MISSING])
    assert_allclose(update.members.ravel(), [0.25, 1, 1.75])


@pytest.mark.parametrize("space", [{"spherical": True}, {"period": (60, None)}, {}])
def test_a_block_meets_all_the_data_that_reach_it_and_few_others(space):
    rng, unit = np.random.default_rng(0), 111 if "spherical" in space else 1
    columns, data = (
        rng.uniform([50, 30], [60, 34], (40, 2)),
        rng.uniform(0, 60, (2000, 2)),
    )
    near = Localisation(columns, data, half_width=(4 * unit, 2 * unit), **space)

    @jax.jit
    def met(near):
        (reach,) = near.reaches
        columns_as_points, others = map(reach.points, (near.columns, near.observations))
        return reach.may_touch(
            columns_as_points, near.depth, others, near.observation_depth
        )

    may_touch, reached = (
        np.asarray(met(near)),
        (np.asarray(near.taper()[0]) > 0).any(axis=0),
    )
    assert may_touch[reached].all()
    assert may_touch.sum() < 1.5 * reached.sum()
