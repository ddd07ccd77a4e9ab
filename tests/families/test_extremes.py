"""Exact zeros, huge counts, distant clusters and estimates that run away."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import emjax as em
from emjax.core.problem import make_problem_at

RNG = np.random.default_rng(0)


@jax.jit
def densities(problem, params):
    """The log density of each row under each component."""
    family = problem.model.family
    return family.kernel(problem.model.of_family(params)).log_densities(problem.data)


@jax.jit
def iterate(problem, params, steps=30):
    """The parameters after some EM steps, and which of the model's flaws they have."""
    step = lambda _, params: problem.m_step(params, problem.e_step(params)[0])  # noqa: E731
    params = jax.lax.fori_loop(0, steps, step, params)
    return params, flaws_at(problem, params)


@jax.jit
def flaws_at(problem, params):
    return problem.model.flaws(params, problem.data, {})


def causes(flaws):
    return " ".join(flaw.cause for flaw, found in flaws.items() if found)


COUNTS = RNG.poisson(1e6, (20, 1))
TALLIES = RNG.multinomial(2**20, [0.25, 0.75], 20)
TIMES = RNG.gamma(1e5, 1, (20, 1)).astype(np.float32).astype(float)
LARGE = {
    "poisson": (em.Poisson(), COUNTS, {"rate": 1e6}, stats.poisson.logpmf(COUNTS, 1e6)),
    "multinomial": (
        em.Multinomial(),
        TALLIES,
        {"probs": [0.25, 0.75]},
        stats.multinomial.logpmf(TALLIES, 2**20, [0.25, 0.75]),
    ),
    "gamma": (em.Gamma(), TIMES, {"shape": 1e5, "rate": 1}, stats.gamma.logpdf(TIMES, 1e5)),
    "negative-binomial": (
        em.NegativeBinomial(),
        COUNTS,
        {"mean": 1e6, "dispersion": 1e-7},
        stats.nbinom.logpmf(COUNTS, 1e7, 1 / 1.1),
    ),
}


@pytest.mark.parametrize(("family", "x", "params", "expected"), LARGE.values(), ids=LARGE)
def test_float32_keeps_its_digits_at_large_counts(family, x, params, expected):
    problem, params = make_problem_at(em.Mixture(family, 1), params | {"weights": 1}, x)
    np.testing.assert_allclose(densities(problem, params)[0], expected.ravel(), atol=5e-4)
    if fast := problem.model.shortcut():
        assert np.isnan(densities(problem.replace(model=fast), params)).all()


def test_zeros_stay_zeros_and_rule_rows_out(precision):
    family = em.Product(
        a=(em.Poisson(), 0),
        b=(em.Bernoulli(), 1),
        c=(em.Categorical(), 2),
        d=(em.Multinomial(), [3, 4]),
    )
    x = np.array(
        [[0, 1, 0, 3, 0]] * 5 + [[2, 1, 0, 3, 0], [0, 0, 0, 3, 0], [0, 1, 1, 3, 0], [0, 1, 0, 2, 1]]
    )
    start = {
        "weights": [0.5, 0.5],
        "a.rate": [0, 1],
        "b.probs": [1, 0.5],
        "c.probs": [[1, 0], [0.5, 0.5]],
        "d.probs": [[1, 0], [0.5, 0.5]],
    }
    problem, start = make_problem_at(em.Mixture(family, 2), start, x)

    @jax.jit
    def examine(problem, params):
        new = problem.m_step(params, problem.e_step(params)[0])
        return densities(problem, params), jax.grad(problem.objective)(params), new

    for model in (problem.model, problem.model.shortcut()):
        found, gradient, new = jax.device_get(examine(problem.replace(model=model), start))
        np.testing.assert_allclose(found[0], [0] * 5 + [-np.inf] * 4, atol=1e-5)
        assert all(np.isfinite(leaf).all() for leaf in gradient.values())
        for name in family.constraints:
            np.testing.assert_allclose(new[name][0], start[name][0], rtol=1e-6, atol=0)


