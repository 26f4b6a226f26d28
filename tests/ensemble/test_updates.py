"""The transform update, a correlated R, safe inflation, and the forms of a state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import covariance
from jaxobs.ensemble import Localisation, _blocks, _gain, _update, cycle, enkf
from tests.ensemble.test_enkf import taper

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
COLUMNS, LEVELS = np.arange(9.0), np.array([0.0, 40])
MEMBERS = RNG.normal(size=(5, 2, 9))
FLAT = MEMBERS.reshape(5, -1)
SEEN = np.array([0, 2, 3, 7, 10, 11, 15])
PLACES, DEPTHS = SEEN % 9.0, LEVELS[SEEN // 9]
PREDICTED, ERRORS = FLAT[:, SEEN], RNG.normal(size=(5, 7))
OBSERVED = np.where(np.arange(7) == 2, np.nan, RNG.normal(size=7))
USED, VARIANCE = np.isfinite(OBSERVED), RNG.uniform(0.2, 1, 7)
SERIAL = covariance.Serial(PLACES, variance=VARIANCE, timescale=3.0, share=0.7)
R = 0.7 * np.exp(-((np.subtract.outer(PLACES, PLACES) / 3) ** 2)) + 0.3 * np.eye(7)
R = (R * np.sqrt(np.outer(VARIANCE, VARIANCE)))[USED][:, USED]


def same(state, _now):
    return state


def near(width=2.0, **options):
    vertical = {"depth": LEVELS, "observation_depth": DEPTHS, "vertical_half_width": 50}
    return Localisation(COLUMNS, PLACES, half_width=width, **vertical | options)


def tapers(width=2.0):
    """Between the flattened state and the data that are used."""
    across = taper(np.subtract.outer(np.tile(COLUMNS, 2), PLACES) / width)
    return (across * taper(np.subtract.outer(LEVELS.repeat(9), DEPTHS) / 50))[:, USED]


def dense_transform(noise, weights):
    """Hunt, Kostelich and Szunyogh's steps, for one value at a time."""
    std = np.sqrt(np.diag(noise))
    whitener = np.linalg.inv(scipy.linalg.sqrtm(noise / np.outer(std, std))) / std
    mean = PREDICTED.mean(axis=0)
    Y, d = whitener @ (PREDICTED - mean).T[USED], whitener @ (OBSERVED - mean)[USED]
    columns = []
    for x, weight in zip(FLAT.T, weights, strict=True):
        P = np.linalg.inv(4 * np.eye(5) + Y.T * weight @ Y)
        W = scipy.linalg.sqrtm(4 * P) + (P @ (Y.T * weight) @ d)[:, None]
        columns.append(x.mean() + (x - x.mean()) @ W)
    return np.transpose(columns).reshape(MEMBERS.shape)


@pytest.mark.parametrize("size", [5, 30])
@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_the_transform_gives_the_kalman_filters_mean_and_covariance(size, scale):
    members = np.random.default_rng(1).normal(size=(size, 18))
    noise = covariance.Serial(PLACES, variance=scale * VARIANCE, timescale=3, share=0.7)
    analysed = enkf(members, members[:, SEEN], OBSERVED, noise, transform=True).members
    P, H, mean = np.cov(members.T), np.eye(18)[SEEN[USED]], members.mean(axis=0)
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + scale * R)
    assert_allclose(analysed.mean(0), mean + K @ (OBSERVED[USED] - H @ mean), atol=1e-7)
    assert_allclose(np.cov(analysed.T), P - K @ H @ P, atol=1e-7)


@pytest.mark.parametrize("is_correlated", [False, True])
def test_the_local_transform_matches_dense_algebra(is_correlated):
    noise = SERIAL if is_correlated else VARIANCE
    update = enkf(
        MEMBERS, PREDICTED, OBSERVED, noise, localisation=near(), transform=True
    )
    expected = dense_transform(R if is_correlated else np.diag(np.diag(R)), tapers())
    assert_allclose(update.members, expected, atol=1e-11)


def test_layers_with_no_vertical_taper_share_one_transform():
    flat = near(vertical_half_width=np.inf)
    update = enkf(
        MEMBERS, PREDICTED, OBSERVED, VARIANCE, localisation=flat, transform=True
    )
    weights = taper(np.subtract.outer(np.tile(COLUMNS, 2), PLACES[USED]) / 2)
    assert_allclose(update.members, dense_transform(np.diag(np.diag(R)), weights))


