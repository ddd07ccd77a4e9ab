"""Factor analysis, against closed forms and the dense covariance matrix."""

import jax
import numpy as np
import pytest
from scipy import stats

import emjax as em
from emjax.models.factor_analysis.model import TOO_MANY_FACTORS
from tests.gaussians import with_missing
from tests.reference import assert_matches

ATTITUDE = em.datasets.load("attitude")
RNG = np.random.default_rng(0)
PARAMS = {
    "mean": RNG.normal(size=7),
    "loadings": RNG.normal(size=(7, 2)),
    "noise": RNG.uniform(0.3, 1, 7),
}
COV = PARAMS["loadings"] @ PARAMS["loadings"].T + np.diag(PARAMS["noise"])
INCOMPLETE = with_missing(RNG.multivariate_normal(PARAMS["mean"], COV, 30), 0.3)
INCOMPLETE[3] = np.nan


def fit(x, noise="diag"):
    return em.fit(em.FactorAnalysis(2, noise), x, restarts=2)


def test_matches_attitude(x64):
    result = em.fit(em.FactorAnalysis(2), ATTITUDE, restarts=2, tol=1e-9)
    assert_matches(result, "attitude")
    assert result.n_parameters == 7 + 14 + 7 - 1
    loadings, noise = (np.asarray(result.params[name]) for name in ("loadings", "noise"))
    information = loadings.T / noise @ loadings
    assert information[0, 0] > information[1, 1]
    np.testing.assert_allclose(information[0, 1], 0, atol=1e-9)


@pytest.mark.parametrize("noise", [1.0, 1e-2])
def test_probabilistic_pca_matches_its_closed_form_in_float32(noise):
    rng = np.random.default_rng(1)
    x = (
        100
        + rng.normal(size=(20, 2)) @ rng.normal(size=(2, 40))
        + noise * rng.normal(size=(20, 40))
    )
    result = fit(x, "spherical")
    values, vectors = np.linalg.eigh(np.cov(x.T, bias=True))
    variance, axes = values[:-2].mean(), vectors[:, -2:]
    loadings = np.asarray(result.params["loadings"])
    np.testing.assert_allclose(result.params["noise"], variance, rtol=1e-3)
    expected = axes * (values[-2:] - variance) @ axes.T
    np.testing.assert_allclose(loadings @ loadings.T, expected, atol=1e-3 * expected.max())
    assert result.n_parameters == 40 + 80 + 1 - 1


def test_rows_with_missing_cells_are_treated_as_by_the_dense_covariance(precision):
    model, loadings = em.FactorAnalysis(2), PARAMS["loadings"]
    factors, filled = (
        model.posterior(PARAMS, INCOMPLETE),
        np.asarray(model.impute(PARAMS, INCOMPLETE)),
    )
    total, close = 0.0, {"atol": 1e-5 if precision == "float32" else 1e-12}
    for row, mean, cov, found in zip(INCOMPLETE, *jax.device_get(factors), filled, strict=True):
        o = ~np.isnan(row)
        inverse, offset = np.linalg.inv(COV[o][:, o]), (row - PARAMS["mean"])[o]
        total += stats.multivariate_normal.logpdf(offset, cov=COV[o][:, o]) if o.any() else 0
        np.testing.assert_allclose(mean, loadings[o].T @ inverse @ offset, **close)
        np.testing.assert_allclose(cov, np.eye(2) - loadings[o].T @ inverse @ loadings[o], **close)
        np.testing.assert_allclose(found, PARAMS["mean"] + COV[:, o] @ inverse @ offset, **close)
    np.testing.assert_allclose(model.log_likelihood(PARAMS, INCOMPLETE), total, rtol=close["atol"])


def test_a_heywood_case_is_reported_and_still_wins(x64):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 7))
    with pytest.warns(em.ConvergenceWarning, match="Heywood"):
        result = fit(signal + rng.normal(size=(30, 7)) * (np.arange(7) > 0))
    assert result.converged
    assert 0 < result.params["noise"][0] < 0.01


