import warnings

import numpy as np
import pytest
from sklearn import exceptions, mixture
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import emjax as em
from emjax.sklearn import BayesianGaussianMixture, GaussianMixture

X = em.datasets.load("faithful")[:250]


@pytest.mark.parametrize("estimator", [GaussianMixture, BayesianGaussianMixture])
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator):
    with warnings.catch_warnings(action="ignore"):
        check_estimator(estimator())


@pytest.mark.parametrize(
    ("covariance", "precisions"), [("full", [np.eye(2)] * 2), ("diag", np.ones((2, 2)))]
)
def test_the_same_start_gives_the_same_attributes(covariance, precisions):
    options = {"covariance_type": covariance, "reg_covar": 0.01, "precisions_init": precisions}
    options |= {"weights_init": [0.5, 0.5], "means_init": X[:2]}
    ours, theirs = (cls(2, **options).fit(X) for cls in (GaussianMixture, mixture.GaussianMixture))
    for name in [name for name in vars(theirs) if name.endswith("_")]:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-9, err_msg=name)
    np.testing.assert_allclose(ours.bic(X), theirs.bic(X))


@pytest.mark.parametrize(
    ("covariance", "kind", "rtol"),
    [
        ("full", "dirichlet_distribution", 1e-4),
        ("spherical", "dirichlet_distribution", 5e-3),
        ("tied", "dirichlet_distribution", 5e-3),
    ],
)
@pytest.mark.slow
def test_the_variational_fit_is_scikit_learns(covariance, kind, rtol):
    options = {"n_components": 2, "covariance_type": covariance, "tol": 1e-9, "reg_covar": 0.01}
    options |= {"weight_concentration_prior_type": kind, "random_state": 0}
    ours = BayesianGaussianMixture(**options).fit(X)
    theirs = mixture.BayesianGaussianMixture(**options).fit(X)
    np.testing.assert_allclose(ours.score_samples(X), theirs.score_samples(X), rtol=rtol)
    np.testing.assert_allclose(np.sort(ours.weights_), np.sort(theirs.weights_), rtol=rtol)
    first = [cls(**options).set_params(max_iter=0) for cls in (type(ours), type(theirs))]
    with warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning):
        np.testing.assert_allclose(*(estimator.fit(X).score(X) for estimator in first), rtol=1e-9)


def test_warm_starts_go_on_and_warn_as_scikit_learn_does():
    options = {"n_components": 2, "random_state": 0, "tol": 0}
    stepwise, whole = (
        GaussianMixture(max_iter=1, warm_start=True, **options),
        GaussianMixture(max_iter=3, **options),
    )
    for estimator in (stepwise, stepwise, stepwise, whole):
        with pytest.warns(exceptions.ConvergenceWarning):
            estimator.fit(X)
    np.testing.assert_allclose(stepwise.means_, whole.means_)


def test_in_a_pipeline_and_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), GaussianMixture(random_state=0))
    search = GridSearchCV(pipeline, {"gaussianmixture__n_components": [1, 2]}, cv=KFold(3)).fit(X)
    assert search.best_params_ == {"gaussianmixture__n_components": 2}


@pytest.mark.parametrize("start", ["kmeans", "k-means++", "random_from_data"])
def test_a_random_state_gives_scikit_learns_clusters_in_the_datas_own_units(start):
    x = np.random.default_rng(1).normal(size=(250, 2))
    x[:, 0] += 10 * (np.arange(250) % 2)
    options = {"n_components": 2, "init_params": start, "random_state": 3, "reg_covar": 0.01}
    ours, theirs = (cls(**options).fit(x) for cls in (GaussianMixture, mixture.GaussianMixture))
    order = np.argsort(theirs.means_[:, 0])
    np.testing.assert_allclose(ours.means_, theirs.means_[order], atol=1e-6)
    np.testing.assert_array_equal(order[ours.predict(x)], theirs.predict(x))


def test_starts_that_scikit_learn_finds_singular_are_replaced():
    ours = GaussianMixture(2, init_params="k-means++", reg_covar=0, random_state=0).fit(X)
    np.testing.assert_allclose(ours.score(X), mixture.GaussianMixture(2).fit(X).score(X), atol=1e-3)
