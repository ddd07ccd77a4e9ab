import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax.analysis.bootstrap import _match_components, _replicator
from emjax.core.problem import make_problem_at
from tests.reference import REFERENCE
from tests.user_models import LINKAGE_COUNTS, Linkage

GENERATOR = np.random.default_rng(0)
LOW, HIGH = GENERATOR.normal(0, 1, 60), GENERATOR.normal(20, 2, 140)
X = np.concatenate([LOW, HIGH])
MODEL = em.Mixture(em.Gaussian("spherical"), 2)
FIT = {"weights": [0.7, 0.3], "mean": [HIGH.mean(), LOW.mean()], "cov": [HIGH.var(), LOW.var()]}


class Simulated(Linkage):
    def sample(self, params, key, n):
        t = float(params["theta"])
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        return generator.multinomial(197, np.array([2 + t, 1 - t, 1 - t, t]) / 4)


class Mean(em.Model):
    independent_rows = True

    def init(self, key, x):
        return {"mean": 0.0}

    def e_step(self, params, x):
        return (), self.q(params, (), x)

    def q(self, params, stats, x):
        return -0.5 * ((x - params["mean"]) ** 2).sum()

    def m_step(self, params, stats, x):
        return {"mean": jnp.where(x.max() > 1000, jnp.nan, x.mean())}


@pytest.mark.parametrize("copies", [1, 4])
def test_separate_clusters_have_the_errors_of_plain_means(copies):
    refits = em.bootstrap(MODEL, FIT, em.Data(X, weights=np.full(200, copies)), n=400)
    assert refits["mean"].shape == (400, 2, 1)
    expected = [np.sqrt(part.var() / len(part) / copies) for part in (HIGH, LOW)]
    np.testing.assert_allclose(np.std(refits["mean"], axis=0)[:, 0], expected, rtol=0.12)
    np.testing.assert_allclose(
        np.std(refits["weights"], axis=0), (0.21 / 200 / copies) ** 0.5, 0.12
    )


def test_switched_labels_are_put_back():
    problem, params = make_problem_at(MODEL, FIT, X)
    refits = jax.tree.map(lambda leaf: np.stack([leaf, np.asarray(leaf)[::-1]]), params)
    np.testing.assert_array_equal(
        _match_components(problem, params, refits)["mean"], [params["mean"]] * 2
    )


def test_a_model_without_independent_rows_is_simulated(x64):
    expected = REFERENCE["linkage"]
    refits = em.bootstrap(Simulated(), {"theta": expected["theta"]}, LINKAGE_COUNTS, n=400)
    np.testing.assert_allclose(np.std(refits["theta"]), expected["standard_error"], rtol=0.12)
    with pytest.raises(ValueError, match=r"sample.*independent_rows"):
        em.bootstrap(Linkage(), {"theta": 0.6}, LINKAGE_COUNTS)


def test_few_sequences_are_simulated_with_their_lengths_and_missing_values():
    model, data = em.HMM(em.Poisson(), 2), [np.array([1, np.nan, 3.0]), np.array([0.0, 9.0])]
    params = {"initial": [0.5, 0.5], "transition": np.eye(2), "rate": [1e3, 1e3]}
    problem, params = make_problem_at(model, params, data)
    found = _replicator(problem.model, params, data, problem.data)(np.random.default_rng(0))
    np.testing.assert_array_equal(found.starts, problem.data.starts)
    np.testing.assert_allclose(found.steps.values, 1e3 + 0 * problem.data.steps.values, rtol=0.2)


@pytest.mark.parametrize(
    "model", [em.HMM(em.Poisson(), 2), em.Variational(em.HMM(em.Poisson(), 2))], ids=repr
)
def test_many_sequences_are_resampled_whole(model):
    data = [np.full(1 + i % 5, i) for i in range(30)]
    packed = model.bind(data).prepare(data)
    found = _replicator(model, None, data, packed)(np.random.default_rng(0))
    steps = found.steps
    counts = np.bincount(steps.values.ravel().astype(int), steps.weights.ravel())
    counts /= [len(sequence) for sequence in data]
    assert counts.sum() == 30
    assert counts.max() > 1
    assert (counts % 1 == 0).all()


def test_plain_rows_are_resampled_whatever_the_batches(monkeypatch):
    refits = em.bootstrap(Mean(), {"mean": 0.0}, X, n=400)["mean"]
    np.testing.assert_allclose(np.std(refits), X.std() / 200**0.5, rtol=0.12)
    monkeypatch.setattr("emjax.engine.replicates._BATCH_RESTARTS", 3)
    np.testing.assert_allclose(
        em.bootstrap(Mean(), {"mean": 0.0}, X, n=7)["mean"], refits[:7], 1e-5
    )


def test_a_failed_refit_is_nan_and_reported():
    with pytest.warns(em.ConvergenceWarning, match="Of 400 bootstrap refits"):
        refits = em.bootstrap(Mean(), {"mean": 0.0}, np.append(X[1:], 2000), n=400)
    np.testing.assert_allclose(np.isnan(refits["mean"]).mean(), 1 - np.exp(-1), atol=0.08)
