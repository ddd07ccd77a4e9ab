"""Default fits in which a variance's best value is zero."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import emjax as em

LEVEL = {"transition": 1, "observation": 1}
DIFFUSE = {"initial_mean": 0, "initial_cov": 1e4}
NOISE = np.random.default_rng(1).normal(size=100)


def fit_on_boundary(name, model, data, **options):
    with pytest.warns(em.ConvergenceWarning, match=name):
        result = em.fit(model, data, **options)
    assert (result.restarts.status == em.Status.CONVERGED).all()
    assert result.restarts.n_evaluations.max() < 500
    return result


def tumours():
    return pd.read_csv(Path(__file__).parents[1] / "data" / "wdbc.csv").filter(like="_").to_numpy()


def track():
    """Noisy positions in the plane, with a velocity that is a random walk."""
    rng = np.random.default_rng(0)
    velocity = 1 + rng.normal(0, 0.2, (200, 2)).cumsum(axis=0)
    return velocity.cumsum(axis=0) + rng.normal(0, 3, (200, 2))


@pytest.mark.slow
def test_a_track_with_nothing_fixed_has_no_maximum_and_yet_never_falls():
    # Eigenvalues of the covariances come near rounding, where any bias in the M-step adds up.
    with pytest.warns(em.ConvergenceWarning, match="first step is fitted almost without error"):
        result = em.fit(em.StateSpace(4), track())
    assert em.Status.DECREASED not in result.restarts.status


@pytest.mark.slow
def test_a_track_with_singular_state_noise_converges():
    fixed = {
        "transition": np.kron(np.eye(2), [[1, 1], [0, 1]]),
        "observation": np.kron(np.eye(2), [[1, 0]]),
    }
    model, name = em.StateSpace(4), "transition_cov is on a boundary"
    result = fit_on_boundary(name, model, track(), fixed=fixed, restarts=1)
    # The maximum that BFGS finds on statsmodels' filter.
    assert result.log_likelihood == pytest.approx(-1073.138, abs=0.01)


def test_a_level_that_never_moves_is_the_mean(precision):
    y = 5 + NOISE
    result = fit_on_boundary("transition_cov is on a boundary", em.StateSpace(1), y, fixed=LEVEL)
    expected = stats.norm.logpdf(y, y.mean(), y.std()).sum()
    np.testing.assert_allclose(result.restarts.log_likelihood, expected, rtol=0, atol=0.002)


def test_a_level_without_observation_noise_is_a_random_walk(precision):
    # Observation noise would correlate successive steps negatively, and these are the opposite.
    y = signal.lfilter([1, 0.4], [1, -1], NOISE)
    name = "observation_cov is on a boundary"
    result = fit_on_boundary(name, em.StateSpace(1), y, fixed=LEVEL | DIFFUSE)
    steps = np.diff(y)
    expected = stats.norm.logpdf(steps, scale=np.sqrt(np.mean(steps**2))).sum()
    expected += stats.norm.logpdf(y[0], scale=100)
    np.testing.assert_allclose(result.restarts.log_likelihood, expected, rtol=0, atol=0.002)


@pytest.mark.slow
def test_noise_that_reaches_the_observations_a_step_late_is_no_collapse(x64):
    # Only the velocity has noise, so the state before an observation determines it exactly.
    y = signal.lfilter([1, 0.4], [1, -2, 1], NOISE)
    trend = {"transition": [[1, 1], [0, 1]], "observation": [[1, 0]]}
    fixed = trend | {"initial_mean": np.zeros(2), "initial_cov": 1e4 * np.eye(2)}
    model = em.StateSpace(2)
    params = {"transition_cov": np.diag([1e-40, 1.0]), "observation_cov": 1e-40 * np.eye(1)}
    with pytest.warns(em.ConvergenceWarning, match="observation_cov is on a boundary"):
        result = em.fit(model, y, init=params, fixed=fixed, method=em.EM(), max_iter=2)
    assert result.status != em.Status.DEGENERATE


def test_the_initial_cov_of_one_sequence_goes_to_zero_without_a_warning():
    result = em.fit(em.StateSpace(1), em.datasets.load("nile")[:, -1], fixed=LEVEL)
    assert result.converged
    assert result.params["initial_cov"] < 1e-2 * result.params["observation_cov"]


@pytest.mark.slow
def test_incomplete_sequences_that_start_alike_have_no_initial_spread():
    rng = np.random.default_rng(0)
    sequences = [rng.normal(size=(t, 1)).cumsum(0) + rng.normal(size=(t, 1)) for t in (60, 40, 50)]
    for y in sequences:
        y[:2], y[10:15] = 0, np.nan
    fixed = LEVEL | {"observation_cov": 1}
    fit_on_boundary("initial_cov is on a boundary", em.StateSpace(1), sequences, fixed=fixed)


@pytest.mark.slow
def test_a_boundary_that_the_fast_path_cannot_reach_is_found():
    y = np.random.default_rng(1).normal(size=600)
    result = fit_on_boundary("transition_cov", em.StateSpace(1), y, fixed=LEVEL, restarts=2)
    expected = stats.norm.logpdf(y, y.mean(), y.std()).sum()
    np.testing.assert_allclose(result.restarts.log_likelihood, expected, rtol=0, atol=0.005)


def test_a_heywood_case_among_many_columns_reaches_its_closed_form(x64):
    # With no noise in the first column, each of the others is a regression on it.
    rng = np.random.default_rng(0)
    first, errors = rng.normal(size=(60, 1)), rng.normal(size=(60, 119))
    slopes = rng.uniform(0.5, 1, 119)
    errors -= np.outer(errors @ slopes, slopes) / (slopes @ slopes)
    x = np.hstack([first, first * slopes + errors])
    result = fit_on_boundary("Heywood", em.FactorAnalysis(1), x, restarts=2)
    centred = x - x.mean(axis=0)
    residuals = centred - centred[:, :1] @ np.linalg.lstsq(centred[:, :1], centred)[0]
    residuals[:, 0] = centred[:, 0]
    expected = stats.norm.logpdf(residuals, scale=residuals.std(axis=0)).sum()
    assert result.log_likelihood == pytest.approx(expected, abs=0.002)


@pytest.mark.slow
def test_the_best_of_several_heywood_maxima_is_found(x64):
    result = fit_on_boundary("Heywood", em.FactorAnalysis(5), tumours())
    # R's factanal, with uniquenesses kept above 1e-6, gets this far from 2 of 30 starts.
    assert 13213.025 < result.log_likelihood < 13213.1


@pytest.mark.slow
def test_select_ranks_a_heywood_case_like_any_other_fit():
    with pytest.warns(em.ConvergenceWarning, match="Heywood"):
        selection = em.select([em.FactorAnalysis(3), em.FactorAnalysis(5)], tumours())
    assert selection.best.model.n_factors == 5
    assert selection.best.converged
