"""Logistic regression on successes and failures."""

import pathlib

import jax
import numpy as np
import pytest
from scipy.special import expit, gammaln, log_expit

import emjax as em

DEATHS, TOTAL, _, TREATED = np.loadtxt(
    pathlib.Path(__file__).parents[2] / "data" / "betablocker.csv", delimiter=",", skiprows=1
).T
BETABLOCKER = em.Data(np.column_stack([DEATHS, TOTAL - DEATHS]), covariates=TREATED)
ONE = em.Mixture(em.LogisticRegression(), 1)
LINE = {"weights": [1.0], "intercept": [0.0], "coef": [[1.0]]}


def test_the_density_is_binomial_at_large_counts_and_in_the_tails(precision):
    rows = [(3, 5, 0.3), (0, 0, 2), (731_000, 269_000, 1), (2, 1, 200), (2, 1, -200), (9, 0, 12)]
    successes, failures, log_odds = np.array(rows).T
    expected = gammaln(successes + failures + 1) - gammaln(successes + 1) - gammaln(failures + 1)
    expected += successes * log_expit(log_odds) + failures * log_expit(-log_odds)

    def log_prob(log_odds, x):
        params = {"intercept": log_odds, "coef": np.zeros(1)}
        return em.LogisticRegression().log_prob(params, x, np.zeros(1))

    found, slope = jax.jit(jax.vmap(jax.value_and_grad(log_prob)))(log_odds, np.array(rows)[:, :2])
    tolerance = 1e-3 if precision == "float32" else 1e-8
    np.testing.assert_allclose(found, expected, tolerance, 1e-12)
    residuals = successes * expit(-log_odds) - failures * expit(log_odds)
    np.testing.assert_allclose(slope, residuals, 10 * tolerance, 1e-12)


def test_a_step_is_that_of_the_single_trials_and_ignores_rows_without_any(x64):
    counts = np.array([[3, 1], [0, 4], [2, 2], [5, 0], [0, 0], [np.nan, 3]])
    x = np.array([0.5, -1, 0, 2, 50, 9])
    grouped = em.step(ONE, LINE, em.Data(counts, covariates=x))
    single = em.Data([1, 0] * 4, covariates=x[:4].repeat(2), weights=counts[:4].ravel())
    for name, value in em.step(ONE, LINE, single).items():
        np.testing.assert_allclose(grouped[name], value, 1e-10)


@pytest.mark.slow
def test_betablocker_matches_flexmix(x64):
    result = em.fit(em.Mixture(em.LogisticRegression(), 2), BETABLOCKER, tol=1e-9)
    assert result.log_likelihood == pytest.approx(-187.89839744, abs=1e-4)
    assert result.n_parameters == 5
    np.testing.assert_allclose(result.params["intercept"], [-1.6457167294, -2.4266521056], 1e-3)
    np.testing.assert_allclose(result.params["coef"][:, 0], [-0.35169263521, -0.23921109542], 1e-3)


@pytest.mark.slow
def test_separation_is_reported_but_rare_successes_are_not():
    x = np.arange(4.0)
    with pytest.warns(em.ConvergenceWarning, match="predicts some responses perfectly"):
        em.fit(ONE, em.Data([[0, 30], [0, 20], [25, 0], [40, 0]], covariates=x), restarts=1)
    rare = [[10, 1e6], [20, 1e6], [40, 1e6], [80, 1e6]]
    result = em.fit(ONE, em.Data(rare, covariates=x), restarts=1)
    np.testing.assert_allclose(result.params["coef"], np.log(2), 1e-2)


def test_sample_gives_rows_the_common_number_of_trials_or_refuses():
    bound = ONE.bind(em.Data([[3, 7], [10, 0], [np.nan, np.nan]], covariates=[0, 1, 2]))
    x = np.repeat([-2.0, 1.0], 500)
    drawn = np.asarray(bound.sample(LINE, 0, 1000, covariates=x))
    assert (drawn.sum(axis=1) == 10).all()
    np.testing.assert_allclose(drawn[:, 0].reshape(2, -1).mean(1) / 10, expit([-2, 1]), atol=0.02)
    with pytest.raises(ValueError, match="how many trials"):
        ONE.bind(BETABLOCKER).sample(LINE, 0, 1000, covariates=x)


def test_impute_keeps_the_expected_ratio():
    data = em.Data([[3, 7], [6, np.nan], [np.nan, np.nan]], covariates=np.log([1, 3, 4]))
    np.testing.assert_allclose(ONE.bind(data).impute(LINE, data), [[3, 7], [6, 2], [8, 2]], 1e-5)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 2], [0.5, 1], [1, 1]], "0.5 in row 1"),
        ([[1, 2], [3, -1], [1, 1]], "-1.0 in row 1"),
        (np.zeros((3, 2)), "no row with a trial"),
        (np.ones((3, 3)), r"successes and failures, \(3, 2\)"),
    ],
)
def test_bad_counts_are_named(values, message):
    with pytest.raises(em.DataError, match=message):
        ONE.bind(em.Data(values, covariates=[0, 1, 2]))
