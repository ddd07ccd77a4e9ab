import numpy as np
import pytest
from scipy import stats

import emjax as em
from emjax.analysis.resampling import SamplingUnits

GENERATOR = np.random.default_rng(0)
X = np.concatenate([GENERATOR.normal(0, 1, 100), GENERATOR.normal(5, 1, 100)])
ONE, TWO = (em.Mixture(em.Gaussian("spherical"), k) for k in (1, 2))
OPTIONS = {"restarts": 4, "method": em.EM()}


def densities(result, x):
    weights, mean, cov = (np.asarray(result.params[name]) for name in ("weights", "mean", "cov"))
    return weights * stats.norm.pdf(x[:, None], mean[:, 0], np.sqrt(cov))


def test_criteria_match_their_definitions():
    for criterion, price in {"aic": 2, "bic": np.log(200), "icl": np.log(200)}.items():
        selection = em.select([ONE, TWO], X, criterion=criterion, **OPTIONS)
        assert selection.best is selection.results[1]
        joint = densities(selection.best, X)
        expected = 5 * price - 2 * np.log(joint.sum(1)).sum()
        expected += 2 * stats.entropy(joint, axis=1).sum() * (criterion == "icl")
        np.testing.assert_allclose(selection.scores[1], expected, rtol=1e-5)


def test_held_out_likelihood():
    unseen = X + GENERATOR.normal(0, 0.3, 200)
    selection = em.select([ONE, TWO], X, criterion="held_out", validation=unseen, **OPTIONS)
    expected = np.log(densities(selection.results[1], unseen).sum(1)).sum()
    np.testing.assert_allclose(selection.scores[1], expected, rtol=1e-5)
    selection = em.select([ONE, TWO], X, criterion="held_out", **OPTIONS)
    assert selection.best is selection.results[1]
    # A fit is optimistic about its own rows by about a nat for each parameter.
    assert 0 < selection.best.log_likelihood - selection.scores[1] < 15


@pytest.mark.parametrize("weights", [np.ones(200), np.arange(200) % 7, np.linspace(1, 2, 200)])
def test_folds_share_out_every_observation(weights):
    rows = ONE.prepare(em.Data(X, weights=weights))
    folds = SamplingUnits(ONE, rows).folds(5, np.random.default_rng(0))
    np.testing.assert_allclose(sum(test.weights for _, test in folds), weights, rtol=1e-6)
    for training, test in folds:
        np.testing.assert_allclose(training.weights + test.weights, weights, rtol=1e-6)
        np.testing.assert_allclose(test.weights.sum(), weights.sum() / 5, rtol=0.25)


def test_a_candidate_that_fails_or_collapses_is_reported_and_never_wins():
    models = {"<b>many</b>": em.Mixture(em.Gaussian(), 500), "two": TWO, "one": ONE}
    selection = em.select(models, np.append(X[1:], 1000), **OPTIONS)
    assert selection.best is selection.results[2]
    assert selection.results[0] is None
    assert selection.results[1].bic < selection.best.bic
    assert "DataError" in str(selection)
    assert "collapsed: a component" in str(selection)
    assert "&lt;b&gt;many" in selection._repr_html_()
    with pytest.warns(em.ConvergenceWarning) as caught:
        em.select([TWO], np.append(X[1:], 1000), **OPTIONS)
    assert "No candidate has a valid fit" in str(caught[0].message)


def test_the_end_of_a_single_sequence_is_held_out():
    counts = np.array([3, 1, 4, 1, 5, 9, 2, 6, 5, 3])
    models = [em.HMM(em.Poisson(), 1)]
    start = {"initial": [1.0], "transition": [[1.0]], "rate": [1.0]}
    selection = em.select(models, counts, criterion="held_out", init=start, method=em.EM())
    expected = stats.poisson.logpmf(counts[8:], counts[:8].mean()).sum()
    np.testing.assert_allclose(selection.scores, expected, rtol=1e-4)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="criterion must be one of"):
        em.select([ONE], X, criterion="bayes")
    with pytest.raises(ValueError, match="restarts must be"):
        em.select([ONE, TWO], X, restarts=0)
    with pytest.raises(TypeError, match="list or dict"):
        em.select(ONE, X)
    with pytest.raises(ValueError, match="empty"):
        em.select([], X)


@pytest.mark.slow
def test_bic_picks_three_tied_components_for_old_faithful():
    layouts = ("full", "diag", "spherical", "tied")
    models = [em.Mixture(em.Gaussian(layout), k) for layout in layouts for k in range(1, 6)]
    best = em.select(models, em.datasets.load("faithful"), method=em.EM()).best
    assert (best.model.family.covariance, best.model.n_components) == ("tied", 3)
