"""Each schedule's iterates, against the published recursion written out in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import emjax as em
from emjax.core.problem import make_problem
from emjax.methods.common.subsets import Subsets
from tests.user_models import LINKAGE_COUNTS, Linkage, TwoPoissons

COUNTS = np.random.default_rng(0).poisson(np.repeat([1.0, 5.0, 9.0], [40, 30, 33]))
MODEL = em.Mixture(em.Poisson(), 3)
START = np.array([[0.3, 0.3, 0.4], [2.0, 4.0, 10.0]])
ALL = np.arange(len(COUNTS))


def fit(method, iterations):
    start = {"weights": START[0], "rate": START[1]}
    return em.fit(MODEL, COUNTS, init=start, method=method, tol=0, max_iter=iterations)


def log_joint(params, rows=ALL):
    return np.log(params[0]) + stats.poisson.logpmf(COUNTS[rows, None], params[1])


def posterior(params, rows=ALL):
    return special.softmax(log_joint(params, rows), axis=1)


def sums(shares, rows=ALL):
    return np.array([shares.sum(axis=0), COUNTS[rows] @ shares])


def maximise(sums):
    return np.array([sums[0] / sums[0].sum(), sums[1] / sums[0]])


def assert_at(result, params):
    found = [result.params["weights"], result.params["rate"][:, 0]]
    np.testing.assert_allclose(found, params, rtol=1e-10)
    expected = special.logsumexp(log_joint(params), axis=1).sum()
    np.testing.assert_allclose(result.log_likelihood, expected, rtol=1e-10)


def members(count, n=103):
    """The rows of each of ``count`` staggered subsets."""
    subsets = Subsets(make_problem(MODEL, np.arange(n))[1], count)
    parts = [subsets.apply(lambda part, _: part.data, jnp.int32(j)) for j in range(count)]
    return [np.asarray(part.values, int)[np.asarray(part.weights) > 0, 0] for part in parts]


def test_hard_em(x64):
    params = START
    for _ in range(3):
        params = maximise(sums(np.eye(3)[log_joint(params).argmax(axis=1)]))
    result = fit(em.HardEM(), 3)
    assert_at(result, params)
    np.testing.assert_allclose(result.objective, log_joint(params).max(axis=1).sum())


def test_annealing(x64):
    params = START
    for temperature in (4, 2):
        hot = maximise(sums(special.softmax(log_joint(params) / temperature, axis=1)))
        params = 0.95 * hot + 0.05 * START
    assert_at(fit(em.Annealed(4, steps=2), 3), maximise(sums(posterior(params))))


def test_sparse_em(x64):
    shares = posterior(START)
    plausible = shares >= 0.1
    params = maximise(sums(shares))
    for _ in range(2):
        new = posterior(params) * plausible
        new *= (shares * plausible).sum(axis=1, keepdims=True) / new.sum(axis=1, keepdims=True)
        params = maximise(sums(np.where(plausible, new, shares)))
    assert_at(fit(em.SparseEM(0.1, sparse_steps=2), 1), params)


def test_incremental_em(x64):
    shares = posterior(START)
    for rows in members(4) * 2:
        params = maximise(sums(shares))
        shares[rows] = posterior(params, rows)
    result = fit(em.IncrementalEM(4), 2)
    assert_at(result, params)
    free_energy = (shares * log_joint(params) + special.entr(shares)).sum()
    np.testing.assert_allclose(result.objective, free_energy, rtol=1e-10)


def test_online_em(x64):
    params, running, iterates, weights = START, sums(posterior(START)), [], []
    for t, rows in enumerate(members(4) * 2):
        rate, share = (t + 2) ** -0.7, len(rows) / len(COUNTS)
        running = (1 - rate) * running + rate * sums(posterior(params, rows), rows) / share
        params = maximise(running)
        iterates.append(params)
        weights.append((t + 1) * share)
    average = np.average(iterates[4:], axis=0, weights=weights[4:])
    assert_at(fit(em.OnlineEM(26, decay=0.7), 2), average)


def test_ordered_subsets(x64):
    params = START
    for rows in [ALL[j::4] for j in range(4)] * 2:
        params = maximise(sums(posterior(params, rows), rows))
    assert_at(fit(em.OrderedSubsets(4), 2), params)


def test_subsets_hold_each_row_once_and_break_a_period():
    parts = members(4)
    np.testing.assert_array_equal(np.sort(np.concatenate(parts)), ALL)
    assert [len(part) for part in parts] == [26, 26, 26, 25]
    assert all(0.2 < (part % 2).mean() < 0.8 for part in parts)


def test_subsets_of_a_model_without_weights_hold_each_row_once():
    subsets = Subsets(
        make_problem(TwoPoissons(), np.stack([2.0 ** np.arange(11)] * 2, axis=1))[1], 3
    )
    parts = [subsets.apply(lambda p, share: (p.data[:, 0].sum(), share), j) for j in range(3)]
    np.testing.assert_allclose(np.sum(parts, axis=0), [2**11 - 1, 1], rtol=1e-6)


@pytest.mark.parametrize("method", [em.IncrementalEM(2), em.OnlineEM(2), em.OrderedSubsets(2)])
def test_says_that_statistics_must_add(method):
    with pytest.raises(ValueError, match="add over rows"):
        em.fit(Linkage(), LINKAGE_COUNTS, method=method)


def test_sparse_em_refuses_an_instance_that_lacks_the_hooks_of_its_class():
    class Continuous(Linkage):
        @property
        def log_joints(self):
            raise AttributeError("log_joints")

        statistics = log_joints

    with pytest.raises(ValueError, match="enumerated by row"):
        em.fit(Continuous(), LINKAGE_COUNTS, method=em.SparseEM())


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: em.Annealed(0.5), "temperature"),
        (lambda: em.SparseEM(1.0), "threshold"),
        (lambda: em.IncrementalEM(0), "n_blocks"),
        (lambda: em.OnlineEM(2.5), "batch_size"),
        (lambda: em.OnlineEM(10, decay=0.5), "decay"),
        (lambda: em.fit(MODEL, COUNTS, method=em.OrderedSubsets(200)), "n_subsets"),
    ],
)
def test_names_a_bad_option(make, name):
    with pytest.raises(ValueError, match=name):
        make()
