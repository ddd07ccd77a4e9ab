"""The M-step of weights and transitions that depend on covariates, against SciPy's optimiser."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

from emjax.core.data.containers import Rows
from emjax.core.model import as_floats
from emjax.families.regression.base import Design
from emjax.models.common.softmax_regression import SEPARATED, SoftmaxRegression

N, K = 200, 3
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(N, 2))
COUNTS = special.softmax(X @ RANDOM.normal(size=(2, K)) + RANDOM.normal(size=(N, K)), axis=1)
ZERO = {"w_intercept": np.zeros(K), "w_coef": np.zeros((K, 2))}


def parts(x):
    design = Design(x.mean(axis=0), np.cov(x.T), np.array(False))
    return design, as_floats(Rows(None, weights=np.ones(N), latent_covariates=x, missing=False))


@jax.jit
def _maximize(design, rows, params, counts, fixed):
    return SoftmaxRegression("w", (K,), None, design).maximize(params, counts, rows, fixed)


@jax.jit
def _is_separated(design, rows, params):
    regression = SoftmaxRegression("w", (K,), None, design)
    return regression.flaws(params, rows, {}, lambda: rows.weights)[SEPARATED]


def maximize(x=X, counts=COUNTS, start=ZERO, fixed=None):
    return jax.device_get(_maximize(*parts(x), *as_floats((start, counts, fixed or {}))))


def log_probs(params, x):
    logits = params["w_intercept"].astype(float) + x @ params["w_coef"].astype(float).T
    return special.log_softmax(logits, axis=1)


def best_q(x, counts, fixed=None):
    """The maximum of Q. ``fixed (k - 1, 1 + p)`` has NaN at the free entries."""
    fixed = np.full((K - 1, 1 + x.shape[1]), np.nan) if fixed is None else fixed

    def loss(vector):
        lines = np.where(np.isnan(fixed), vector.reshape(fixed.shape), fixed)
        lines = np.vstack([np.zeros(lines.shape[1]), lines])
        return -(counts * log_probs({"w_intercept": lines[:, 0], "w_coef": lines[:, 1:]}, x)).sum()

    return -optimize.minimize(loss, np.zeros(fixed.size), tol=1e-9).fun


@pytest.mark.parametrize(
    "x", [X, X * [1e-6, 1e6], X + np.array([1000, -300]), X @ [[1, 1], [0, 0.05]]], ids=range(4)
)
def test_one_step_reaches_the_maximum_in_any_units(x, precision):
    found = maximize(x)
    assert not found["w_intercept"][0]
    assert not found["w_coef"][0].any()
    np.testing.assert_allclose((COUNTS * log_probs(found, x)).sum(), best_q(X, COUNTS), atol=1e-4)


@pytest.mark.parametrize("size", [3, 30, 1e4])
def test_a_start_may_be_certain_and_wrong(size, precision):
    start = {"w_intercept": size * np.array([0, 1, -1]), "w_coef": size * X[:K] * [[0], [1], [1]]}
    found = (COUNTS * log_probs(maximize(start=start), X)).sum()
    np.testing.assert_allclose(found, best_q(X, COUNTS), atol=1e-4)


@pytest.mark.parametrize("second", [X[:, 0], np.full(N, 0.1)], ids=["duplicate", "constant"])
def test_a_redundant_covariate_changes_nothing(second, precision):
    x = np.column_stack([X[:, 0], second])
    found = (COUNTS * log_probs(maximize(x), x)).sum()
    np.testing.assert_allclose(found, best_q(X[:, :1], COUNTS), atol=1e-4)


def test_fixed_entries_stay_and_the_others_adapt(precision):
    lines = np.array([[0, 0, np.nan], [0.7, np.nan, np.nan], [np.nan, -0.4, np.nan]])
    found = maximize(X + 2, fixed={"w_intercept": lines[:, 0], "w_coef": lines[:, 1:]})
    np.testing.assert_allclose([found["w_intercept"][1], found["w_coef"][2, 0]], [0.7, -0.4])
    expected = best_q(X + 2, COUNTS, lines[1:])
    np.testing.assert_allclose((COUNTS * log_probs(found, X + 2)).sum(), expected, atol=1e-4)


def test_an_empty_baseline_does_not_hold_the_others_back(precision):
    counts = COUNTS * [0, 1, 1]
    found = (counts * log_probs(maximize(counts=counts), X)).sum()
    np.testing.assert_allclose(found, best_q(X, counts), atol=1e-3)


def test_separation_is_told_from_a_strong_effect(precision):
    strong = special.softmax(8 * X @ [[0, 1, -1], [0, 0, 1]], axis=1)
    separated = np.eye(K)[strong.argmax(axis=1)]
    for counts, expected in [(strong, False), (separated, True), (COUNTS * [0, 1, 1], True)]:
        found = maximize(counts=counts)
        assert np.isfinite(found["w_coef"]).all()
        assert _is_separated(*parts(X), found) == expected
