"""Mixtures, against reference fits, scikit-learn and closed forms."""

import warnings

import jax
import numpy as np
import pytest
from scipy.stats import dirichlet, multivariate_normal
from sklearn.mixture import GaussianMixture

import emjax as em
from tests.reference import REFERENCE, assert_matches

FAITHFUL = em.datasets.load("faithful")
CASES = [
    ("faithful_full", "faithful", "full", 2),
    ("faithful_diag", "faithful", "diag", 2),
    ("faithful_spherical", "faithful", "spherical", 2),
    ("faithful_tied", "faithful", "tied", 3),
    ("galaxies", "galaxies", "full", 3),
]
MODEL = em.Mixture(em.Gaussian(), 2)
FITTED = {name: REFERENCE["faithful_full"][name] for name in ("weights", "mean", "cov")}


@pytest.mark.parametrize(("case", "name", "covariance", "k"), CASES)
def test_the_default_call_finds_the_reference_with_every_key(precision, case, name, covariance, k):
    model, x = em.Mixture(em.Gaussian(covariance), k), em.datasets.load(name)
    for key in range(10):
        shortfall = REFERENCE[case]["log_likelihood"] - em.fit(model, x, key=key).log_likelihood
        assert abs(shortfall) < {"float32": 0.05, "float64": 0.01}[precision]
    if precision == "float64":
        result = em.fit(model, x, tol=1e-9)
        assert_matches(result, case)
        np.testing.assert_allclose(result.bic, REFERENCE[case]["bic"], atol=1e-3)
        np.testing.assert_allclose(
            result.bic - result.aic, result.n_parameters * (np.log(len(x)) - 2)
        )


@pytest.mark.parametrize("covariance", ["full", "diag", "spherical", "tied"])
def test_iterates_equal_scikit_learns(x64, covariance):
    random = np.random.default_rng(0)
    x = random.normal(size=(2500, 5)) @ random.normal(size=(5, 5)) + random.integers(
        3, size=(2500, 1)
    )
    cov = {
        "full": [np.eye(5)] * 3,
        "diag": np.ones((3, 5)),
        "spherical": np.ones(3),
        "tied": np.eye(5),
    }
    start = {"weights": [0.2, 0.3, 0.5], "mean": x[:3], "cov": np.array(cov[covariance])}
    peer = GaussianMixture(3, covariance_type=covariance, reg_covar=0, tol=0, max_iter=25)
    peer.set_params(weights_init=start["weights"], means_init=x[:3], precisions_init=start["cov"])
    with warnings.catch_warnings(action="ignore"):
        peer.fit(x)
    model = em.Mixture(em.Gaussian(covariance), 3)
    result = em.fit(model, x, init=start, method=em.EM(), tol=0, max_iter=25)
    for name, value in {
        "weights": peer.weights_,
        "mean": peer.means_,
        "cov": peer.covariances_,
    }.items():
        np.testing.assert_allclose(result.params[name], value, rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.log_likelihood, peer.score(x) * len(x), rtol=1e-12)
    np.testing.assert_allclose(model.posterior(result.params, x), peer.predict_proba(x), atol=1e-8)


@pytest.mark.parametrize("strategy", ["kmeans", "kmeans++", "random"])
def test_each_named_start_leads_to_the_optimum(strategy):
    result = em.fit(MODEL, FAITHFUL, init=strategy)
    np.testing.assert_allclose(result.params["mean"], FITTED["mean"], rtol=1e-3)


def test_given_means_keep_their_order():
    result = em.fit(MODEL, FAITHFUL, init={"mean": [[4, 80], [2, 55]]})
    np.testing.assert_allclose(result.params["mean"][::-1], FITTED["mean"], rtol=1e-3)


def test_scoring_equals_the_densities(precision):
    parts = zip(*FITTED.values(), strict=True)
    joint = np.array([w * multivariate_normal(m, c).pdf(FAITHFUL) for w, m, c in parts]).T
    total = joint.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(
        MODEL.log_likelihood(FITTED, FAITHFUL), np.log(total).sum(), rtol=1e-6
    )
    np.testing.assert_allclose(MODEL.posterior(FITTED, FAITHFUL), joint / total, atol=1e-5)
    np.testing.assert_array_equal(MODEL.predict(FITTED, FAITHFUL), joint.argmax(axis=1))


def test_a_large_sample_gives_its_parameters_back():
    x = MODEL.sample(FITTED, jax.random.key(0), 30_000)
    result = em.fit(MODEL, x, init=FITTED)
    for name, value in FITTED.items():
        np.testing.assert_allclose(result.params[name], value, rtol=0.1)


def test_labels_name_the_components_and_fix_their_rows(x64):
    labels = np.where(np.arange(272) % 10 == 0, FAITHFUL[:, 0] < 3, -1)
    result = em.fit(MODEL, em.Data(FAITHFUL, labels=labels), tol=1e-9)
    np.testing.assert_allclose(result.params["mean"][::-1], FITTED["mean"], rtol=1e-2)
    known = (FAITHFUL[:, 1] > 70).astype(int)
    result = em.fit(MODEL, em.Data(FAITHFUL, labels=known))
    np.testing.assert_allclose(result.params["mean"][1], FAITHFUL[known == 1].mean(axis=0))


# The weights: their prior, and their part in imputing and sampling.

POISSON_PARAMS = {
    "weights": np.array([0.2, 0.3, 0.5]),
    "rate": np.array([[1.0, 2], [5, 9], [20, 4]]),
}


def test_a_prior_adds_to_the_counts_of_the_free_weights():
    model = em.Mixture(em.Poisson(), 3, prior=em.priors.Dirichlet([2, 3, 5]))
    data = model.prepare(em.Data(np.ones((6, 2)), labels=[0, 1, 1, 2, 2, 2]))

    @jax.jit
    def weights(fixed):
        return model.m_step(
            POISSON_PARAMS, model.e_step(POISSON_PARAMS, data)[0], data, fixed=fixed
        )["weights"]

    np.testing.assert_allclose(weights({}), np.array([2, 4, 7]) / 13, rtol=1e-6)
    fixed = {"weights": np.array([np.nan, np.nan, 0.4])}
    np.testing.assert_allclose(weights(fixed), [0.2, 0.4, 0.4], rtol=1e-6)
    expected = dirichlet.logpdf(POISSON_PARAMS["weights"], [2, 3, 5])
    np.testing.assert_allclose(jax.jit(model.log_prior)(POISSON_PARAMS), expected, rtol=1e-4)


def test_impute_averages_over_the_posterior():
    model, x = em.Mixture(em.Poisson(), 3), np.array([[3, np.nan], [np.nan, np.nan], [4, 7]])
    expected = np.where(np.isnan(x), model.posterior(POISSON_PARAMS, x) @ POISSON_PARAMS["rate"], x)
    np.testing.assert_allclose(model.impute(POISSON_PARAMS, x), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"weights": [0.5, 0.5, 0.5]}, "sum to 1"), ({"rate": np.ones((2, 2))}, "expected 3 entries")],
)
def test_sample_refuses_bad_parameters(change, message):
    with pytest.raises(ValueError, match=message):
        em.Mixture(em.Poisson(), 3).sample(POISSON_PARAMS | change, 0, 5)


def test_bad_priors():
    with pytest.raises(TypeError, match="goes to the family"):
        em.Mixture(em.Gaussian(), 2, prior=em.priors.NormalInverseWishart())
    with pytest.raises(ValueError, match=r"shape \(3,\); expected a number or \(2,\)"):
        em.Mixture(em.Gaussian(), 2, prior=em.priors.Dirichlet([1, 2, 3]))
