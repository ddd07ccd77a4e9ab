"""Item response models, against reference fits and a likelihood that is written out in NumPy."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import emjax as em
from tests.reference import REFERENCE, assert_matches

LSAT = np.asarray(em.datasets.load("lsat6"), float)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(151)
WEIGHTS /= WEIGHTS.sum()
SLOPES = np.array([1.0, 1.6, 0.8, 2.0, -1.2])
THRESHOLDS = np.array([[-1, 0.5], [0, 1], [-0.5, 1.5], [0.3, 9], [1, -0.5]])
TRUTHS = {
    "1pl": {"discrimination": np.full(5, 1.3), "difficulty": THRESHOLDS[:, 0]},
    "3pl": {"discrimination": SLOPES, "difficulty": THRESHOLDS[:, 0], "guessing": np.full(5, 0.2)},
    "graded": {"discrimination": SLOPES, "difficulty": THRESHOLDS},
}


def joint(params, ranks, exists=True):
    """Return p(answers, ability) at each Gauss–Hermite node, with shape (n, nodes)."""
    a, b = np.asarray(params["discrimination"]), np.asarray(params["difficulty"]).reshape(5, -1)
    floor = np.asarray(params.get("guessing", np.zeros(5)))[:, None]
    passes = exists * (floor + (1 - floor) * expit(a[:, None] * (NODES[:, None, None] - b)))
    probs = -np.diff(passes, prepend=1, append=0, axis=2)
    chosen = probs[:, np.arange(5), np.nan_to_num(ranks).astype(int)]
    return np.where(np.isnan(ranks), 1, chosen).prod(axis=2).T * WEIGHTS


def test_lsat6_matches_the_reference_with_its_abilities_and_imputed_answers(x64):
    assert_matches(result := em.fit(em.IRT(), LSAT, tol=1e-9), "lsat6")
    assert result.n_parameters == 10

    answers = np.array([[1, 0, np.nan, 1, 0], [np.nan] * 5])
    posterior = joint(result.params, answers)
    posterior /= posterior.sum(axis=1, keepdims=True)
    mean, sd = result.model.posterior(result.params, answers)
    np.testing.assert_allclose(mean, posterior @ NODES, atol=1e-6)
    np.testing.assert_allclose(sd**2 + mean**2, posterior @ NODES**2, atol=1e-6)
    a, b = result.params["discrimination"][2], result.params["difficulty"][2]
    right = posterior[0] @ expit(a * (NODES - b))
    filled = result.model.impute(result.params, answers)[0]
    np.testing.assert_allclose(filled, [1, 0, right, 1, 0], atol=1e-6)


def test_lsat6_matches_the_reference_in_float32():
    expected = REFERENCE["lsat6"]["log_likelihood"]
    assert em.fit(em.IRT(), LSAT).log_likelihood == pytest.approx(expected, abs=0.05)


def test_items_that_run_away_are_reported():
    with pytest.warns(em.ConvergenceWarning, match="discrimination has run away"):
        em.fit(em.IRT(), LSAT[:, [0, 1, 2, 2, 4]])
    with pytest.warns(em.ConvergenceWarning, match="same answer in column 1"):
        result = em.fit(em.IRT(), np.where(np.arange(5) == 1, 1, LSAT))
    assert all(np.isfinite(value).all() for value in result.params.values())


@pytest.mark.parametrize("kind", TRUTHS)
def test_the_fit_is_a_maximum_of_the_true_likelihood(x64, kind):
    truth, model = TRUTHS[kind], em.IRT(kind)
    ranks = np.array(model.sample(truth, 1, 1500))
    ranks[np.random.default_rng(0).random(ranks.shape) < 0.1] = np.nan
    exists = truth["difficulty"].reshape(5, -1) < 9
    scores = 1 + 2 * ranks if kind == "graded" else ranks
    fixed = {"difficulty": truth["difficulty"].copy()}
    fixed["difficulty"].flat[1:] = np.nan
    start = {name: 0.8 * value for name, value in truth.items()}
    result = em.fit(model, scores, init=start, fixed=fixed, tol=1e-7)

    def log_likelihood(params):
        return np.log(joint(params, ranks, exists).sum(axis=1)).sum()

    # The threshold that the fourth graded item lacks is NaN.
    best = log_likelihood(params := jax.tree.map(np.nan_to_num, jax.device_get(result.params)))
    assert result.log_likelihood == pytest.approx(best, abs=1e-3)
    assert 0 < best - log_likelihood(truth) < 15
    assert params["difficulty"].flat[0] == -1
    assert result.n_parameters == {"1pl": 5, "3pl": 14, "graded": 13}[kind]
    for name, value in params.items():
        tied = kind == "1pl" and name == "discrimination"
        steps = [value] if tied else np.diag(value.ravel())[name == "difficulty" :]
        for step in (sign * 1e-3 * step.reshape(value.shape) for step in steps for sign in (1, -1)):
            assert log_likelihood(params | {name: value + step}) < best + 1e-5


def test_a_guessing_floor_comes_back_from_nearly_zero():
    model, truth = em.IRT("3pl"), jax.tree.map(np.float32, TRUTHS["3pl"])
    grid = np.linspace(-6, 6, 61)
    right = 0.2 + 0.8 * expit(SLOPES[:, None] * (grid - THRESHOLDS[:, :1]))
    counts = 1000 * np.exp(-(grid**2) / 2) * np.stack([1 - right, right], axis=1)
    step = jax.jit(lambda params: model.m_step(params, counts, None))
    found = step(step(truth | {"guessing": np.full(5, 1e-12, np.float32)}))
    np.testing.assert_allclose(found["guessing"], 0.2, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "data", "message"),
    [
        ("2pl", LSAT * 2, "has 2.0 in row .* expected 0, 1"),
        ("2pl", LSAT.T, r"shape \(5, 1000\).*transpose"),
        ("2pl", np.where(np.arange(5) == 3, np.nan, LSAT), "no answer in column 3"),
        ("graded", np.c_[LSAT, np.arange(1000)], "1000 different scores in column 5"),
    ],
)
def test_bad_answers_are_named(kind, data, message):
    with pytest.raises(em.DataError, match=message):
        em.fit(em.IRT(kind), data)


@pytest.mark.parametrize(
    ("kind", "params", "message"),
    [
        ("3pl", TRUTHS["1pl"], "params lacks guessing"),
        ("2pl", {"difficulty": SLOPES}, "params lacks discrimination"),
        ("2pl", TRUTHS["3pl"], "no parameter 'guessing'"),
        ("2pl", TRUTHS["graded"], r"difficulty.* has shape \(5, 2\); expected \(5,\)"),
        ("graded", TRUTHS["graded"] | {"discrimination": [1, 2]}, r"expected \(5,\)"),
    ],
)
def test_sample_names_a_wrong_parameter(kind, params, message):
    with pytest.raises(ValueError, match=message):
        em.IRT(kind).sample(params, 0, 10)


def test_a_graded_model_refuses_scores_that_it_has_not_seen():
    with pytest.raises(em.DataError, match="does not know"):
        em.IRT("graded").prepare(LSAT)
    with pytest.raises(em.DataError, match="got in training"):
        em.IRT("graded").bind(LSAT).prepare(LSAT + 1)
