"""Mixture weights and HMM transitions that depend on latent covariates."""

import itertools
import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import emjax as em

FOLDER = pathlib.Path(__file__).parents[1] / "data"
RANDOM = np.random.default_rng(0)
Y, W = RANDOM.poisson(4, size=9), RANDOM.normal(size=(9, 2))
RATE = np.array([6.0, 2.0, 4.0])
LINES = RANDOM.normal(size=(3, 3, 3)) * np.array([0, 1, 1])[:, None]
MIXTURE, HMM = em.Mixture(em.Poisson(), 3), em.HMM(em.Poisson(), 3)
GATED = {
    "weights_intercept": LINES[0, :, 0],
    "weights_coef": LINES[0, :, 1:],
    "rate": RATE[:, None],
}
DRIVEN = {
    "initial": np.array([0.2, 0.5, 0.3]),
    "transition_intercept": LINES[..., 0],
    "transition_coef": LINES[..., 1:],
    "rate": RATE[:, None],
}
ROWS = em.Data(Y, latent_covariates=W)
SEQUENCES = ROWS.replace(lengths=[3, 5, 1])
EMISSIONS = stats.poisson.logpmf(Y[:, None], RATE)


def log_transitions(w):
    return special.log_softmax(LINES[..., 0] + np.einsum("ijp,tp->tij", LINES[..., 1:], w), axis=2)


def enumerate_paths(steps):
    """All paths through a slice of the steps, and their log joint probabilities."""
    emissions, moves = EMISSIONS[steps], log_transitions(W[steps])
    t = np.arange(len(emissions))
    paths = np.array(list(itertools.product(range(3), repeat=len(t))))
    logs = np.log(DRIVEN["initial"])[paths[:, 0]] + emissions[t, paths].sum(axis=1)
    return paths, logs + moves[t[1:], paths[:, :-1], paths[:, 1:]].sum(axis=1)


def test_an_unbound_mixture_gives_the_closed_form():
    logs = log_transitions(W)[:, 0] + EMISSIONS
    each = special.logsumexp(logs, axis=1)
    np.testing.assert_allclose(MIXTURE.log_joints(GATED, ROWS), logs, atol=1e-5)
    np.testing.assert_allclose(MIXTURE.posterior(GATED, ROWS), special.softmax(logs, 1), atol=1e-5)
    weighted = ROWS.replace(weights=np.arange(9))
    np.testing.assert_allclose(MIXTURE.pointwise_log_likelihood(GATED, weighted), each, atol=1e-5)
    np.testing.assert_allclose(MIXTURE.log_likelihood(GATED, weighted), each @ np.arange(9), 1e-5)


def test_an_unbound_hmm_agrees_with_enumeration():
    enumerated = [enumerate_paths(steps) for steps in (slice(3), slice(3, 8), slice(8, 9))]
    each = [special.logsumexp(logs) for _, logs in enumerated]
    posterior = np.vstack(
        [np.tensordot(special.softmax(s), np.eye(3)[p], 1) for p, s in enumerated]
    )
    np.testing.assert_allclose(HMM.pointwise_log_likelihood(DRIVEN, SEQUENCES), each, rtol=1e-5)
    np.testing.assert_allclose(HMM.posterior(DRIVEN, SEQUENCES), posterior, atol=1e-5)
    best = np.concatenate([paths[logs.argmax()] for paths, logs in enumerated])
    np.testing.assert_array_equal(HMM.predict(DRIVEN, SEQUENCES), best)

    future = RANDOM.normal(size=(3, 4, 2))
    ahead = HMM.forecast(DRIVEN, SEQUENCES, 4, latent_covariates=future)
    for last, w, found in zip(posterior[[2, 7, 8]], future, ahead, strict=True):
        expected = itertools.accumulate(np.exp(log_transitions(w)), np.matmul, initial=last)
        np.testing.assert_allclose(found, list(expected)[1:], atol=1e-5)
    with pytest.raises(em.DataError, match="latent_covariates of the steps ahead"):
        HMM.forecast(DRIVEN, SEQUENCES, 4)


def test_a_transition_that_underflows_keeps_a_finite_likelihood():
    params = DRIVEN | {"transition_intercept": np.tile([0, -500.0, 0], (3, 1))}
    data = SEQUENCES.replace(labels=[0, 1] + [-1] * 7)
    assert -520 < HMM.pointwise_log_likelihood(params, data)[0] < -490


