"""The Gaussian's M-step with a prior or fixed entries, and the prior itself."""

import jax
import numpy as np
import pytest
from scipy import stats

import emjax as em
from emjax.core.problem import make_problem_at
from emjax.priors import NormalInverseWishart
from tests.gaussians import LAYOUTS, as_matrices, clusters, some_params
from tests.reference import assert_matches

NAN = np.nan
SCALE = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]])
PRIOR = NormalInverseWishart(mean=[1.0, -1.0, 0.5], shrinkage=2.0, df=6.0, scale=SCALE)


def test_matches_mclust(x64):
    model = em.Mixture(em.Gaussian(prior=NormalInverseWishart()), 2)
    start = {"weights": [0.5, 0.5], "mean": [[2, 55], [4, 80]], "cov": [np.diag([1, 100])] * 2}
    result = em.fit(model, em.datasets.load("faithful"), init=start, tol=1e-10, method=em.EM())
    assert_matches(result, "faithful_map")


@pytest.mark.parametrize("covariance", LAYOUTS)
def test_the_log_prior_is_scipys(x64, covariance):
    params = some_params(covariance, 3)
    cov = params["cov"]
    expected = {
        "full": lambda: sum(stats.invwishart.logpdf(one, 6, SCALE) for one in cov),
        "tied": lambda: stats.invwishart.logpdf(cov, 6, SCALE),
        "diag": lambda: stats.invgamma.logpdf(cov, 3, scale=np.diag(SCALE) / 2).sum(),
        "spherical": lambda: stats.invgamma.logpdf(cov, 3, scale=np.diag(SCALE).mean() / 2).sum(),
    }[covariance]()
    for mean, matrix in zip(params["mean"], as_matrices(params, covariance), strict=True):
        expected += stats.multivariate_normal.logpdf(mean, PRIOR.mean, matrix / 2)
    found = jax.jit(em.Mixture(em.Gaussian(covariance, PRIOR), 2).log_prior)(params)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@jax.jit
def step_and_slope(problem, params):
    statistics, _ = problem.e_step(params)
    new = problem.m_step(params, statistics)
    return new, jax.grad(problem.q)(new, statistics)


@pytest.mark.parametrize(
    ("covariance", "prior"), [("full", None), *((name, PRIOR) for name in LAYOUTS)]
)
def test_free_entries_are_maximised_given_the_fixed_ones(x64, covariance, prior):
    model, params = em.Mixture(em.Gaussian(covariance, prior), 2), some_params(covariance, 3)
    free = np.full_like(params["cov"], NAN)
    first_fixed = params["cov"] if covariance == "tied" else np.stack([params["cov"][0], free[1]])
    means = [
        [[NAN, NAN, NAN], [NAN, NAN, NAN]],
        [[-4.0, NAN, NAN], [9.0, NAN, NAN]],
        [[1.0, NAN, NAN], [NAN, 2.0, 4.0]],
        [[NAN, 5.0, NAN], [3.0, 2.0, 4.0]],
    ]
    for mean, cov in [(mean, cov) for mean in means for cov in (free, first_fixed)]:
        fixed = {"mean": np.array(mean), "cov": cov}
        new, slope = step_and_slope(*make_problem_at(model, params, clusters(60, 3), fixed))
        for name, given in fixed.items():
            is_free = np.isnan(given)
            np.testing.assert_array_equal(np.asarray(new[name])[~is_free], given[~is_free])
            np.testing.assert_allclose(np.asarray(slope[name])[is_free], 0, atol=1e-6)


def degenerate(kind):
    x = clusters(24, 30)
    if kind == "tied rows":
        x[::2] = x[0]
    if kind == "constant and duplicated":
        x[:, 0], x[:, 2] = 7.0, x[:, 1]
    return x


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wide", "tied rows", "constant and duplicated"])
def test_the_default_prior_cures_degenerate_data(precision, kind):
    model = em.Mixture(em.Gaussian(prior=NormalInverseWishart()), 2)
    result = em.fit(model, degenerate(kind), restarts=4, method=em.EM())
    assert result.converged
    assert np.isfinite(result.objective)
    assert (np.linalg.eigvalsh(np.asarray(result.params["cov"], float)) > 0).all()


def test_the_default_prior_counts_weights_as_repeated_rows():
    x, repeats = clusters(40, 3), np.arange(40) % 3
    model = em.Mixture(em.Gaussian(prior=NormalInverseWishart()), 4)
    prior = model.bind(em.Data(x, weights=repeats + 1)).family.prior
    rows = np.repeat(x, repeats + 1, axis=0)
    np.testing.assert_allclose(prior.scale, np.cov(rows.T) / 4 ** (2 / 3))
    np.testing.assert_allclose(prior.mean, rows.mean(axis=0))
    assert prior.df == 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shrinkage": 0}, "shrinkage must be positive"),
        ({"df": [4, 5]}, "df must be one positive number"),
        ({"df": 2}, "df must exceed 2"),
        ({"mean": [0, NAN, 0]}, "mean must be finite"),
        ({"mean": [0, 0]}, r"mean has shape \(2,\)"),
        ({"scale": [[1, 2], [2, 1]]}, "positive definite"),
        ({"scale": np.eye(2)}, r"scale has shape \(2, 2\)"),
    ],
)
def test_a_bad_prior_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        em.Mixture(em.Gaussian(prior=NormalInverseWishart(**arguments)), 2).bind(clusters(9, 3))


def test_another_familys_prior_is_refused():
    with pytest.raises(TypeError, match="NormalInverseWishart"):
        em.Gaussian(prior=em.priors.Dirichlet())


def test_an_unbound_model_does_not_guess_its_prior():
    with pytest.raises(ValueError, match="bind"):
        em.Mixture(em.Gaussian(prior=NormalInverseWishart()), 2).log_prior(some_params("full", 3))
