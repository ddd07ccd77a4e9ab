"""A model with idle components must behave just as the model without them."""

import jax
import numpy as np
import pytest

import emjax as em
from emjax.core.problem import make_problem
from emjax.engine.starts import Starts, draw
from emjax.models.idle import with_idle

GENERATOR = np.random.default_rng(0)
CLUSTER = np.arange(90) // 10 % 3
X = GENERATOR.normal(size=(90, 2)) + 4 * CLUSTER[:, None]
COUNTS = GENERATOR.poisson(1 + 5 * CLUSTER)
MESSY = em.Data(
    np.where(GENERATOR.random(X.shape) < 0.1, np.nan, X),
    weights=GENERATOR.uniform(0.5, 2, 90),
    labels=np.where(np.arange(90) < 5, CLUSTER, -1),
)
NIW, DIRICHLET = em.priors.NormalInverseWishart(), em.priors.Dirichlet(2.0)
# Discrete points tie in k-means, and rounding then decides. A continuous column prevents that.
MIXED = em.Product(
    size=(em.Gamma(), 0), visits=(em.NegativeBinomial(), 1), kind=(em.Categorical(), 2)
)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def three_steps(model, data):
    """Draw a start by each recipe, take three EM steps, and report all that a result holds."""
    problem = make_problem(model, data)[1]

    def from_start(params):
        def step(params, _):
            stats, log_likelihood = problem.e_step(params)
            return problem.m_step(params, stats), log_likelihood + problem.log_prior(params)

        params, history = jax.lax.scan(step, params, length=3)
        flaws = list(problem.model.flaws(params, problem.data, {}).values())
        count = problem.model.n_parameters(params, {})
        return problem.model.canonical(params, problem.data), (history, flaws, count)

    def run(index):
        starts = draw(problem, Starts.read(problem, None), jax.random.key(0), index, 0 * index)
        return jax.vmap(from_start)(starts)

    return jax.device_get(jax.jit(run)(np.arange(17)))


def assert_idle_components_change_nothing(model, data):
    extended = with_idle(model, 5)
    expected, (params, report) = three_steps(model, data), three_steps(extended, data)
    assert all(np.isfinite(value).all() for value in params.values())
    assert not params[model.own[0]][:, model.n_components :].any()
    found = extended.without_idle(params, 1), report
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6, 1e-9), found, expected)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (em.HMM(em.Gaussian("diag", prior=NIW), 3, prior=DIRICHLET), X),
        slow(em.Mixture(em.Gaussian("tied"), 3, prior=DIRICHLET), MESSY),
        slow(em.Mixture(em.LinearRegression(), 2), em.Data(X[:, 0], covariates=X[:, 1])),
        slow(em.Mixture(MIXED, 2), np.column_stack([np.exp(X[:, 0] / 4), COUNTS, COUNTS % 3])),
    ],
)
def test_idle_components_change_nothing(model, data, x64):
    assert_idle_components_change_nothing(model, data)


class Own(em.Poisson):
    pass


@pytest.mark.parametrize(
    "model",
    [
        em.Mixture(Own(), 2),
        em.Mixture(em.Product(a=(Own(), 0)), 2),
        em.Mixture(em.Gaussian("tied", prior=NIW), 2),
        em.Mixture(em.Gaussian(), 2, prior=em.priors.Dirichlet([2.0, 3.0])),
        em.Mixture(em.Poisson(em.priors.Gamma([[2.0], [3.0]])), 2),
        em.Mixture(em.HMM(em.Poisson(), 2), 2),
        em.HMM(em.Mixture(em.Poisson(), 2), 2),
    ],
)
def test_models_that_idle_components_could_change_get_none(model):
    assert with_idle(model, 4) is None
