"""Inference in an HMM, against the enumeration of all paths."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import emjax as em
from tests.enumeration import enumerate_paths

MODEL = em.HMM(em.Gaussian("diag"), 3)
PARAMS = {
    "initial": np.array([0.6, 0.4, 0.0]),
    "transition": np.array([[0.7, 0.3, 0.0], [0.1, 0.5, 0.4], [0.3, 0.1, 0.6]]),
    "mean": np.array([[-1.0], [0.5], [2.0]]),
    "cov": np.array([[1.0], [0.5], [2.0]]),
}
RAGGED = np.split(np.random.default_rng(0).normal(0.5, 1.5, 17), [3, 4, 11, 12])
e_step = jax.jit(lambda model, params, data, **options: model.e_step(params, data, **options))


def log_densities(x, params=PARAMS):
    return norm.logpdf(x[:, None], params["mean"].T, np.sqrt(params["cov"].T))


def close(found, expected):
    tolerance = 1e-10 if jax.config.jax_enable_x64 else 2e-5
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_inference_equals_enumeration(precision):
    exact = [enumerate_paths(PARAMS, log_densities(x)) for x in RAGGED]
    close(MODEL.log_likelihood(PARAMS, RAGGED), sum(e.log_likelihood for e in exact))
    found = MODEL.posterior(PARAMS, RAGGED), MODEL.predict(PARAMS, RAGGED)
    for posterior, path, expected in zip(*found, exact, strict=True):
        close(posterior, expected.posterior)
        np.testing.assert_array_equal(path, expected.best_path)


def test_filter_and_forecast_equal_enumeration():
    ahead = MODEL.forecast(PARAMS, RAGGED, 2)
    for x, filtered, future in zip(RAGGED, MODEL.filter(PARAMS, RAGGED), ahead, strict=True):
        logs = np.vstack([log_densities(x), np.zeros((2, 3))])
        close(filtered, [enumerate_paths(PARAMS, logs[: t + 1])[1][-1] for t in range(len(x))])
        close(future, enumerate_paths(PARAMS, logs).posterior[-2:])


@pytest.mark.parametrize("model", [MODEL, MODEL.shortcut()], ids=["logs", "scaled"])
def test_statistics_honour_weights_and_labels(model, precision):
    weights, labels = [2.0, 1.0, 0.5, 0.0, 3.0], [np.full(len(x), -1) for x in RAGGED]
    logs = [log_densities(x) for x in RAGGED]
    labels[2][3], logs[2][3, :2] = 2, -np.inf
    labels[3][0] = 2  # Impossible, but the sequence has no weight.
    data = model.prepare(em.Data(RAGGED, weights=weights, labels=labels))
    stats, log_likelihood = e_step(model, PARAMS, data)
    exact = [(w, enumerate_paths(PARAMS, one)) for w, one in zip(weights, logs, strict=True)]
    close(log_likelihood, sum(w * e.log_likelihood for w, e in exact))
    close(stats.initial, sum(w * e.posterior[0] for w, e in exact))
    close(stats.transition, sum(w * e.transitions for w, e in exact))
    close(stats.family.count, sum(w * e.posterior.sum(axis=0) for w, e in exact))
    assert stats.initial[2] == stats.transition[0, 2] == 0


@pytest.mark.parametrize("temperature", [0.0, 2.5])
def test_temperature_is_a_power_of_each_path(temperature):
    data = MODEL.prepare(RAGGED)
    stats, objective = e_step(MODEL.shortcut(), PARAMS, data, temperature=temperature)
    exact = [enumerate_paths(PARAMS, log_densities(x), temperature or 1e-7) for x in RAGGED]
    close(objective, sum(e.log_likelihood for e in exact))
    close(stats.transition, sum(e.transitions for e in exact))


def test_an_impossible_sequence_has_no_nan():
    data = em.Data(RAGGED, labels=[np.full(len(x), 2 if len(x) == 3 else -1) for x in RAGGED])
    assert MODEL.log_likelihood(PARAMS, data) == -np.inf
    first, second, *_ = MODEL.posterior(PARAMS, data)
    assert not first.any()
    close(second, enumerate_paths(PARAMS, log_densities(RAGGED[1])).posterior)


def test_no_path_is_minus_one():
    assert MODEL.predict(PARAMS, em.Data(RAGGED[0], labels=[0, 2, -1])).tolist() == [-1] * 3


def test_the_fast_path_gives_nan_where_underflow_matters(precision):
    # The first state is all but ruled out, and then turns out to be the only explanation.
    far = PARAMS | {"transition": np.triu(np.ones((3, 3))) / [[3], [2], [1]]}
    far["mean"] = np.array([[0.0], [60.0], [120.0]])
    x = np.array([0, 60, 0, 0, 0, 0, 60.0])
    close(MODEL.log_likelihood(far, x), enumerate_paths(far, log_densities(x, far))[0])
    assert np.isnan(e_step(MODEL.shortcut(), far, MODEL.prepare(x))[1])
    x = np.array([0, 0, 60, 60, 60, 120, 120.0])
    found = e_step(MODEL.shortcut(), far, MODEL.prepare(x))[1]
    close(found, enumerate_paths(far, log_densities(x, far))[0])


def test_gradients_at_exact_zeros_are_the_expected_counts():
    data = MODEL.prepare(em.Data(np.concatenate(RAGGED * 32), lengths=[520, 24]))
    gradient, stats = jax.jit(jax.grad(lambda p: MODEL.e_step(p, data)[::-1], has_aux=True))(PARAMS)
    assert all(np.isfinite(leaf).all() for leaf in gradient.values())
    close(gradient["transition"] * PARAMS["transition"], stats.transition)
    close(gradient["initial"] * PARAMS["initial"], stats.initial)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_million_steps_in_float32(scaled):
    from hmmlearn.hmm import GaussianHMM

    peer = GaussianHMM(2, implementation="scaling")
    params = {"initial": [0.5, 0.5], "transition": [[0.9, 0.1], [0.2, 0.8]], "mean": [[0], [2.0]]}
    params = {name: np.array(v) for name, v in params.items()} | {"cov": np.ones((2, 1))}
    peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = params.values()
    x = np.random.default_rng(0).normal(1, 1.5, (1_000_000, 1)).astype(np.float32)
    model = em.HMM(em.Gaussian("diag"), 2).replace(scaled=scaled)
    stats, log_likelihood = e_step(model, params, model.prepare(x))
    expected, posterior = peer.score_samples(x)
    np.testing.assert_allclose(log_likelihood, expected, rtol=1e-6)
    np.testing.assert_allclose(stats.family.count, posterior.sum(axis=0), rtol=1e-5)
    np.testing.assert_allclose(stats.transition.sum(axis=1), posterior[:-1].sum(axis=0), rtol=1e-5)