@pytest.mark.parametrize(
    ("model", "params", "data"), [(MIXTURE, GATED, ROWS), (HMM, DRIVEN, SEQUENCES)]
)
def test_relabelling_keeps_the_baseline_at_zero(model, params, data):
    bound = model.bind(data)
    permuted = jax.device_get(bound.permute(params, np.array([2, 0, 1])))
    intercept, coef = (permuted[name] for name in bound.own[-2:])
    assert not intercept[..., 0].any()
    assert not coef[..., 0, :].any()
    before, after = (model.pointwise_log_likelihood(p, data) for p in (params, permuted))
    np.testing.assert_allclose(after, before, rtol=1e-5)


def test_latent_covariates_are_matched_by_name():
    frame = pd.DataFrame(W, columns=["age", "dose"])
    bound = MIXTURE.bind(em.Data(Y, latent_covariates=frame))
    found = bound.posterior(GATED, em.Data(Y, latent_covariates=frame[["dose", "age"]]))
    np.testing.assert_allclose(found, MIXTURE.posterior(GATED, ROWS), atol=1e-5)
    with pytest.raises(em.DataError, match="latent_covariates lacks the column 'age'"):
        bound.posterior(GATED, em.Data(Y, latent_covariates=frame[["dose"]]))
    assert bound.bind(Y) == MIXTURE.bind(Y)


def test_sampling_follows_the_covariates_of_the_row_that_is_entered():
    w = np.array([1, -1, -1, 1, 1, -1, 1, -1.0])
    params = {
        "initial": [0, 1],
        "transition_intercept": np.zeros((2, 2)),
        "transition_coef": [[0, 50], [0, 50]],
        "rate": [0, 100],
    }
    values = em.HMM(em.Poisson(), 2).sample(params, 0, 8, latent_covariates=w)
    np.testing.assert_array_equal(values[:, 0] > 0, w > 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MIXTURE.predict(GATED, Y), "needs latent_covariates"),
        (lambda: MIXTURE.sample(GATED, 0, 9), "needs latent_covariates"),
        (lambda: MIXTURE.predict({"weights": [1, 0, 0], "rate": RATE}, ROWS), "takes none"),
        (lambda: MIXTURE.bind(ROWS).predict(GATED, em.Data(Y, latent_covariates=Y)), "fitted to 2"),
        (lambda: em.fit(MIXTURE, ROWS.replace(latent_covariates=W * np.nan)), "cannot be missing"),
        (lambda: em.fit(MIXTURE, ROWS, init={"weights_intercept": [1, 2, 3]}), "the baseline"),
        (lambda: em.fit(MIXTURE, ROWS, method=em.OnlineEM(3)), "statistics that add over rows"),
        (lambda: em.fit(em.HMM(em.Poisson(), 2, em.priors.Dirichlet(2.0)), ROWS), "that prior"),
        (lambda: em.fit(em.Mixture(HMM, 2), SEQUENCES), "mixture of HMMs takes no latent"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_cheating_matches_polca(x64):
    """The reference is poLCA 1.6.0.1."""
    frame = pd.read_csv(FOLDER / "cheating.csv")
    data = em.Data(frame.drop(columns="GPA"), latent_covariates=frame[["GPA"]])
    result = em.fit(em.Mixture(em.Categorical(), 2), data)
    np.testing.assert_allclose(result.log_likelihood, -429.63838435, atol=1e-3)
    np.testing.assert_allclose(result.params["weights_coef"], [[0], [0.8424844]], atol=0.01)
    assert result.n_parameters == 10


@pytest.mark.slow
def test_speed_matches_depmix(x64):
    """The reference is depmixS4 1.5.1, which moves by the covariates of the row that is left."""
    frame = pd.read_csv(FOLDER / "speed.csv")
    series = frame.groupby("series")
    left = series["Pacc"].shift(fill_value=0)
    data = em.Data(frame["rt"], lengths=series.size(), latent_covariates=left)
    result = em.fit(em.HMM(em.Gaussian(), 2), data)
    np.testing.assert_allclose(result.log_likelihood, -38.121897976, atol=1e-3)
    np.testing.assert_allclose(result.params["transition_coef"][:, 1, 0], [7.9887, 15.297], 0.01)
    assert result.n_parameters == 9
