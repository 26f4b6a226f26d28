"""A volume's variances from overlapping tiles, against those of the direct solver."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxobs.analysis import _tiles, analyse
from jaxobs.covariance import Diva, MultigridDiva, SharedOffset
from jaxobs.geometry import Grid

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
DEPTH = np.array([0.0, 10, 30, 60])
SEA = DEPTH[:, None, None] < RNG.uniform(-10, 200, (12, 36))
GRID = Grid.spherical(np.arange(0, 360, 10), np.linspace(55, -55, 12), DEPTH, mask=SEA)
MODEL = {"length": (3000.0, 2000.0, 30.0), "variance": RNG.uniform(1, 2, GRID.shape)}
B, FACTORISED = MultigridDiva(GRID, **MODEL), Diva(GRID, **MODEL, edge="closed")
# Dense in one half, where the error is small, and absent from the other.
H = GRID.interpolation(*RNG.uniform([0, -55, 0], [180, 55, 60], (600, 3)).T)
GAPS = np.where(np.arange(600) % 50, 1.0, np.nan)
R = SharedOffset(np.arange(600) % 3, variance=0.02, offset_variance=0.2)


def quiet(_):
    pass


def test_one_tile_is_exact_with_no_draw():
    background = _tiles.background_variance(B, KEY, quiet)
    error = _tiles.error_variance(B, H, GAPS, 0.02, KEY, quiet)
    assert background.draws == error.draws == 0
    assert_allclose(background.variance, FACTORISED.diagonal(), rtol=1e-8)
    exact = analyse(FACTORISED, H, GAPS, 0.02).error_variance()
    assert_allclose(error.variance, exact, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_offsets_are_sampled_to_within_15_percent(monkeypatch):
    monkeypatch.setattr(_tiles, "_TILE_NODES", 1000)
    sampled = _tiles.error_variance(B, H, GAPS, R, KEY, quiet)
    ratio = (sampled.variance / analyse(FACTORISED, H, GAPS, R).error_variance())[SEA]
    assert sampled.draws > 8  # The offsets are most of the error among the data.
    assert np.mean(abs(np.sqrt(ratio) - 1) < 0.15) > 0.95
    assert abs(ratio.mean() - 1) < 0.06


def test_tiles_across_the_seam_give_the_background_variance(monkeypatch):
    monkeypatch.setattr(_tiles, "_TILE_NODES", 1000)
    tiles = list(_tiles._tiles(B))
    assert (sum(tile.core for tile in tiles) == 1).all()
    assert all(tile.window[:, -1].all() for tile in tiles if tile.core[:, 0].all())
    sampled = _tiles.background_variance(B, KEY, quiet)
    ratio = (sampled.variance / FACTORISED.diagonal())[SEA]
    assert len(tiles) > 2
    assert np.mean(abs(np.sqrt(ratio) - 1) < 0.15) > 0.95
    assert abs(ratio.mean() - 1) < 0.03


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_precise_data_and_a_long_length_leave_no_bias(monkeypatch):
    monkeypatch.setattr(_tiles, "_TILE_NODES", 1000)
    model = MODEL | {"length": (12000.0, 12000.0, 60.0)}
    sampled = _tiles.error_variance(
        MultigridDiva(GRID, **model), H, GAPS, 1e-3, KEY, quiet
    )
    exact = analyse(Diva(GRID, **model, edge="closed"), H, GAPS, 1e-3).error_variance()
    ratio = (sampled.variance / exact)[SEA]
    assert np.mean(abs(np.sqrt(ratio) - 1) < 0.15) > 0.95
    assert abs(ratio.mean() - 1) < 0.1
