import jax
import numpy as np
import pytest

from emjax.core.numerics import jacobi

common_axes = jax.jit(jacobi.common_axes)


@pytest.mark.parametrize("d", range(2, 9))
def test_every_two_axes_meet_once_in_a_sweep(d):
    met = [(i, j) for row in jacobi._rounds(d).partner for i, j in enumerate(row) if i < j]
    assert sorted(met) == list(zip(*np.triu_indices(d, 1), strict=True))


def test_small_eigenvalues_keep_their_digits_in_float32():
    correlation = np.corrcoef(np.random.default_rng(0).normal(size=(4, 9)))
    units = np.array([1e-6, 1e6, 1, 1e-3])
    rank_one = np.outer([1, 2, 0, 2], [1, 2, 0, 2])
    # The correlation matrix has a tie on its diagonal, and the last two are singular.
    matrices = np.stack([correlation * units * units[:, None], correlation, rank_one, 0 * rank_one])
    axes = common_axes(matrices[:, None], np.ones(1))
    graded, tied, singular, zero = np.sort(axes.variances[:, 0])
    # With units this far apart, the eigenvalues are the pivots, taken from the largest column down.
    order = np.argsort(-units)
    pivots = np.diag(np.linalg.cholesky(matrices[0][np.ix_(order, order)])) ** 2
    np.testing.assert_allclose(graded, pivots[::-1], rtol=1e-5)
    np.testing.assert_allclose(tied, np.linalg.eigvalsh(correlation), rtol=1e-5)
    np.testing.assert_allclose([singular, zero], [[0, 0, 0, 9], [0, 0, 0, 0]], atol=1e-5)
    np.testing.assert_allclose(axes.vectors @ axes.vectors.mT, [np.eye(4)] * 4, atol=1e-5)
