import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import emjax as em
from emjax.core.optimize.ascent import ascend

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(200, 3)) @ [[1, 0.8, 0], [0, 0.6, 0.5], [0, 0, 1]] + [3, 0, -1]
Y = X @ [1, -2, 0.5] + 4 + RANDOM.normal(size=200)
SCALE = {"scale": em.constraints.positive}


@functools.partial(jax.jit, static_argnames="steps")
def regress(x, y, start, steps=60):
    def objective(p):
        residuals = (y - p["intercept"] - x @ p["coef"]) / p["scale"]
        return -(residuals**2 / 2 + jnp.log(p["scale"])).sum()

    return ascend(objective, start, SCALE, steps=steps)


def assert_least_squares(found, x_units, y_units):
    solution, squares = np.linalg.lstsq(np.c_[np.ones(200), X], Y)[:2]
    np.testing.assert_allclose(found["coef"] * x_units / y_units, solution[1:], atol=2e-3)
    np.testing.assert_allclose(found["scale"] / y_units, np.sqrt(squares[0] / 200), rtol=1e-3)


@pytest.mark.parametrize("y_units", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("x_units", [np.ones(3), np.array([1e-6, 1, 1e6])])
def test_the_maximum_is_found_in_any_units(precision, x_units, y_units):
    start = {"intercept": np.array(0.0), "coef": np.zeros(3), "scale": np.array(y_units * 5)}
    assert_least_squares(regress(X * x_units, Y * y_units, start), x_units, y_units)


@pytest.mark.parametrize("units", [1e-6, 1e6])
def test_a_start_in_the_wrong_units_recovers(precision, units):
    found = {"intercept": np.array(0.0), "coef": np.zeros(3), "scale": np.array(1.0)}
    for _ in range(4):
        found = regress(X, Y * units, found)
    assert_least_squares(found, 1, units)


def test_a_kinked_objective_with_ties(precision):
    x = np.round(X[:, 0] * 2)

    def objective(p):
        return -(jnp.abs(x - p["loc"]) / p["scale"] + jnp.log(p["scale"])).sum()

    step = jax.jit(lambda p: ascend(objective, p, SCALE))
    for loc in (np.median(x), -50.0):
        found = step(step(step({"loc": np.array(loc), "scale": np.array(9.0)})))
        np.testing.assert_allclose(found["loc"], np.median(x), atol=1e-3)
        np.testing.assert_allclose(found["scale"], np.abs(x - np.median(x)).mean(), rtol=2e-3)


def test_constraints_fixed_entries_and_zeros_hold(precision):
    counts, scatter = np.array([10.0, 0, 30, 60]), np.cov(X.T)

    def objective(p):
        cov = -100 * (jnp.linalg.slogdet(p["cov"])[1] + jnp.linalg.solve(p["cov"], scatter).trace())
        return cov + (counts * jnp.log(jnp.where(counts > 0, p["probs"], 1))).sum()

    constraints = {"probs": em.constraints.simplex, "cov": em.constraints.positive_definite}
    start = {"probs": np.array([0.4, 0, 0.5, 0.1]), "cov": np.eye(3)}
    fixed = {"probs": np.array([0.4, np.nan, np.nan, np.nan])}
    found = jax.jit(lambda p: ascend(objective, p, constraints, fixed))(start)
    np.testing.assert_allclose(found["probs"], [0.4, 0, 0.2, 0.4], rtol=2e-3)
    np.testing.assert_allclose(found["cov"], scatter, atol=2e-3)


def test_trial_points_may_be_nan(precision):
    step = jax.jit(lambda p: ascend(lambda x: jnp.log(x) - 1e3 * x, p, {}))
    np.testing.assert_allclose(step(step(np.array(5.0))), 1e-3, rtol=1e-3)


def test_a_start_on_a_cusp_moves_on():
    def objective(centre):
        return -jnp.linalg.norm(X - centre, axis=1).sum()

    median = optimize.minimize(lambda c: np.linalg.norm(X - c, axis=1).sum(), X.mean(0)).x
    np.testing.assert_allclose(jax.jit(lambda p: ascend(objective, p, {}))(X[0]), median, atol=2e-3)


def test_a_stall_short_of_a_stationary_point_is_nan():
    step = jax.jit(lambda p: ascend(lambda x: jnp.where(x > 1, jnp.nan, x), p, {}))
    assert np.isnan(step(np.array(1.0)))
    assert 0.99 < step(np.array(0.0)) <= 1
