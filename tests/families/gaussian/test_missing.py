"""Gaussians with missing cells, against the textbook formulas applied row by row."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import emjax as em
from tests.gaussians import LAYOUTS, as_matrices, clusters, some_params, with_missing
from tests.reference import assert_matches


def textbook(params, covariance, x, weights):
    """The log-likelihood, the imputed rows and the next iterate, row by row."""
    mean, cov = params["mean"], as_matrices(params, covariance)
    (n, d), k = x.shape, len(mean)
    log_joint, filled, conditional_cov = (
        np.zeros((n, k)),
        np.zeros((n, k, d)),
        np.zeros((n, k, d, d)),
    )
    for i, j in np.ndindex(n, k):
        o = ~np.isnan(x[i])
        gain = np.linalg.solve(cov[j][np.ix_(o, o)], cov[j][o]).T
        filled[i, j] = mean[j] + gain @ (x[i, o] - mean[j, o])
        conditional_cov[i, j] = cov[j] - gain @ cov[j][o]
        if o.any():
            log_joint[i, j] = stats.multivariate_normal.logpdf(x[i, o], mean[j, o], cov[j][o][:, o])
    log_joint += np.log(params["weights"])
    posterior = special.softmax(log_joint, axis=1)
    r = posterior * weights[:, None]
    count = r.sum(axis=0)
    mean = np.einsum("nk,nkd->kd", r, filled) / count[:, None]
    squares = conditional_cov + np.einsum("nki,nkj->nkij", filled - mean, filled - mean)
    full = np.einsum("nk,nkij->kij", r, squares) / count[:, None, None]
    cov = {
        "full": full,
        "tied": np.average(full, axis=0, weights=count),
        "diag": np.einsum("kii->ki", full),
        "spherical": np.einsum("kii->k", full) / d,
    }[covariance]
    new = {"weights": count / count.sum(), "mean": mean, "cov": cov}
    log_likelihood = weights @ special.logsumexp(log_joint, axis=1)
    return log_likelihood, np.einsum("nk,nkd->nd", posterior, filled), new


def incomplete_rows():
    """Rows with anything from no cell missing to all."""
    x = with_missing(clusters(150, 6), 0.25)
    x[7], x[8, 1:] = np.nan, np.nan
    return x, np.random.default_rng(0).integers(0, 4, len(x)).astype(float)


@pytest.mark.parametrize(
    ("covariance", "bits"), [("full", 32), ("diag", 32), *((name, 64) for name in LAYOUTS)]
)
def test_an_iteration_is_the_textbooks(covariance, bits):
    (x, weights), params = incomplete_rows(), some_params(covariance, 6)
    expected, _, new = textbook(params, covariance, x, weights)
    tolerance = 1e-4 if bits == 32 else 1e-10
    with jax.enable_x64(bits == 64):
        model = em.Mixture(em.Gaussian(covariance), 2).bind(em.Data(x, weights=weights))
        rows = model.prepare(em.Data(x, weights=weights))

        @jax.jit
        def iterate(model, params, rows):
            statistics, log_likelihood = model.e_step(params, rows)
            return log_likelihood, model.m_step(params, statistics, rows)

        for variant in filter(None, [model, model.shortcut()]):
            log_likelihood, found = iterate(variant, params, rows)
            np.testing.assert_allclose(log_likelihood, expected, rtol=tolerance / 10)
            for name in new:
                np.testing.assert_allclose(found[name], new[name], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("covariance", ["full", "diag"])
def test_imputes_the_conditional_mean(x64, covariance):
    (x, weights), params = incomplete_rows(), some_params(covariance, 6)
    filled = np.asarray(em.Mixture(em.Gaussian(covariance), 2).impute(params, x))
    np.testing.assert_allclose(filled, textbook(params, covariance, x, weights)[1], atol=1e-10)
    np.testing.assert_array_equal(filled[~np.isnan(x)], x[~np.isnan(x)])


def test_matches_airquality(x64):
    x = em.datasets.load("airquality")
    start = {"weights": [1], "mean": [np.nanmean(x, 0)], "cov": [np.diag(np.nanvar(x, 0))]}
    result = em.fit(em.Mixture(em.Gaussian(), 1), x, init=start, tol=1e-10, method=em.EM())
    assert_matches(result, "airquality")


def test_traced_data_may_be_complete_or_not(x64):
    complete, params = clusters(70, 2), some_params("full", 2)
    model, tables = em.Mixture(em.Gaussian(), 2), np.stack([complete, with_missing(complete, 0.3)])
    function = jax.jit(jax.vmap(jax.value_and_grad(model.log_likelihood), (None, 0)))
    values, gradients = function(params, jnp.asarray(tables))
    for x, value, gradient in zip(tables, values, gradients["mean"], strict=True):
        expected, _, new = textbook(params, "full", x, np.ones(70))
        np.testing.assert_allclose(value, expected, rtol=1e-12)
        # By Fisher's identity, the gradient in a mean is Σ⁻¹ N (x̄ - μ).
        weighted_offset = 70 * new["weights"][:, None] * (new["mean"] - params["mean"])
        np.testing.assert_allclose(
            gradient, np.linalg.solve(params["cov"], weighted_offset[..., None])[..., 0]
        )
    assert np.isfinite(gradients["cov"]).all()


def test_log_prob_is_the_marginal_of_the_observed_cells(x64):
    one = {name: some_params("full", 3)[name][0] for name in ("mean", "cov")}
    found = jax.jit(em.Gaussian().log_prob)(one, jnp.array([0.5, np.nan, -1.0]))
    expected = stats.multivariate_normal.logpdf([0.5, -1], one["mean"][::2], one["cov"][::2, ::2])
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_distant_clusters_with_missing_cells_keep_their_variances_in_float32():
    rng = np.random.default_rng(1)
    noise = rng.normal(size=(600, 2))
    noise[np.arange(0, 600, 2), rng.integers(2, size=300)] = np.nan
    x = noise + 1e4 * (np.arange(600) >= 300)[:, None]
    result = em.fit(em.Mixture(em.Gaussian(), 2), x, restarts=4, method=em.EM())
    expected = np.nanvar(noise.reshape(2, 300, 2), axis=1)
    np.testing.assert_allclose(np.einsum("kii->ki", result.params["cov"]), expected, rtol=0.01)
