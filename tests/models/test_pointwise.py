"""Each row's log-likelihood against SciPy, with missing values and with weights to ignore."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import emjax as em

WEIGHTS = np.array([2.0, 0, 1, 1, 3])
X = np.array([[0.0, 1], [2, -1], [np.nan, 4], [np.nan, np.nan], [5, 3]])
Y, COVARIATES = np.array([0.0, 1.5, np.nan, 2, 3]), np.arange(5.0)[:, None]
LINE = {"intercept": 0.5, "coef": [0.4], "scale": 1.3}
LATENT = stats.norm(0.5 + 0.4 * COVARIATES[:, 0], 1.3)


def k_means():
    offsets = X - np.array([[0, 0], [0, 0], [4, 5], [0, 0], [4, 5]])
    variance = WEIGHTS @ np.nansum(offsets**2, axis=1) / (WEIGHTS @ np.isfinite(X).sum(axis=1))
    expected = np.nansum(stats.norm.logpdf(offsets, scale=variance**0.5), axis=1)
    expected -= np.log(2) * np.isfinite(X).any(axis=1)
    return em.KMeans(2), {"mean": [[0.0, 0], [4, 5]]}, em.Data(X), expected


def factor_analysis():
    params = {"mean": [1.0, 2], "loadings": [[1.0], [2]], "noise": [0.5, 1]}
    expected = stats.multivariate_normal([1, 2], [[1.5, 2], [2, 5]]).logpdf(X)
    expected[2:4] = stats.norm.logpdf(4, 2, 5**0.5), 0
    return em.FactorAnalysis(1), params, em.Data(X), expected


def censored():
    expected = np.select([Y == 0, Y == 3], [LATENT.logcdf(0), LATENT.logsf(3)], LATENT.logpdf(Y))
    data = em.Data(Y, covariates=COVARIATES)
    return em.CensoredRegression(0, 3), LINE, data, np.nan_to_num(expected)


def truncated():
    expected = np.nan_to_num(LATENT.logpdf(Y) - LATENT.logsf(-1))
    return em.TruncatedRegression(-1), LINE, em.Data(Y, covariates=COVARIATES), expected


def tomography():
    system, counts = np.arange(1.0, 21).reshape(10, 2), abs(X)
    rates = (system @ [0.1, 0.2]).reshape(5, 2) + 0.5
    expected = np.nansum(stats.poisson.logpmf(counts, rates), axis=1)
    return em.Tomography(system, 2, 0.5), {"image": [0.1, 0.2]}, em.Data(counts), expected


def variational():
    counts, alpha = np.array([0.0, 1, 4, 2, 7]), np.array([2.0, 3])
    shape, rate = np.array([2.0, 9]), np.array([1.5, 2])
    logs = special.digamma(alpha) - special.digamma(5) - shape / rate
    logs = logs + counts[:, None] * (special.digamma(shape) - np.log(rate))
    expected = special.logsumexp(logs, axis=1) - special.gammaln(counts + 1)
    model = em.Variational(em.Mixture(em.Poisson(), 2)).bind(counts)
    params = {"concentration": alpha, "shape": shape[:, None], "rate": rate[:, None]}
    return model, params, em.Data(counts), expected


@pytest.mark.parametrize(
    "case", [k_means, factor_analysis, censored, truncated, tomography, variational]
)
def test_each_row_has_its_own_unweighted_value(case, precision):
    model, params, data, expected = case()
    data = data.replace(weights=WEIGHTS)
    # One precision runs from the host, and the other with the data traced.
    function = model.pointwise_log_likelihood
    if precision == "float64":
        function, params = jax.jit(function), {name: np.array(v) for name, v in params.items()}
    np.testing.assert_allclose(function(params, data), expected, rtol=1e-5, atol=1e-6)
