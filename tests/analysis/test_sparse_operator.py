"""A sparse H gives what the same dense one does."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxobs import analysis, covariance, geometry

RNG = np.random.default_rng(0)
GRID = geometry.Grid.cartesian(np.arange(5.0), np.arange(4.0), mask=np.eye(4, 5) == 0)
H, DATA = RNG.random((6, 20)) * (RNG.random((6, 20)) < 0.3), RNG.normal(size=6)


def run(H, solver="oi"):
    B = covariance.Kernel(GRID, length=2.0, correlation="soar")
    return analysis.analyse(B, H, DATA, 0.3, solver=solver)


@pytest.mark.parametrize(
    "convert",
    [scipy.sparse.csr_matrix, scipy.sparse.coo_array, sparse.BCSR.fromdense],
)
def test_each_kind_gives_the_dense_analysis(convert):
    with_gap = H.copy()
    with_gap[2, 1] = np.nan
    result, expected = run(convert(with_gap)), run(with_gap)
    assert_array_equal(result.status, expected.status)
    assert_allclose(result.increment, expected.increment)
    assert_allclose(result.at(convert(H)), expected.at(H))


def test_a_jax_matrix_may_be_traced_and_padded():
    padded = sparse.BCOO.fromdense(H, nse=60)

    def slope(convert):
        return jax.jit(jax.grad(lambda x: run(convert(x), "3dvar").increment[1, 2]))(
            1.0
        )

    assert_allclose(slope(lambda x: x * padded), slope(lambda x: x * H), rtol=1e-6)


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"`H` needs shape \(obs, 20\)"):
        run(scipy.sparse.csr_array(H.T))
