"""Regression statistics, against least squares on the rows themselves."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal

from emjax.core.numerics.moments import Moments
from emjax.core.numerics.regression import Residuals

# Two separate regressions, each of 2 responses on a constant and 2 covariates.
RNG = np.random.default_rng(0)
X = np.concatenate([np.ones((2, 40, 1)), 5 + RNG.normal(size=(2, 40, 2))], axis=2)
ORIGIN = RNG.normal(size=(2, 2, 3))
Y = X @ ORIGIN.mT + RNG.normal(size=(2, 40, 2)) @ [[1, 0.8], [0, 0.5]]
COV = np.array([[[1, 0.6], [0.6, 0.8]], [[2, -0.5], [-0.5, 1]]])


def statistics(x, y, origin):
    columns = np.concatenate([x[..., 1:], y - x @ origin.mT], axis=2)
    offsets = columns - columns.mean(axis=1, keepdims=True)
    moments = Moments(np.full(2, float(x.shape[1])), columns.mean(axis=1), offsets.mT @ offsets)
    return jax.jit(Residuals.from_moments)(origin, moments)


def test_sums_about_different_origins_add_up_far_from_zero(precision):
    x = X + np.array([0, 1e3, 0])
    y = Y + 1e3 * ORIGIN[:, None, :, 1]
    parts = (
        statistics(x[:, :10], y[:, :10], ORIGIN + 0.001),
        statistics(x[:, 10:], y[:, 10:], ORIGIN),
    )
    found = jax.jit(lambda a, b: (a + b).least_squares())(*parts)
    expected = (np.linalg.pinv(x) @ y).mT
    tolerance = 1e-4 if precision == "float32" else 1e-9
    np.testing.assert_allclose(found[..., 1:], expected[..., 1:], atol=tolerance)
    np.testing.assert_allclose(found[..., 0], expected[..., 0], atol=1e3 * tolerance)


def test_fixed_entries_and_correlated_noise_give_generalised_least_squares(x64):
    free = np.array([[[1, 0, 1], [1, 1, 0]], [[0, 1, 1], [1, 1, 0]]], bool)
    found = jax.jit(Residuals.least_squares)(statistics(X, Y, ORIGIN), free, np.linalg.inv(COV))
    for i in range(2):
        whitener = np.linalg.inv(np.linalg.cholesky(COV[i]))
        design = np.kron(whitener, X[i])[:, free[i].ravel()]
        target = whitener @ (Y[i].T - ORIGIN[i] @ X[i].T)
        expected = ORIGIN[i].copy()
        expected[free[i]] += np.linalg.lstsq(design, target.ravel())[0]
        np.testing.assert_allclose(found[i], expected, atol=1e-9)


def test_the_log_density_and_its_gradient_are_those_of_the_rows(x64):
    def of_statistics(coefficients, cov, stats):
        return stats.log_density(coefficients, cov).sum()

    def of_rows(coefficients, cov):
        residuals = Y - X @ coefficients.mT
        one = jax.vmap(lambda r, cov: multivariate_normal.logpdf(r, jnp.zeros(2), cov))
        return one(residuals, cov).sum()

    at = ORIGIN + 0.1, COV
    found = jax.jit(jax.value_and_grad(of_statistics, (0, 1)))(*at, statistics(X, Y, ORIGIN))
    expected = jax.jit(jax.value_and_grad(of_rows, (0, 1)))(*at)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10)
