"""A mixture in each state of an HMM, and mixtures of mixtures and of HMMs."""

import pickle

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import poisson

import emjax as em
from emjax.core import protocols
from tests.enumeration import enumerate_paths

RATES = np.array([[[1.0], [5.0]], [[9.0], [20.0]]])
INNER = np.array([[0.3, 0.7], [0.6, 0.4]])
CHAIN = {"initial": np.array([0.2, 0.8]), "transition": np.array([[0.9, 0.1], [0.3, 0.7]])}
CLUSTERS = em.Mixture(em.HMM(em.Poisson(), 2), 2)
CLUSTER_PARAMS = {
    "weights": np.array([0.4, 0.6]),
    "initial": INNER,
    "transition": np.array([[[0.9, 0.1], [0.1, 0.9]], [[0.1, 0.9], [0.8, 0.2]]]),
    "rate": np.array([[[1.0], [9.0]], [[2.0], [10.0]]]),
}
COUNTS = np.array([2, 7, np.nan, 18, 9.0])


def log_densities(x, rates):
    return np.nan_to_num(poisson.logpmf(x.reshape(-1, *[1] * (rates.ndim - 1)), rates[..., 0]))


def test_a_mixture_in_each_state_equals_enumeration(x64):
    model, params = (
        em.HMM(em.Mixture(em.Poisson(), 2), 2),
        CHAIN | {"weights": INNER, "rate": RATES},
    )
    joint = np.log(INNER) + log_densities(COUNTS, RATES)
    exact = enumerate_paths(CHAIN, logsumexp(joint, axis=2))
    shares = exact.posterior[..., None] * softmax(joint, axis=2)
    np.testing.assert_allclose(model.log_likelihood(params, COUNTS), exact.log_likelihood)
    np.testing.assert_allclose(model.impute(params, COUNTS)[2], (shares[2] * RATES[..., 0]).sum())
    new, seen = em.step(model, params, COUNTS), ~np.isnan(COUNTS)
    np.testing.assert_allclose(new["weights"], shares.sum(0) / shares.sum((0, 2))[:, None])
    rates = np.tensordot(COUNTS[seen], shares[seen], 1) / shares[seen].sum(axis=0)
    np.testing.assert_allclose(new["rate"][..., 0], rates)
    assert model.n_parameters(params) == 9


def test_a_name_that_is_taken_gets_a_prefix():
    nested = em.Mixture(em.Mixture(em.Poisson(), 2), 2)
    params = {"weights": CHAIN["initial"], "component.weights": INNER, "rate": RATES}
    flat = {"weights": (CHAIN["initial"][:, None] * INNER).ravel(), "rate": RATES.ravel()}
    expected = em.Mixture(em.Poisson(), 4).log_likelihood(flat, COUNTS)
    np.testing.assert_allclose(nested.log_likelihood(params, COUNTS), expected, rtol=1e-6)
    assert nested.constraints.keys() == params.keys()


@pytest.mark.slow
def test_a_mixture_of_hmms_equals_enumeration(x64):
    sequences, weights = [COUNTS, COUNTS[:1], COUNTS[:3], COUNTS[3:]], np.array([1, 2, 1, 3])
    hmms = [{name: value[j] for name, value in CLUSTER_PARAMS.items()} for j in range(2)]
    exact = [[enumerate_paths(p, log_densities(x, p["rate"])) for p in hmms] for x in sequences]
    joint = np.log(CLUSTER_PARAMS["weights"]) + [[e.log_likelihood for e in row] for row in exact]
    joint[3, 1] = -np.inf
    data, posterior = em.Data(sequences, weights=weights, labels=[-1, -1, -1, 0]), softmax(joint, 1)
    found = CLUSTERS.log_likelihood(CLUSTER_PARAMS, data)
    np.testing.assert_allclose(found, weights @ logsumexp(joint, axis=1))
    np.testing.assert_allclose(CLUSTERS.posterior(CLUSTER_PARAMS, data), posterior)
    moves = np.einsum("b,bk,bkij->kij", weights, posterior, [[e[2] for e in row] for row in exact])
    new = em.step(CLUSTERS, CLUSTER_PARAMS, data)
    np.testing.assert_allclose(new["transition"], moves / moves.sum(axis=2, keepdims=True))
    np.testing.assert_allclose(new["weights"], weights @ posterior / weights.sum())
    means = [e.posterior[2] @ p["rate"] for e, p in zip(exact[0], hmms, strict=True)]
    np.testing.assert_allclose(CLUSTERS.impute(CLUSTER_PARAMS, data)[0][2], posterior[0] @ means)


@pytest.mark.slow
def test_sequences_are_clustered_by_their_dynamics():
    x = np.reshape(CLUSTERS.sample(CLUSTER_PARAMS, 0, 1200, lengths=[30] * 40), (40, 30, 1))
    result = em.fit(CLUSTERS, x, restarts=2, method=em.EM())
    np.testing.assert_allclose(result.params["transition"], CLUSTER_PARAMS["transition"], atol=0.1)
    assert result.n_parameters == 11


def test_a_mixture_of_hmms_is_a_mixture():
    assert isinstance(CLUSTERS, em.Mixture)
    assert type(CLUSTERS).__name__ == "SequenceMixture"
    assert type(em.Mixture(em.Poisson(), 2)) is em.Mixture
    assert repr(CLUSTERS) == f"SequenceMixture(family={CLUSTERS.family!r}, n_components=2)"
    assert em.Mixture(family=CLUSTERS.family, n_components=2) == CLUSTERS
    assert pickle.loads(pickle.dumps(CLUSTERS)) == CLUSTERS
    assert jax.tree.map(lambda leaf: leaf, CLUSTERS) == CLUSTERS


def test_a_mixture_of_hmms_is_initialised_once(monkeypatch):
    calls, initialise = [], em.Mixture.__init__

    def counted(self, *args):
        calls.append(type(self))
        initialise(self, *args)

    class UsersMixture(em.Mixture):
        pass

    monkeypatch.setattr(em.Mixture, "__init__", counted)
    assert em.Mixture(CLUSTERS.family, 2) == UsersMixture(CLUSTERS.family, 2) == CLUSTERS
    assert calls == [type(CLUSTERS)] * 2


@pytest.mark.parametrize(
    "protocol", [protocols.HasLogJoints, protocols.Enumerable, protocols.Splittable]
)
def test_a_mixture_of_hmms_offers_nothing_that_needs_independent_rows(protocol):
    assert isinstance(em.Mixture(em.Poisson(), 2), protocol)
    assert not isinstance(CLUSTERS, protocol)


@pytest.mark.parametrize("option", [{"search": em.SplitMerge()}, {"method": em.SparseEM()}])
def test_what_needs_independent_rows_refuses_a_mixture_of_hmms(option):
    with pytest.raises((TypeError, ValueError), match=r"SplitMerge|SparseEM"):
        em.fit(CLUSTERS, [COUNTS, COUNTS[:3]], **option)


def test_what_cannot_nest():
    for outer in (em.Mixture, em.HMM):
        with pytest.raises(TypeError, match="family must be"):
            outer(CLUSTERS, 2)
    with pytest.raises(em.DataError, match="1 sequence, fewer than n_components=2"):
        em.fit(CLUSTERS, COUNTS)
    with pytest.raises(em.DataError, match="one for each whole sequence"):
        em.fit(CLUSTERS, em.Data([COUNTS, COUNTS], labels=np.zeros(10)))
    with pytest.raises(TypeError, match=r"only em\.Mixture"):
        em.fit(em.HMM(CLUSTERS.family, 2), COUNTS)
