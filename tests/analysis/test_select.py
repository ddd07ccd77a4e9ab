import signal
import threading

import jax
import numpy as np
import pytest
from scipy import stats

import emjax as em
from emjax.analysis import sweep
from emjax.analysis.resampling import SamplingUnits
from emjax.core.runtime.compilation import Program
from emjax.engine.progress import Progress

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


def test_sizes_share_their_programs_and_get_the_results_of_fit(monkeypatch, capsys):
    alone = em.fit(ONE, X, **OPTIONS)
    em.select([ONE, TWO], X, **OPTIONS)
    monkeypatch.setattr(Program, "__init__", lambda *_: pytest.fail("A size was compiled anew."))
    selection = em.select([TWO, ONE, ONE], X, progress=True, **OPTIONS)
    found = selection.results[1]
    assert found.model == alone.model
    assert jax.tree.structure(found) == jax.tree.structure(alone)
    np.testing.assert_allclose(found.bic, alone.bic, rtol=1e-6)
    for name, value in alone.restarts.params.items():
        np.testing.assert_allclose(found.restarts.params[name], value, rtol=1e-5, strict=True)
        assert found.params[name].shape == value.shape[1:]
    shown = capsys.readouterr().err
    assert "3/3" in shown
    assert "restarts" not in shown


def totals(data, **options):
    """The number of components with which each of the sizes 1 to 9 is fitted, if it shares."""
    models = [em.Mixture(em.Gaussian("spherical"), k) for k in range(1, 10)]
    return [model and model.n_components for model in sweep.plan(models, data, options).extended]


def test_the_more_work_a_fit_is_the_fewer_idle_components_it_gets():
    assert totals(X) == totals(X, search=em.Race(), init="kmeans", fixed=None) == [9] * 9
    assert totals(X, restarts=4000) == [None, 5, 5, 5, 5, 7, 7, 9, 9]
    assert totals(X, restarts=10**6) == [None] * 9


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"cov": 1.0}},
        {"init": "spectral"},
        {"search": em.SplitMerge()},
        {"callback": print},
    ],
)
def test_options_that_would_meet_an_idle_component_get_separate_fits(options):
    assert totals(X, **options) == [None] * 9


def test_labels_are_checked_against_the_size_of_each_candidate():
    data = em.Data(X, labels=np.where(np.arange(200) == 150, 1, -1))
    with pytest.raises(em.DataError, match="label"):
        ONE._with_idle(2).bind(data)


def test_a_callback_ends_only_its_own_fit():
    selection = em.select([ONE, ONE], X, callback=lambda result: True, **OPTIONS)
    assert [int(result.n_iter) for result in selection.results] == [1, 1]


@pytest.fixture
def heeding_ctrl_c():
    """A process that was started as a background job ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("heeding_ctrl_c")
@pytest.mark.parametrize("groups", [[], [[0, 2], [1]]], ids=["in turn", "side by side"])
def test_ctrl_c_keeps_the_candidates_so_far(monkeypatch, groups):
    plan, report, shown = sweep.plan, Progress.__call__, Progress.update
    at_second, pressed = threading.Event(), []

    def note_count(self, done, *arguments):
        if done == 1:
            at_second.set()
        shown(self, done, *arguments)

    def press(self, state):
        # Only the fit of two components gets this high. It would never end by itself.
        if state.objective.max() > -440 and not pressed:
            pressed.append(at_second.wait(60))
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if state.objective.max() < -440 and state.n_iter.max() > 100:
            state.set_status(state.numbers, em.Status.CONVERGED)
        report(self, state)

    monkeypatch.setattr(sweep, "plan", lambda *arguments: plan(*arguments)._replace(groups=groups))
    monkeypatch.setattr(Progress, "__call__", press)
    monkeypatch.setattr(Progress, "update", note_count)
    with pytest.warns(em.ConvergenceWarning) as caught:
        selection = em.select([ONE, TWO, ONE], X, tol=0, max_iter=10**6, **OPTIONS)
    assert "only the first 2 candidates" in str(caught[0].message)
    assert selection.best is selection.results[1]
    assert selection.best.status == em.Status.INTERRUPTED
    assert selection.best.model.n_components == 2


@pytest.mark.slow
def test_hmms_are_scored_without_their_idle_states():
    counts = GENERATOR.poisson(2 + 6 * (np.arange(60) // 10 % 2))
    models = [em.HMM(em.Poisson(), k) for k in (2, 3)]
    selection = em.select(models, counts, criterion="icl", restarts=4)
    result = selection.results[0]
    assert result.params["transition"].shape == (2, 2)
    assert result.n_parameters == 5
    expected = result.bic + 2 * em.entropy(result.model, result.params, counts)
    np.testing.assert_allclose(selection.scores[0], expected, rtol=1e-4)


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
