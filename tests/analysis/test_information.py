"""What the data identifies keeps its standard error, whatever happens to the other entries."""

import pathlib

import numpy as np
import pytest
from scipy.special import expit

import emjax as em

GENERATOR = np.random.default_rng(0)
X, Z = GENERATOR.normal(size=(2, 200))
GROUP = 1.0 * (np.arange(200) < 40)
REGRESSIONS = {
    "poisson": (em.PoissonRegression(), GENERATOR.poisson(np.exp(0.5 + 0.4 * X))),
    "logistic": (em.LogisticRegression(), GENERATOR.random(200) < expit(X)),
}
ZERO_START = {"weights": [1.0], "intercept": [0.0], "coef": np.zeros((1, 3))}
PATTERNS = np.indices((2,) * 4).reshape(4, -1).T


def textbook_errors(kind, y, rows):
    """The errors of the intercept and the slopes of X and Z, by Newton's method on ``rows``."""
    design, beta = np.c_[np.ones(200), X, Z][rows], np.zeros(3)
    for _ in range(30):
        mean = (np.exp if kind == "poisson" else expit)(design @ beta)
        information = design.T * (mean if kind == "poisson" else mean * (1 - mean)) @ design
        beta += np.linalg.solve(information, design.T @ (y[rows] - mean))
    return np.sqrt(np.linalg.inv(information).diagonal())


def regression_errors(family, y, third, named):
    """The errors of the intercept and three slopes, where both the fit and they bring a warning."""
    data = em.Data(y, covariates=np.c_[X, Z, third])
    with pytest.warns(em.ConvergenceWarning):
        result = em.fit(em.Mixture(family, 1), data, init=ZERO_START)
    with pytest.warns(em.ConvergenceWarning) as caught:
        errors = em.standard_errors(result.model, result.params, data)
    assert str(caught[0].message).endswith(f"The entries are {named}.")
    return np.append(errors["intercept"], errors["coef"])


@pytest.mark.slow
def test_a_separated_component_leaves_the_other_its_errors(precision):
    path = pathlib.Path(__file__).parents[1] / "data" / "trypanosome.csv"
    table = np.genfromtxt(path, delimiter=",", names=True)
    data = em.Data(table["Dead"], covariates=table["logDose"][:, None])
    with pytest.warns(em.ConvergenceWarning, match="predicts some responses perfectly"):
        result = em.fit(em.Mixture(em.LogisticRegression(), 2), data)
    assert result.converged
    with pytest.warns(em.ConvergenceWarning, match=r"are coef\[1, 0\], intercept\[1\]\.$"):
        errors = em.standard_errors(result.model, result.params, data)
    # The figures are those of flexmix 2.3.20.
    assert result.log_likelihood == pytest.approx(-176.271, abs=0.005)
    np.testing.assert_allclose(errors["intercept"], [40.49, np.nan], rtol=1e-3)
    np.testing.assert_allclose(errors["coef"][:, 0], [24.46, np.nan], rtol=1e-3)
    assert np.isfinite(errors["weights"]).all()


@pytest.mark.parametrize("kind", REGRESSIONS)
@pytest.mark.slow
def test_a_group_of_zeros_leaves_the_errors_of_the_other_rows(kind):
    family, y = REGRESSIONS[kind]
    y = y * (1 - GROUP)
    intercept, *slopes = textbook_errors(kind, y, GROUP == 0)
    found = regression_errors(family, y, GROUP, "coef[0, 2]")
    np.testing.assert_allclose(found, [intercept, *slopes, np.nan], rtol=1e-3)
    # With that group as the baseline, the intercept and the contrast run away together.
    found = regression_errors(family, y, 1 - GROUP, "coef[0, 2], intercept")
    np.testing.assert_allclose(found, [np.nan, *slopes, np.nan], rtol=1e-3)


@pytest.mark.parametrize("kind", REGRESSIONS)
def test_a_duplicated_covariate_leaves_the_others_their_errors(kind):
    family, y = REGRESSIONS[kind]
    intercept, slope, _ = textbook_errors(kind, y, slice(None))
    found = regression_errors(family, y, Z, "coef[0, 1], coef[0, 2]")
    np.testing.assert_allclose(found, [intercept, slope, np.nan, np.nan], rtol=1e-3)


def test_complete_separation_leaves_no_error():
    found = regression_errors(em.LogisticRegression(), X > Z, GROUP, "all of coef, intercept")
    assert np.isnan(found).all()


def latent_class_errors(weights, probs):
    """Standard errors from 1,000 rows whose patterns have exactly the expected counts."""
    params = {"weights": np.array(weights), "probs": np.array(probs)}
    cells = np.where(PATTERNS[:, None], probs, 1 - params["probs"]).prod(axis=2) @ weights
    with pytest.warns(em.ConvergenceWarning, match="unidentified"):
        return em.standard_errors(
            em.Mixture(em.Bernoulli(), 3), params, em.Data(PATTERNS, weights=1000 * cells)
        )


def test_a_latent_class_keeps_its_errors_beside_two_that_are_unidentified(precision):
    # The first column marks class 0, and three columns identify the two other classes, unless those
    # differ in only two of them.
    probs = [[1, 0.3, 0.6, 0.5], [0, 0.2, 0.1, 0.4], [0, 0.8, 0.7, 0.4]]
    errors = latent_class_errors([0.2, 0.3, 0.5], probs)
    variances = np.array([[np.nan, 0.21 / 200, 0.24 / 200, 0.25 / 200]])
    np.testing.assert_allclose(errors["probs"][:1], np.sqrt(variances), rtol=1e-3)
    np.testing.assert_allclose(errors["weights"], [(0.16 / 1000) ** 0.5, np.nan, np.nan], rtol=1e-3)
    assert np.isnan(errors["probs"][1:, :3]).all()
    assert np.isfinite(errors["probs"][1:, 3]).all()


def test_three_classes_of_four_items_have_no_errors(precision):
    probs = [[0.1, 0.2, 0.3, 0.15], [0.8, 0.3, 0.7, 0.4], [0.7, 0.9, 0.85, 0.8]]
    errors = latent_class_errors([0.2, 0.3, 0.5], probs)
    assert all(np.isnan(value).all() for value in errors.values())


def test_a_unique_variance_of_zero_leaves_the_others_their_errors():
    """The first column is then the factor itself, and the others are regressions on it."""
    correlations = [[1, 0.8, 0.7], [0.8, 1, 0.45], [0.7, 0.45, 1]]
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlations, 500)
    cov = np.cov(x.T, bias=True)
    loadings = cov[0] / np.sqrt(cov[0, 0])
    noise = (cov.diagonal() - loadings**2).clip(1e-9)
    params = {"mean": x.mean(axis=0), "loadings": loadings, "noise": noise}
    with pytest.warns(em.ConvergenceWarning, match=r"noise are on a boundary.*noise\[0\]\.$"):
        errors = em.standard_errors(em.FactorAnalysis(1), params, x)
    np.testing.assert_allclose(errors["mean"], np.sqrt(cov.diagonal() / 500), rtol=1e-3)
    np.testing.assert_allclose(errors["noise"], [np.nan, *noise[1:] / np.sqrt(250)], rtol=1e-3)
