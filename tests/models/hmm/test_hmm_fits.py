"""Fitting an HMM, against reference fits and hmmlearn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hmmlearn import hmm

import emjax as em
from tests.reference import assert_matches

CHAIN = {"initial": np.array([0.3, 0.7]), "transition": np.array([[0.8, 0.2], [0.4, 0.6]])}


class Laplace(em.Family):
    def init(self, key, data):
        return {"loc": jax.random.choice(key, data.values)}

    def log_prob(self, params, x):
        return -jnp.abs(x - params["loc"]).sum() - len(x) * jnp.log(2.0)


def test_geyser(x64):
    waiting = em.datasets.load("geyser")[:, 0]
    start = CHAIN | {"mean": [55, 80], "cov": [100, 100]}
    result = em.fit(em.HMM(em.Gaussian(), 2), waiting, init=start, tol=1e-9, method=em.EM())
    assert_matches(result, "geyser", atol=1e-6)
    assert result.n_parameters == 7
    assert result.n_observations == 299


def test_restarts_find_the_better_optimum_of_discoveries(x64):
    counts = em.datasets.load("discoveries")[:, -1]
    result = em.fit(em.HMM(em.Poisson(), 2), counts, restarts=256, tol=1e-9)
    assert_matches(result, "discoveries", atol=1e-4)


def test_iterates_equal_hmmlearns(x64):
    x, lengths = em.datasets.load("faithful"), [100, 1, 60, 111]
    start = CHAIN | {"mean": x[:2], "cov": np.stack([np.cov(x.T)] * 2)}
    peer = hmm.GaussianHMM(2, "full", covars_prior=0, n_iter=5, tol=-np.inf, init_params="")
    peer.startprob_, peer.transmat_, peer.means_, peer.covars_ = start.values()
    peer.fit(x, lengths)
    model, data = em.HMM(em.Gaussian(), 2), em.Data(x, lengths=lengths)
    result = em.fit(model, data, init=start, method=em.EM(), tol=0, max_iter=5)
    np.testing.assert_allclose(result.history[:5], list(peer.monitor_.history), rtol=1e-10)
    expected = peer.startprob_, peer.transmat_, peer.means_, peer.covars_
    for name, value in zip(start, expected, strict=True):
        np.testing.assert_allclose(result.params[name], value, rtol=1e-7, atol=1e-12)


def test_a_step_on_dna_with_a_prior_equals_hmmlearns():
    codes = np.random.default_rng(0).integers(4, size=(50, 1))
    start = CHAIN | {"probs": np.array([[0.4, 0.1, 0.1, 0.4], [0.1, 0.3, 0.4, 0.2]])}
    peer = hmm.CategoricalHMM(2, startprob_prior=3, transmat_prior=3, n_iter=1, init_params="")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = start.values()
    peer.fit(codes)
    dna = "".join("ACGT"[code] for code in codes[:, 0])
    model = em.HMM(em.Categorical(), 2, prior=em.priors.Dirichlet(3)).bind(dna)
    new = em.step(model, start, dna)
    np.testing.assert_allclose(new["initial"], peer.startprob_, rtol=1e-4)
    np.testing.assert_allclose(new["transition"], peer.transmat_, rtol=1e-4)
    np.testing.assert_allclose(new["probs"][:, 0], peer.emissionprob_, rtol=1e-4)
    assert set(model.sample(new, 0, 50).ravel()) == set("ACGT")


def test_a_left_to_right_model_keeps_its_zeros_and_finds_its_stages():
    means, rng = np.array([4.0, -4, 0, 8]), np.random.default_rng(0)
    stages = [np.repeat(means, rng.integers(3, 9, 4)) for _ in range(8)]
    x = [rng.normal(levels) for levels in stages]
    allowed = np.eye(4) + np.eye(4, k=1)
    fixed = {"initial": [1, 0, 0, 0], "transition": np.where(allowed, np.nan, 0)}
    model = em.HMM(em.Gaussian("diag"), 4, prior=em.priors.Dirichlet(2))
    result = em.fit(model, x, fixed=fixed, restarts=2, method=em.EM())
    assert ((result.params["transition"] > 0) == allowed).all()
    np.testing.assert_allclose(result.params["mean"][:, 0], means, atol=0.5)
    assert result.n_parameters == 3 + 8


def test_a_users_family_gets_its_responsibilities_in_the_order_of_its_rows():
    model, x = em.HMM(Laplace(), 2), np.random.default_rng(0).normal(size=300)
    params = CHAIN | {"loc": np.array([[-1.0], [1.0]])}
    stats, _ = jax.jit(model.shortcut().e_step)(params, model.prepare(x))
    np.testing.assert_allclose(stats.family.T, model.posterior(params, x), atol=1e-5)


def test_samples_follow_the_chain_and_missing_steps_are_filled_from_both_sides():
    model, params = em.HMM(em.Gaussian("diag"), 2), CHAIN | {"mean": [0, 100], "cov": [1, 1]}
    states = np.reshape(model.sample(params, 0, 8000, lengths=[2] * 4000), (-1, 2)) > 50
    pairs = np.bincount(np.dot(states, [2, 1])).reshape(2, 2) / 4000
    np.testing.assert_allclose(pairs, CHAIN["initial"][:, None] * CHAIN["transition"], atol=0.025)
    middle = CHAIN["transition"][0] * CHAIN["transition"][:, 1]
    filled = model.impute(params, [0, np.nan, 100])
    np.testing.assert_allclose(filled[:, 0], [0, 100 * middle[1] / middle.sum(), 100], rtol=1e-5)


def test_a_state_that_nothing_leads_to_is_a_flaw():
    model = em.HMM(em.Poisson(), 2)
    flaws = jax.jit(lambda params, data: list(model.flaws(params, data, {}).values()))
    data, params = model.prepare(np.arange(20)), CHAIN | {"rate": np.array([[1.0], [9]])}
    assert not any(flaws(params, data))
    assert any(flaws(params | {"initial": np.eye(2)[0], "transition": np.eye(2)}, data))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.eye(2, 1000), r"\(2, 1000\).*\(1000, 2\)"),
        ([1.0, 2.0], "2 steps, fewer than n_states=3"),
    ],
)
def test_too_little_data(data, message):
    with pytest.raises(em.DataError, match=message):
        em.fit(em.HMM(em.Gaussian(), 3), data)