def test_the_local_transform_in_blocks_and_chunks_with_its_gradient(monkeypatch):
    monkeypatch.setattr(_blocks, "_LARGEST_UNCUT_STATE", 4)
    monkeypatch.setattr(_blocks, "_MOST_BLOCK_VALUES", 6)
    monkeypatch.setattr(_gain, "_CHUNK_SIZE", 1)

    def loss(width):
        options = {"localisation": near(width), "transform": True}
        return (
            enkf(MEMBERS, PREDICTED, OBSERVED, VARIANCE, **options).members ** 3
        ).sum()

    _update.analyse.clear_cache()  # The sizes are read while tracing.
    plain, slope = loss(1.2), jax.jit(jax.grad(loss))(1.2)
    _update.analyse.clear_cache()
    below, at, above = (
        (dense_transform(np.diag(np.diag(R)), tapers(1.2 + step)) ** 3).sum()
        for step in (-1e-5, 0, 1e-5)
    )
    assert_allclose([plain, slope], [at, (above - below) / 2e-5], rtol=1e-6)


@pytest.mark.parametrize("solve", [None, "global", "columns"])
def test_a_correlated_noise_matches_dense_algebra(solve):
    options = {"localisation": solve and near(solve=solve), "perturbations": ERRORS}
    update = enkf(MEMBERS, PREDICTED, OBSERVED, SERIAL, **options)
    PH = np.cov(FLAT.T)[:, SEEN[USED]] * (tapers() if solve else 1)
    departures = (OBSERVED + ERRORS - ERRORS.mean(axis=0) - PREDICTED).T[USED]
    system, expected = PH[SEEN[USED]] + R, FLAT.copy()
    for row in range(18):
        inside = (np.abs(row % 9 - PLACES[USED]) < 4) | (solve != "columns")
        weights = np.linalg.solve(system[inside][:, inside], departures[inside])
        expected[:, row] += PH[row, inside] @ weights
    assert_allclose(update.members.reshape(5, -1), expected, atol=1e-11)


def test_perturbations_have_the_correlations_of_the_noise():
    members = 1e3 * np.random.default_rng(1).normal(size=(20_000, 7))
    run = cycle(same, same, members, OBSERVED[None], SERIAL, KEY)
    assert_allclose(np.cov(run.members[:, USED].T), R, atol=0.03)


def test_types_that_share_an_error_are_refused():
    with pytest.raises(ValueError, match="different types"):
        enkf(MEMBERS, PREDICTED, OBSERVED, SERIAL, KEY, localisation=near(type=DEPTHS))


def test_relaxation_restores_a_share_of_the_spread_and_keeps_the_mean():
    arguments = MEMBERS, PREDICTED, OBSERVED, VARIANCE, KEY
    plain, relaxed = (
        enkf(*arguments, localisation=near(), relaxation=share).members
        for share in (0.0, 0.7)
    )
    assert_allclose(relaxed.mean(axis=0), plain.mean(axis=0))
    assert_allclose(relaxed.std(0), 0.7 * MEMBERS.std(0) + 0.3 * plain.std(0))


@pytest.mark.parametrize("options", [{"relaxation": 0.9}, {"adaptive": True}])
def test_safe_inflation_leaves_alone_what_no_datum_reaches(options):
    rng = np.random.default_rng(0)
    members, truth = (
        rng.normal(size=(20, 40)),
        0.3 * rng.normal(size=(200, 1)).cumsum(0),
    )
    run = cycle(
        *(
            same,
            lambda x, _: x[7:8],
            members,
            truth + rng.normal(size=(200, 1)),
            1,
            KEY,
        ),
        localisation=Localisation(np.arange(40), [7], half_width=2),
        **options | {"inflation": 1.05 if "adaptive" in options else 1.0},
    )
    assert_array_equal(run.members[:, 11:], members[:, 11:])
    assert run.members.std(axis=0).max() < 3


