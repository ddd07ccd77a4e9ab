"""Priors on items, and the log-likelihood of each person."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import emjax as em
from emjax.priors import ItemPrior
from tests.models.irt.test_irt import TRUTHS, joint


def simulate(seed):
    """Return the answers of 500 people to 10 items with five options each."""
    random = np.random.default_rng(seed)
    a, b = random.uniform(0.8, 2, 10), random.normal(size=10)
    right = 0.2 + 0.8 * expit(a * (random.normal(size=(500, 1)) - b))
    return 1.0 * (random.random(right.shape) < right), a


def test_the_log_prior_counts_each_parameter_once(x64):
    a, b = np.array([0.7, 1.5]), np.array([[-1, 0.5], [2, np.nan]])
    of_a, of_b = stats.lognorm.logpdf(a, 0.5), stats.norm.logpdf(b, [[0], [1]], 2)
    prior = ItemPrior(difficulty=([0, 1], 2))
    # The second item's floor is zero, and so has no prior.
    three = {"discrimination": a, "difficulty": b[:, 0], "guessing": np.array([0.3, 0])}
    for kind, params, expected in [
        ("1pl", {"discrimination": a[[0, 0]], "difficulty": b[:, 0]}, of_a[0] + of_b[:, 0].sum()),
        ("3pl", three, of_a.sum() + of_b[:, 0].sum() + stats.beta.logpdf(0.3, 5, 17)),
        ("graded", {"discrimination": a, "difficulty": b}, of_a.sum() + np.nansum(of_b)),
    ]:
        np.testing.assert_allclose(jax.jit(em.IRT(kind, prior=prior).log_prior)(params), expected)


@pytest.mark.parametrize("kind", ["1pl", "graded"])
def test_the_m_step_maximises_q_plus_the_log_prior(x64, kind):
    start = {name: np.sort(abs(value)) + 0.1 for name, value in TRUTHS["1pl"].items()}
    if kind == "graded":
        start["difficulty"] = start["difficulty"][:, None] + [-1, 0.5]
    answers = np.random.default_rng(0).integers(2 if kind == "1pl" else 3, size=(40, 5))
    model = em.IRT(kind, prior=ItemPrior()).bind(answers)

    @jax.jit
    def gradient_after_step(params, rows):
        counts, _ = model.e_step(params, rows)
        best = model.m_step(params, counts, rows)
        return jax.grad(lambda new: model.q(new, counts, rows) + model.log_prior(new))(best)

    gradient = gradient_after_step(start, model.prepare(answers))
    slopes = gradient["discrimination"].sum() if kind == "1pl" else gradient["discrimination"]
    np.testing.assert_allclose(np.append(slopes, gradient["difficulty"]), 0, atol=1e-3)


@pytest.mark.slow
def test_a_prior_keeps_the_3pl_from_running_away():
    model = em.IRT("3pl", prior=ItemPrior())
    for seed in (4, 7, 9):
        answers, a = simulate(seed)
        with pytest.warns(em.ConvergenceWarning, match=r"run away.*prior=em\.priors\.ItemPrior"):
            em.fit(em.IRT("3pl"), answers)
        result = em.fit(model, answers)
        assert result.status == em.Status.CONVERGED
        np.testing.assert_allclose(np.log(result.params["discrimination"] / a), 0, atol=0.8)
        np.testing.assert_allclose(result.params["guessing"], 0.2, atol=0.1)

    # An item that everyone gets right has finite estimates, and brings no warning.
    result = em.fit(model, np.where(np.arange(10) == 0, 1, answers))
    assert -8 < result.params["difficulty"][0] < -2
    with pytest.warns(em.ConvergenceWarning, match="score falls as ability rises"):
        em.fit(model, np.where(np.arange(10) == a.argmax(), 1 - answers, answers))


def test_reverse_keyed_items_start_negative_if_only_the_difficulty_has_a_prior():
    answers, is_reversed = simulate(9)[0], np.isin(np.arange(10), [0, 3, 4, 7])
    model = em.IRT(prior=ItemPrior(log_discrimination=None))
    rows = model.prepare(np.where(is_reversed, 1 - answers, answers))
    start = jax.jit(model.init)(jax.random.key(0), rows)
    np.testing.assert_array_equal(start["discrimination"] < 0, is_reversed)


def test_each_persons_log_likelihood_and_log_joints():
    answers = np.array([[1, 0, np.nan, 1, 0], [np.nan] * 5, [1, 1, 1, 0, 0]])
    model, params = em.IRT("3pl"), TRUTHS["3pl"]
    expected = np.log(joint(params, answers).sum(axis=1))
    weighted = em.Data(answers, weights=[2, 1, 0])
    np.testing.assert_allclose(
        model.pointwise_log_likelihood(params, weighted), expected, atol=1e-5
    )
    traced = jax.jit(model.pointwise_log_likelihood)(params, answers)
    np.testing.assert_allclose(traced, expected, atol=1e-5)
    log_joints = model.log_joints(params, answers.tolist())
    np.testing.assert_allclose(logsumexp(log_joints, axis=1), expected, atol=1e-5)


def fit(prior, **options):
    return em.fit(em.IRT(prior=prior), simulate(0)[0], **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ItemPrior(difficulty=2.0), r"difficulty must be None or a pair \(mean"),
        (lambda: ItemPrior(difficulty=(0, 0)), "deviation of difficulty must be positive"),
        (lambda: ItemPrior(guessing=(0.5, 2)), "at least 1"),
        (lambda: fit(ItemPrior(difficulty=([0, 1], 2))), r"shape \(2,\).*10 items"),
        (lambda: fit(ItemPrior(), fixed={"discrimination": np.zeros(10)}), "must be positive"),
        (lambda: fit(em.priors.Beta(5, 17)), "prior must be em.priors.ItemPrior"),
    ],
)
def test_a_bad_prior_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