def test_many_categories_are_looked_up():
    x, probs = RNG.integers(0, 100, (50, 2)).astype(float), RNG.dirichlet(np.ones(100), (1, 2))
    x[3, 1] = np.nan
    problem, params = make_problem_at(
        em.Mixture(em.Categorical(100), 1), {"weights": 1, "probs": probs}, x
    )
    seen = x[..., None] == np.arange(100)
    np.testing.assert_allclose(
        densities(problem, params)[0], (seen * np.log(probs)).sum((1, 2)), 1e-5
    )
    counts = seen.sum(axis=0)
    best = iterate(problem, params)[0]["probs"][0]
    np.testing.assert_allclose(best, counts / counts.sum(1, keepdims=True), atol=1e-6)


def test_tight_lines_far_apart_in_float32_over_several_chunks():
    far = np.arange(3000) % 2
    x = (RNG.normal(size=(3000, 2)) * [1, 1e-6] + far[:, None] * [1e4, 0]).astype(np.float32)
    y = np.where(far, x[:, 1] * 1e6, 0.01 * x[:, 0]) + 1e-3 * RNG.normal(size=3000)
    start = {"weights": [0.5, 0.5], "intercept": [0, 0], "coef": np.zeros((2, 2)), "scale": [1, 1]}
    data = em.Data(y, covariates=x, labels=far)
    params, flaws = iterate(*make_problem_at(em.Mixture(em.LinearRegression(), 2), start, data))
    assert not causes(flaws)
    for j in (0, 1):
        own = x[far == j].astype(float)
        design = np.c_[np.ones(1500), (own - own.mean(0)) / own.std(0)]
        squares = np.linalg.lstsq(design, y[far == j])[1]
        np.testing.assert_allclose(params["scale"][j], np.sqrt(squares / 1500), rtol=1e-2)


def test_unbounded_likelihoods_end_finite_and_are_named():
    family = em.Product(
        wait=(em.Exponential(), 0), size=(em.Gamma(), 1), line=(em.LinearRegression(), 2)
    )
    x = RNG.normal(size=30)
    data = em.Data(np.c_[0 * x, 0 * x + 0.3, 2 * x + 1], covariates=np.c_[x, x])
    start = dict.fromkeys(["weights", *family.constraints, "line.intercept"], 1)
    params, flaws = iterate(
        *make_problem_at(em.Mixture(family, 1), start | {"line.coef": [0, 0]}, data)
    )
    assert all(np.isfinite(value).all() for value in params.values())
    for cause in (
        "'wait', a component holds only",
        "'size', a component sits",
        "exactly",
        "duplicated",
    ):
        assert cause in causes(flaws)


def test_separation_is_told_from_a_steep_slope():
    x = RNG.normal(size=(300, 2))
    x[:, 1] = x[:, 1] > 1.5
    steep, gentle = (x[:, 0] * slope > RNG.logistic(size=300) for slope in (10, 1))
    start = {"weights": 1, "intercept": 0, "coef": [0, 0]}
    for y, separated in [(steep, False), (x[:, 0] > 0, True), (gentle | (x[:, 1] > 0), True)]:
        data = em.Data(y, covariates=x)
        params, flaws = iterate(
            *make_problem_at(em.Mixture(em.LogisticRegression(), 1), start, data)
        )
        assert np.isfinite(params["coef"]).all()
        assert ("run away" in causes(flaws)) == separated


def test_the_gradient_of_a_step_is_that_of_the_exact_maximum(x64):
    x = RNG.gamma(3, 1, 40)
    model, start = em.Mixture(em.Gamma(), 1), {"weights": 1, "shape": 1, "rate": 1}
    shape = jax.jit(
        jax.value_and_grad(lambda power: em.step(model, start, x**power)["shape"].sum())
    )
    below, here, above = (stats.gamma.fit(x**power, floc=0)[0] for power in (0.999, 1, 1.001))
    np.testing.assert_allclose(shape(jnp.ones(())), [here, (above - below) / 0.002], rtol=1e-4)


@pytest.mark.parametrize(
    ("tight", "collapsed"), [(np.full(20, 9.0), True), (9 + TIMES / 1e5, False)]
)
def test_a_gamma_stalled_on_one_value_has_collapsed_and_a_tight_one_has_not(tight, collapsed):
    x, centre = np.append(np.linspace(0.5, 3, 20), tight), tight.mean()
    params = {"weights": [0.5, 0.5], "shape": [3, 1e7], "rate": [2, 1e7 / centre]}
    problem, params = make_problem_at(em.Mixture(em.Gamma(), 2), params, x)
    assert ("one value" in causes(flaws_at(problem, params))) == collapsed
