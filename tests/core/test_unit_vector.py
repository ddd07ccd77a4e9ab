"""Directions as parameters, in a mixture of von Mises-Fisher distributions on the sphere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from scipy import special, stats

import emjax as em

KAPPA = 4.0
DIRECTIONS = np.array([[0, 0.6, -0.8], [0.8, 0, -0.6]])
X = np.concatenate([stats.vonmises_fisher(d, KAPPA).rvs(150, random_state=0) for d in DIRECTIONS])
START = {"weights": [0.4, 0.6], "mean": [[0, 1, 0], [1, 0, 0]]}


class Directions(em.Model):
    """Two components of known concentration. The M-step multiplies its means by ``slip``."""

    constraints = {"weights": em.constraints.simplex, "mean": em.constraints.unit_vector}
    slip: np.ndarray = np.ones((2, 3))

    def init(self, key, x):
        return {"weights": jnp.ones(2) / 2, "mean": jax.random.choice(key, x, (2,), replace=False)}

    def e_step(self, params, x):
        log_joint = jnp.log(params["weights"]) + KAPPA * x @ params["mean"].T
        shares = jax.nn.softmax(log_joint, axis=1)
        return (shares.sum(0), shares.T @ x), logsumexp(log_joint, axis=1).sum()

    def q(self, params, stats, x):
        counts, totals = stats
        return counts @ jnp.log(params["weights"]) + KAPPA * (totals * params["mean"]).sum()

    def m_step(self, params, stats, x):
        counts, totals = stats[0], stats[1] * self.slip
        mean = totals / jnp.linalg.norm(totals, axis=1, keepdims=True)
        return {"weights": counts / len(x), "mean": mean}


def maximum(last=None):
    """Plain EM in NumPy. ``last`` fixes the last entry of the first direction."""
    weights, mean = np.array(START["weights"]), np.array(START["mean"], float)
    for _ in range(2000):
        shares = special.softmax(np.log(weights) + KAPPA * X @ mean.T, axis=1)
        weights, mean = shares.mean(0), shares.T @ X
        mean /= np.linalg.norm(mean, axis=1, keepdims=True)
        if last is not None:
            mean[0] = *(mean[0, :2] * np.sqrt((1 - last**2) / (mean[0, :2] ** 2).sum())), last
    return {"weights": weights, "mean": mean}


SLOW = [em.Anderson(), em.ConjugateGradient(), em.Newton(), em.AlphaEM(0.5), em.Gradient()]


@pytest.mark.parametrize(
    "method",
    [em.SQUAREM(), em.QuasiNewton(), *(pytest.param(m, marks=pytest.mark.slow) for m in SLOW)],
    ids=repr,
)
def test_a_method_stays_on_the_sphere_and_finds_the_maximum(method, x64):
    result = em.fit(Directions(), X, init=START, method=method, tol=1e-10)
    assert result.converged
    assert result.n_parameters == 1 + 2 * 2
    np.testing.assert_allclose(np.linalg.norm(result.params["mean"], axis=1), 1, rtol=1e-12)
    np.testing.assert_allclose(result.params["mean"], maximum()["mean"], atol=1e-4)


def test_gradient_ascent_keeps_a_fixed_entry_and_the_norm():
    fixed = {"mean": [[np.nan, np.nan, -0.6], [np.nan] * 3]}
    result = em.fit(Directions(), X, init=START, fixed=fixed, tol=1e-6)
    assert result.n_parameters == 1 + 1 + 2
    assert result.params["mean"][0, 2] == np.float32(-0.6)
    np.testing.assert_allclose(np.linalg.norm(result.params["mean"], axis=1), 1, rtol=1e-6)
    np.testing.assert_allclose(result.params["mean"], maximum(-0.6)["mean"], atol=5e-3)
    with pytest.raises(ValueError, match=r"fixed\['mean'\] must be of norm 1"):
        em.fit(Directions(), X, fixed={"mean": 2 * DIRECTIONS})


def test_check_passes_a_right_m_step_and_names_a_wrong_direction(x64):
    assert em.check(Directions(), X).ok
    failure = em.check(Directions(np.array([[1, 1, 1], [1, 1, 1.2]])), X).failures[0]
    assert (failure.check, failure.parameter) == ("stationarity", "mean")
    assert {row for row, _ in failure.entries} == {1}


def test_standard_errors_are_those_of_a_lagrangian():
    params = maximum()
    shares = special.softmax(np.log(params["weights"]) + KAPPA * X @ params["mean"].T, axis=1)
    # The information in the first weight and all six entries, by Louis's formula. Each sphere's
    # Lagrange multiplier, κ ‖Σ r x‖, is the whole complete-data information of its direction.
    contrast = np.c_[np.full(len(X), (1 / params["weights"]).sum()), KAPPA * X, -KAPPA * X]
    multipliers = KAPPA * np.linalg.norm(shares.T @ X, axis=1)
    complete = np.diag([len(X) / params["weights"].prod(), *multipliers.repeat(3)])
    information = complete - contrast.T * shares.prod(axis=1) @ contrast
    normals = np.zeros((2, 7))
    normals[0, 1:4], normals[1, 4:] = params["mean"]
    bordered = np.block([[information, normals.T], [normals, np.zeros((2, 2))]])
    expected = np.sqrt(np.linalg.inv(bordered).diagonal()[:7])
    errors = em.standard_errors(Directions(), params, X)
    np.testing.assert_allclose(np.append(errors["weights"][0], errors["mean"]), expected, rtol=1e-4)
