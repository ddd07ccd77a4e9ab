"""The Student t family against SciPy and a reference fit."""

import jax
import numpy as np
import pytest
from scipy import stats

import emjax as em
from tests.gaussians import clusters, some_params, with_missing
from tests.reference import assert_matches

RETURNS = 100 * np.diff(np.log(em.datasets.load("eustock")), axis=0)
ONE = {"mean": some_params("full", 3)["mean"][0], "scale": some_params("full", 3)["cov"][0]}
log_prob = jax.jit(em.StudentT().log_prob)


def fit_one(x):
    return em.fit(em.Mixture(em.StudentT(), 1), x, restarts=1, tol=1e-8, method=em.EM())


@pytest.mark.slow
def test_matches_eustock_in_few_steps(x64):
    result = fit_one(RETURNS)
    assert_matches(result, "eustock")
    assert result.n_iter < 30


def test_df_converges_quickly_on_light_tails(x64):
    result = fit_one(np.random.default_rng(0).uniform(size=RETURNS.shape))
    assert result.converged
    assert result.params["df"] > 1e5
    assert result.n_iter < 30


def test_a_far_outlier_hardly_moves_the_fit(x64):
    x = RETURNS.copy()
    x[0] = 1e6
    result, clean = fit_one(x), fit_one(RETURNS)
    np.testing.assert_allclose(result.params["mean"], clean.params["mean"], atol=0.005)
    np.testing.assert_allclose(result.params["scale"], clean.params["scale"], rtol=0.15)


@pytest.mark.parametrize("df", [0.3, 5.0, 1e5])
def test_log_prob_is_scipys_on_the_observed_cells(precision, df):
    found = log_prob(ONE | {"df": df}, np.array([0.5, np.nan, -3.0]))
    expected = stats.multivariate_t.logpdf([0.5, -3], ONE["mean"][::2], ONE["scale"][::2, ::2], df)
    np.testing.assert_allclose(found, expected, rtol=1e-6 if precision == "float32" else 1e-10)


def test_draws_have_the_right_distances(x64):
    keys = jax.random.split(jax.random.key(0), 4000)
    x = jax.jit(jax.vmap(em.StudentT().draw, (None, 0)))(ONE | {"df": 4.0}, keys) - ONE["mean"]
    distances = np.einsum("ni,ij,nj->n", x, np.linalg.inv(ONE["scale"]), x)
    assert stats.kstest(distances / 3, stats.f(3, 4).cdf).pvalue > 0.01


@pytest.mark.parametrize("prior", [None, em.priors.NormalInverseWishart()])
@pytest.mark.slow
def test_rises_to_a_stationary_point_with_missing_cells_and_fixed_entries(x64, prior):
    noise = np.random.default_rng(0).chisquare(3, (60, 1)) / 3
    x = with_missing(clusters(120, 2)[::2] / np.sqrt(noise), 0.2)
    model = em.Mixture(em.StudentT(prior), 1).bind(x)
    rows, fixed = model.prepare(x), {"mean": np.array([[0.4, np.nan]])}
    params = {"weights": np.ones(1), "mean": np.full((1, 2), 0.4), "df": np.full(1, 50.0)}
    params["scale"] = np.eye(2)[None]

    @jax.jit
    def iterate(params):
        def objective(params):
            statistics, log_likelihood = model.e_step(params, rows)
            return log_likelihood + model.log_prior(params), statistics

        (value, statistics), slope = jax.value_and_grad(objective, has_aux=True)(params)
        return value, slope, model.m_step(params, statistics, rows, fixed=fixed)

    history = []
    for _ in range(80):
        value, slope, params = iterate(params)
        history.append(value)
    assert (np.diff(history) > -1e-10).all()
    assert params["mean"][0, 0] == 0.4
    for part in slope["df"], slope["scale"], slope["mean"][0, 1:]:
        np.testing.assert_allclose(part, 0, atol=1e-6)
