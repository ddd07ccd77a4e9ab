"""Padding changes no result, lets lengths share programs, and never reaches a user's code."""

import jax
import numpy as np
import pytest

import emjax as em
from emjax.core.data import padding
from emjax.core.data.padding import ROW_LADDER, SEQUENCE_LADDER, pad, padded_sizes
from emjax.core.problem import make_problem
from emjax.engine.starts import Starts, draw
from tests.compilations import compilations

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(128, 2)) + 4 * RANDOM.integers(2, size=(128, 1))
GAPS = np.where(RANDOM.random(X.shape) < 0.1, np.nan, X)
MIXTURE, HMM = em.Mixture(em.Gaussian(), 2), em.HMM(em.Gaussian("diag"), 2)
QUICK = {"method": em.EM(), "restarts": 2, "max_iter": 3, "tol": 0}


@pytest.mark.parametrize("ladder", [ROW_LADDER, SEQUENCE_LADDER])
def test_twice_the_length_is_at_most_two_sizes_further(ladder):
    sizes = np.array([padded_sizes((n,), 4, ladder)[0] for n in range(1, 100_001)])
    assert (sizes >= np.arange(1, 100_001)).all()
    rank = np.unique(sizes, return_inverse=True)[1]
    assert (rank[1::2] - rank[:50_000]).max() == 2


def test_large_data_gains_a_few_percent_at_most():
    for n, width in [(100_001, 1), (2**17 + 1, 2), (2**19 + 1, 2), (2**14 + 1, 100)]:
        assert n <= padded_sizes((n,), width, ROW_LADDER)[0] <= 1.032 * n
    assert padded_sizes((1_000_001,), 8, ROW_LADDER) == (1_000_001,)


def test_round_numbers_of_sequences_and_steps_are_not_padded():
    for sizes in [(1, 10_000), (50, 200), (1000, 20), (3, 500)]:
        assert padded_sizes(sizes, 4, SEQUENCE_LADDER) == sizes


@pytest.mark.parametrize("model", [MIXTURE, pytest.param(HMM, marks=pytest.mark.slow)])
def test_other_lengths_of_one_size_compile_nothing(model):
    def use(n):
        result = em.fit(model, X[:n], **QUICK)
        assert result.n_observations == n
        bound, arguments = result.model, (result.params, X[:n])
        assert bound.predict(*arguments).shape == (n,)
        assert bound.posterior(*arguments).shape == (n, 2)
        np.testing.assert_allclose(bound.impute(*arguments), X[:n], rtol=1e-6)
        found = bound.log_likelihood(*arguments)
        np.testing.assert_allclose(found, result.log_likelihood, rtol=1e-5)

    use(77)
    with compilations() as compiled:
        use(78)
        use(96)
    assert compiled == []


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


SEQUENCES = [GAPS[:23], GAPS[23:40], GAPS[40:43], GAPS[43:61], GAPS[61:80]]
LINE = em.Data(X[:70, 0].clip(max=4), covariates=X[:70, 1])


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (em.KMeans(2), em.Data(GAPS[:70], weights=np.arange(70) % 3)),
        (em.CensoredRegression(upper=4), LINE),
        slow(MIXTURE, em.Data(GAPS[:70], labels=np.where(np.arange(70) < 3, 0, -1))),
        slow(HMM, SEQUENCES),
        slow(em.FactorAnalysis(1), GAPS[:70]),
        slow(em.IRT(), X[:70] > 2),
        slow(em.StateSpace(1), SEQUENCES),
    ],
)
def test_padding_changes_no_start_step_or_flaw(model, data, x64):
    @jax.jit
    def results(problem):
        index = np.arange(4, dtype=np.int32)
        starts = draw(problem, Starts.read(problem, None), jax.random.key(0), index, 0 * index)
        params = jax.tree.map(lambda leaf: leaf[0], starts)
        stats, log_likelihood = problem.e_step(params)
        flaws = list(problem.model.flaws(params, problem.data, {}).values())
        step = problem.m_step(params, stats)
        return starts, log_likelihood, step, flaws, problem.n_observations()

    _, problem = make_problem(model, data)
    padded = problem.replace(data=pad(problem.model, problem.data))
    assert jax.tree.leaves(padded.data)[0].size > jax.tree.leaves(problem.data)[0].size
    pairs = zip(*(jax.tree.leaves(results(p)) for p in (padded, problem)), strict=True)
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


def test_chunks_of_padding_change_no_sum_or_gradient(x64):
    x = RANDOM.poisson(3.0, 4100)
    model = em.Mixture(em.Poisson(), 1)
    rows = pad(model, model.prepare(x))
    assert len(rows.weights) == 6144

    def log_likelihood(rate):
        return model.e_step({"weights": np.ones(1), "rate": rate.reshape(1, 1)}, rows)[1]

    slope = jax.jit(jax.grad(log_likelihood))(2.0)
    np.testing.assert_allclose(slope, x.sum() / 2 - len(x))


def test_a_users_code_gets_its_data_as_it_was_passed():
    class Family(em.Gaussian):
        pass

    class Model(em.Mixture):
        pass

    nested = em.Mixture(em.Mixture(Family(), 2), 2)
    for model in (em.Mixture(Family(), 2), Model(em.Gaussian(), 2), nested, em.HMM(Family(), 2)):
        data = model.prepare(X[:77])
        assert pad(model, data) is data


def test_a_large_jax_array_is_used_where_it_is(monkeypatch):
    monkeypatch.setattr(padding, "_MOST_VALUES", 100)
    x = jax.device_put(X[:77].astype(np.float32))
    for model in (MIXTURE, em.FactorAnalysis(1)):
        assert pad(model, make_problem(model, x)[1].data).values is x
    assert em.Model().prepare({"x": x})["x"] is x
