"""Linear regression with several responses, against formulas that are written out in NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import emjax as em
from emjax.core.runtime import device

RANDOM = np.random.default_rng(0)
N, D, P = 180, 3, 2
X = RANDOM.normal([3, -1], size=(N, P))
ROOTS = RANDOM.normal(size=(2, D, D)) / 3
TRUTH = {
    "weights": np.array([0.4, 0.6]),
    "intercept": RANDOM.normal(size=(2, D)),
    "coef": np.sort(RANDOM.normal(size=(2, D, P)), axis=0),
    "cov": ROOTS @ ROOTS.mT + 0.1 * np.eye(D),
}
MEANS = TRUTH["intercept"][:, None] + X @ TRUTH["coef"].mT
NOISE = RANDOM.normal(size=(N, D)) @ np.linalg.cholesky(TRUTH["cov"]).mT
Y = (MEANS + NOISE)[(RANDOM.random(N) < 0.6).astype(int), np.arange(N)]
INCOMPLETE = np.where((RANDOM.random(Y.shape) < 0.2) | (np.arange(N) == 5)[:, None], np.nan, Y)
WEIGHTS = RANDOM.integers(3, size=N).astype(float)
MODEL = em.Mixture(em.LinearRegression(), 2)
REGRESSORS = np.column_stack([np.ones(N), X])


def condition(values):
    """Return the log joints (k, n), the completed rows (k, n, d) and their covariances."""
    logs, completed, covs = np.zeros((2, N)), MEANS.copy(), np.zeros((2, N, D, D))
    for j, i in np.ndindex(2, N):
        seen, cov = ~np.isnan(values[i]), TRUTH["cov"][j]
        residual, block = (values[i] - MEANS[j, i])[seen], cov[np.ix_(seen, seen)]
        gain = cov[:, seen] @ np.linalg.inv(block)
        logs[j, i] = stats.multivariate_normal.logpdf(residual, cov=block) if seen.any() else 0
        completed[j, i] += gain @ residual
        covs[j, i] = cov - gain @ cov[seen]
    return logs + np.log(TRUTH["weights"])[:, None], completed, covs


def assert_step_is_exact(model, values, tolerance):
    logs, completed, covs = condition(values)

    @jax.jit
    def step(model, params, rows):
        statistics, log_likelihood = model.e_step(params, rows)
        return model.m_step(params, statistics, rows), log_likelihood

    rows = model.prepare(em.Data(values, covariates=X, weights=WEIGHTS))
    new, log_likelihood = step(model, TRUTH, rows)
    np.testing.assert_allclose(log_likelihood, WEIGHTS @ logsumexp(logs, axis=0), tolerance)
    for j, w in enumerate(softmax(logs, axis=0) * WEIGHTS * ~np.isnan(values).all(axis=1)):
        lines = np.linalg.solve(REGRESSORS.T * w @ REGRESSORS, REGRESSORS.T * w @ completed[j])
        residuals = completed[j] - REGRESSORS @ lines
        cov = (residuals.T * w @ residuals + np.tensordot(w, covs[j], 1)) / w.sum()
        for name, expected in {"intercept": lines[0], "coef": lines[1:].T, "cov": cov}.items():
            np.testing.assert_allclose(new[name][j], expected, atol=tolerance, err_msg=name)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_step_with_missing_responses(precision, platform):
    with device.assuming(platform):
        assert_step_is_exact(MODEL, INCOMPLETE, 1e-4 if precision == "float32" else 1e-10)


def test_a_step_on_the_fast_path(precision):
    fast = MODEL.bind(em.Data(Y, covariates=X)).shortcut()
    assert_step_is_exact(fast, Y, 1e-4 if precision == "float32" else 1e-10)
    assert MODEL.bind(em.Data(INCOMPLETE, covariates=X)).shortcut() is None


def test_the_fast_path_gives_up_a_component_that_is_too_thin():
    data = em.Data(Y, covariates=X)
    bound, thin = MODEL.bind(data), TRUTH | {"cov": 1e-6 * TRUTH["cov"]}
    assert np.isnan(bound.shortcut().log_likelihood(thin, data))


def test_impute_gives_conditional_means_in_the_order_of_the_frame(x64):
    logs, completed, _ = condition(INCOMPLETE)
    expected = np.einsum("kn,knd->nd", softmax(logs, axis=0), completed)
    values, covariates = pd.DataFrame(INCOMPLETE, columns=list("abc")), pd.DataFrame(X)
    covariates.columns = ["u", "v"]
    bound = MODEL.bind(em.Data(values, covariates=covariates))
    shuffled = em.Data(values[list("cab")], covariates=covariates[["v", "u"]])
    np.testing.assert_allclose(bound.impute(TRUTH, shuffled), expected[:, [2, 0, 1]], atol=1e-10)


def test_the_prior_is_matrix_normal_inverse_wishart(x64):
    prior = em.priors.NormalInverseWishart(mean=[1, 2, 3], shrinkage=0.5, df=6, scale=[1, 2, 0.5])
    bound = em.Mixture(em.LinearRegression(prior), 2).bind(em.Data(Y, covariates=X))
    expected = 0
    for intercept, coef, cov in zip(TRUTH["intercept"], TRUTH["coef"], TRUTH["cov"], strict=True):
        expected += stats.invwishart.logpdf(cov, 6, np.diag([1, 2, 0.5]))
        expected += stats.multivariate_normal.logpdf(
            intercept + coef @ X.mean(0), [1, 2, 3], 2 * cov
        )
        expected += stats.matrix_normal.logpdf(coef, None, cov, np.diag(2 / X.var(axis=0)))
    np.testing.assert_allclose(jax.jit(bound.log_prior)(TRUTH), expected, 1e-10)


@pytest.mark.slow
def test_the_default_fit_finds_the_lines_in_any_units_and_reports_a_redundant_response():
    result = em.fit(MODEL, em.Data(Y, covariates=X))
    assert result.log_likelihood > logsumexp(condition(Y)[0], axis=0).sum()
    assert result.n_parameters == 1 + 2 * (3 + 6 + 6)
    np.testing.assert_allclose(result.params["coef"], TRUTH["coef"], atol=0.3)

    units = np.array([1e6, 1, 1e-6])
    scaled = em.fit(MODEL, em.Data(Y * units, covariates=X * [1e-3, 1e4]))
    np.testing.assert_allclose(scaled.log_likelihood, result.log_likelihood, atol=0.02)
    np.testing.assert_allclose(scaled.params["intercept"] / units, result.params["intercept"], 0.02)

    with pytest.warns(em.ConvergenceWarning, match="a response is constant, duplicated.*prior="):
        result = em.fit(MODEL, em.Data(Y[:, [0, 1, 0]], covariates=X))
    assert np.isfinite(result.log_likelihood)
    # A constant response leaves the fit of the others as it would be.
    with pytest.warns(em.ConvergenceWarning, match="a response is constant"):
        result = em.fit(MODEL, em.Data(Y * [1, 1, 0], covariates=X))
    np.testing.assert_allclose(result.params["coef"][:, :2], TRUTH["coef"][:, :2], atol=0.3)


@pytest.mark.parametrize(
    ("count", "shrink", "cause"),
    [
        (60, [1, 1, 1], None),
        (4, [1, 1, 1], "too few rows"),
        (60, [1, 1, 1e-20], "tied values"),
        (9, [1, 1, 1e-3], "happen to line up"),
    ],
)
def test_a_collapsed_component_is_found(x64, count, shrink, cause):
    family = MODEL.bind(em.Data(Y, covariates=X)).family
    params = {name: TRUTH[name][[0, 0]] for name in ("intercept", "coef", "cov")}
    params["cov"][1] *= np.outer(shrink, shrink)
    found = _collapses(family, params, np.array([N - count, count], float))
    causes = [text for text, is_found in found.items() if is_found]
    assert any(cause in text for text in causes) if cause else not causes


@jax.jit
def _collapses(family, params, counts):
    return {flaw.cause: found for flaw, found in family.collapses(params, counts, {}).items()}


def test_a_family_that_was_bound_to_several_responses_can_be_bound_to_one():
    bound = MODEL.bind(em.Data(Y, covariates=X))
    assert bound.constraints.keys() == {"weights", "cov"}
    assert bound.bind(em.Data(Y[:, 0], covariates=X)).constraints.keys() == {"weights", "scale"}


def test_sample_names_a_wrong_number_of_covariates():
    with pytest.raises(em.DataError, match="There are 1 covariates"):
        MODEL.sample(TRUTH, 0, N, covariates=X[:, :1])