@pytest.mark.parametrize("column", [np.full(30, 5.0), ATTITUDE[:, 1]])
def test_a_constant_or_duplicated_column_is_named_as_the_cause(x64, column):
    with pytest.warns(em.ConvergenceWarning, match="constant, duplicated"):
        result = fit(np.column_stack([column, ATTITUDE[:, 1:]]))
    assert np.isfinite(result.log_likelihood)


def test_a_noise_of_zero_has_a_finite_likelihood_and_gradient(x64):
    params = PARAMS | {"noise": PARAMS["noise"] * (np.arange(7) > 0)}
    x = np.nan_to_num(INCOMPLETE)
    function = jax.value_and_grad(lambda params: em.FactorAnalysis(2).log_likelihood(params, x))
    value, gradient = jax.jit(function)(params)
    cov = COV - np.diag(PARAMS["noise"] - params["noise"])
    np.testing.assert_allclose(
        value, stats.multivariate_normal.logpdf(x, params["mean"], cov).sum(), 1e-6
    )
    assert all(np.isfinite(part).all() for part in gradient.values())


@pytest.mark.parametrize(("zeros", "free"), [(1, 18), (2, 18), (3, 18), (4, 17)])
def test_fixed_loadings_first_use_up_the_rotations(zeros, free):
    params = PARAMS | {"loadings": np.random.default_rng(0).normal(size=(7, 3))}
    fixed = np.full((7, 3), np.nan)
    for place in [(0, 1), (0, 2), (1, 2), (2, 2)][:zeros]:
        fixed[place] = params["loadings"][place] = 0
    assert count_parameters(params, {"loadings": fixed}) == 14 + free


count_parameters = jax.jit(em.FactorAnalysis(3).n_parameters)


def test_more_parameters_than_a_covariance_has_entries_are_reported():
    # Seven columns have 28 covariances. Four factors have 28 loadings + 7 noises - 6 rotations.
    start = PARAMS | {"loadings": np.random.default_rng(0).normal(size=(7, 4))}
    model, x = em.FactorAnalysis(4), np.nan_to_num(INCOMPLETE)
    with pytest.warns(em.ConvergenceWarning, match="more free parameters than the covariance"):
        result = em.fit(model, x, init=start, method=em.EM(), tol=0, max_iter=2)
    assert result.status == em.Status.MAX_ITER
    assert result.n_parameters == 7 + 28

    # Fixing one noise leaves exactly 28.
    fixed = {"noise": np.where(np.arange(7) == 0, 1.0, np.nan)}
    flaws = jax.jit(lambda rows: model.flaws(start, rows, fixed)[TOO_MANY_FACTORS])
    assert not flaws(model.prepare(x))


def test_working_memory_is_linear_in_the_columns():
    def memory(d):
        model, x = em.FactorAnalysis(2), with_missing(np.ones((16, d)), 0.1)
        params = {"mean": np.zeros(d), "loadings": np.ones((d, 2)), "noise": np.ones(d)}
        step = jax.jit(lambda p, rows: model.m_step(p, model.e_step(p, rows)[0], rows))
        return step.lower(params, model.prepare(x)).compile().memory_analysis().temp_size_in_bytes

    assert memory(20_000) < 20_000 * 16 * 4 * 20


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="noise must be one of"):
        em.FactorAnalysis(2, "full")
    with pytest.raises(em.DataError, match="more columns than factors"):
        em.fit(em.FactorAnalysis(7), ATTITUDE)
    with pytest.raises(em.DataError, match=r"\(2, 30\).*\(30, 2\)"):
        em.fit(em.FactorAnalysis(1), ATTITUDE[:, :2].T)
    with pytest.raises(ValueError, match="spherical"):
        em.fit(em.FactorAnalysis(2, "spherical"), ATTITUDE, fixed={"noise": np.arange(1, 8)})