def test_a_taper_of_any_width_round_a_ring_is_positive_definite_and_smooth():
    ring = np.arange(40.0)

    @jax.jit
    def whole(width):
        return Localisation(ring, ring, half_width=width, period=40).taper()[0]

    assert_allclose(whole(10.0)[0], taper(np.minimum(ring, 40 - ring) / 10), atol=1e-12)
    widths = 9.99, 10.01, 14.0, 29.99, 30.01, 100.0, np.inf
    matrices = np.array([whole(width) for width in widths])
    assert np.linalg.eigvalsh(matrices).min() > -1e-12
    assert (np.diff(matrices, axis=0) > -1e-12).all()
    assert_allclose(matrices[[1, 4]], matrices[[0, 3]], atol=3e-3)
    assert_allclose(matrices[-1], 1)
    known = Localisation(ring, ring, half_width=14, period=40).taper()[0]
    assert_allclose(known, matrices[2])


def test_a_parameter_out_of_range_is_named_and_has_no_gradient():
    @jax.jit
    @jax.grad
    def slopes(p):
        return run(p).log_likelihood(skip=1)

    @jax.jit
    def run(p):
        options = {"inflation": p["inflation"], "relaxation": p["relaxation"]}
        return cycle(
            *(lambda x, _: p["growth"] * x, lambda x, _: x.ravel()[SEEN], MEMBERS),
            *(np.tile(OBSERVED, (3, 1)), p["noise"], KEY),
            localisation=near(p["half_width"]),
            **options,
        )

    good = {"noise": 1.0, "half_width": 2.0, "inflation": 1.1, "relaxation": 0.5}
    assert np.isfinite(list(slopes(good | {"growth": 1.0}).values())).all()
    for name in good:
        bad = good | {name: -1.0, "growth": 1.0}
        assert np.isnan(list(slopes(bad).values())).all()
        (failed,) = [text for text, holds in run(bad).checks.items() if not holds]
        assert failed.startswith(f"`{name}`")


def test_a_pytree_is_analysed_as_its_arrays_stacked():
    members = {"top": MEMBERS[:, 0], "deep": MEMBERS[:, 1:].astype("float32")}
    stacked = np.stack([members["top"], members["deep"][:, 0]], axis=1)
    arguments = PREDICTED, OBSERVED, VARIANCE, KEY
    by_name = near(depth={"top": 0.0, "deep": [40.0]})
    analysed = enkf(members, *arguments, localisation=by_name).members
    expected = enkf(stacked, *arguments, localisation=near()).members
    assert analysed["deep"].dtype == np.float32
    assert_allclose(analysed["top"], expected[:, 0])
    assert_allclose(analysed["deep"], expected[:, 1:], rtol=1e-6)
    for wrong in near(), near(depth={"top": 0.0, "bottom": 40.0}):
        with pytest.raises(ValueError, match="`depth` needs the structure"):
            enkf(members, *arguments, localisation=wrong)


def test_a_cycle_of_a_pytree_with_a_sparse_operator_and_a_function_after_it():
    H, observed = np.eye(18)[SEEN], np.tile(OBSERVED, (3, 1))
    members = FLAT.copy()
    members[:, 1] = np.nan

    def run(step, observe, members, control):
        def clip(members, _now):
            return jax.tree.map(lambda x: jnp.maximum(x, -0.5), members)

        return cycle(
            step, observe, members, observed, 0.5, KEY, control=control, after=clip
        )

    plain = run(lambda x, _: 0.9 * x, lambda x, _: x[SEEN], members, members[0])
    assert np.nanmin(plain.members) == -0.5
    assert plain.valid.all()
    pair = tuple(np.split(members, [4], axis=1))
    for matrix in scipy.sparse.csr_array(H), sparse.BCOO.fromdense(H, nse=9):
        control = tuple(x[0] for x in pair)
        paired = run(lambda x, _: (0.9 * x[0], 0.9 * x[1]), matrix, pair, control)
        assert_allclose(np.hstack(paired.members), plain.members)
        assert_allclose(np.hstack(paired.recorded), plain.recorded)
        assert_allclose(paired.control, plain.control)


def test_a_sparse_operator_takes_a_dict_in_the_order_of_its_sorted_keys():
    members = {"temperature": FLAT[:, 9:], "ssh": FLAT[:, :9]}
    H = scipy.sparse.csr_array(np.eye(18)[SEEN])
    run = cycle(same, H, members, OBSERVED[None], 0.5, KEY)
    assert_allclose(run.predicted[0], PREDICTED)


def test_a_list_of_pytrees_is_told_how_to_become_an_ensemble():
    with pytest.raises(TypeError, match="list of pytrees"):
        enkf([{"ssh": x} for x in FLAT], PREDICTED, OBSERVED, 0.5, KEY)
