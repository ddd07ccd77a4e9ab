"""Each family's densities against SciPy's, and its M-step against the derivative of their Q."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from scipy import special, stats

import emjax as em
from emjax.core import parameters
from emjax.core.problem import make_problem

N, NAN = 60, np.nan
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 2)) * [1, 30] + [0, 100]
WEIGHTS = RNG.integers(0, 4, N).astype(float)
SHARES = RNG.dirichlet([1, 1], N).T * WEIGHTS
COUNTS = RNG.negative_binomial(2, 0.3, (N, 3)).astype(float)
TIMES = RNG.gamma(2, 3, (N, 2))
LINE = {"intercept": [0.5, -1], "coef": [[0.3, 0.001], [-0.2, 0.01]]}
RATES = {"rate": [[1, 2, 3], [6, 5, 4]]}


def predictor(p):
    return (p["intercept"] + X @ p["coef"])[:, None]


def multinomial(p, x):
    def of_row(counts, probs):
        return stats.multinomial.logpmf(counts, counts.sum(), probs / probs.sum())

    seen = ~np.isnan(x)
    return np.array(
        [[of_row(row[s], p["probs"][s]) if s.any() else 0] for row, s in zip(x, seen, strict=True)]
    )


def categorical(p, x):
    return np.log(p["probs"][np.arange(x.shape[1]), np.nan_to_num(x).astype(int)]) + 0 * x


def normal_inverse_gamma(p):
    weights = WEIGHTS * ~np.isnan(with_missing(TIMES[:, :1])[:, 0])
    centre = np.average(X, 0, weights)
    spread = np.average((X - centre) ** 2, 0, weights) ** 0.5
    line = [p["intercept"] + centre @ p["coef"] - 1, *p["coef"]]
    normal = stats.norm.logpdf(line, 0, p["scale"] / np.sqrt(2) / np.r_[1, spread]).sum()
    return normal + stats.invgamma.logpdf(p["scale"] ** 2, 3 / 2, scale=5 / 2)


class Example(NamedTuple):
    family: Any
    values: Any
    params: dict
    log_density: Any
    fixed: dict
    log_prior: Any = lambda p: 0.0


EXAMPLES = {
    "poisson": Example(
        em.Poisson(em.priors.Gamma(3, 2)),
        COUNTS,
        RATES,
        lambda p, x: stats.poisson.logpmf(x, p["rate"]),
        {"rate": [[NAN, 2, NAN], [NAN, NAN, NAN]]},
        lambda p: stats.gamma.logpdf(p["rate"], 3, scale=1 / 2),
    ),
    "exponential": Example(
        em.Exponential(em.priors.Gamma(3, 2)),
        COUNTS,
        RATES,
        lambda p, x: stats.expon.logpdf(x, scale=1 / p["rate"]),
        {"rate": [[NAN, 2, NAN], [NAN, NAN, NAN]]},
        lambda p: stats.gamma.logpdf(p["rate"], 3, scale=1 / 2),
    ),
    "bernoulli": Example(
        em.Bernoulli(em.priors.Beta(2, 4)),
        COUNTS % 2,
        {"probs": [[0.1, 0.5, 0.9], [0.7, 0.2, 0.3]]},
        lambda p, x: stats.bernoulli.logpmf(x, p["probs"]),
        {"probs": [[NAN, 0.5, NAN], [NAN, NAN, NAN]]},
        lambda p: stats.beta.logpdf(p["probs"], 2, 4),
    ),
    "categorical": Example(
        em.Categorical(prior=em.priors.Dirichlet([2, 3, 4])),
        COUNTS[:, :2] % 3,
        {"probs": RNG.dirichlet([3] * 3, (2, 2))},
        categorical,
        {"probs": [[[NAN, 0.6, NAN], [NAN] * 3], [[NAN] * 3] * 2]},
        lambda p: [stats.dirichlet.logpdf(row / row.sum(), [2, 3, 4]) for row in p["probs"]],
    ),
    "multinomial": Example(
        em.Multinomial(em.priors.Dirichlet(2)),
        COUNTS,
        {"probs": [[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]},
        multinomial,
        {"probs": [[NAN, 0.3, NAN], [NAN] * 3]},
        lambda p: stats.dirichlet.logpdf(p["probs"] / p["probs"].sum(), [2, 2, 2]),
    ),
    "gamma": Example(
        em.Gamma(em.priors.Gamma(3, 2)),
        TIMES,
        {"shape": [[0.4, 3], [20, 1]], "rate": [[1, 2], [3, 0.5]]},
        lambda p, x: stats.gamma.logpdf(x, p["shape"], scale=1 / p["rate"]),
        {"shape": [[NAN, 3], [NAN, NAN]], "rate": [[1, NAN], [NAN, NAN]]},
        lambda p: stats.gamma.logpdf(p["rate"], 3, scale=1 / 2),
    ),
    "negative-binomial": Example(
        em.NegativeBinomial(),
        COUNTS[:, :2],
        {"mean": [[1, 8], [5, 3]], "dispersion": [[2, 0.3], [1e-3, 9]]},
        lambda p, x: stats.nbinom.logpmf(
            x, 1 / p["dispersion"], 1 / (1 + p["dispersion"] * p["mean"])
        ),
        {"mean": [[NAN, 8], [NAN, NAN]], "dispersion": [[2, NAN], [NAN, NAN]]},
    ),
    "linear": Example(
        em.LinearRegression(em.priors.NormalInverseWishart(1, 2, 3, 5)),
        TIMES[:, :1],
        LINE | {"scale": [2, 5]},
        lambda p, y: stats.norm.logpdf(y, predictor(p), p["scale"]),
        {"intercept": [0.5, NAN], "coef": [[NAN, NAN], [-0.2, NAN]]},
        normal_inverse_gamma,
    ),
    "logistic": Example(
        em.LogisticRegression(),
        COUNTS[:, :1] % 2,
        LINE,
        lambda p, y: stats.bernoulli.logpmf(y, special.expit(predictor(p))),
        {"intercept": [0.5, NAN]},
    ),
    "poisson-regression": Example(
        em.PoissonRegression(),
        COUNTS[:, :1],
        LINE,
        lambda p, y: stats.poisson.logpmf(y, np.exp(predictor(p))),
        {"coef": [[NAN, NAN], [-0.2, NAN]]},
    ),
}


def with_missing(values):
    missing = np.random.default_rng(1).random(values.shape) < 0.2
    missing[0] = True
    return np.where(missing, NAN, values)


def components(params):
    return [{name: np.array(value[j], float) for name, value in params.items()} for j in range(2)]


def log_densities(example, params):
    x = with_missing(example.values)
    return np.array([np.nansum(example.log_density(p, x), axis=1) for p in components(params)])


def log_prior(example, params):
    return sum(np.sum(example.log_prior(p)) for p in components(params))


@functools.partial(jax.jit, static_argnames="rounds")
def run(family, params, rows, shares, fixed, rounds):
    """The log densities on each path, the log prior, and the result of the M-step."""
    fast = family.shortcut() or family

    # Several rounds let an M-step that only improves Q reach its maximum.
    def step(_, params):
        return family.maximize(params, fast.collect(params, rows, shares), rows, fixed)

    densities = [each.kernel(params).log_densities(rows) for each in {family, fast}]
    return densities, family.total_log_prior(params), jax.lax.fori_loop(0, rounds, step, params)


@pytest.mark.parametrize("example", EXAMPLES.values(), ids=EXAMPLES)
def test_steps_with_missing_cells_weights_a_prior_and_fixed_entries(example, precision):
    family, is_float64 = example.family, precision == "float64"
    covariates = X if family.takes_covariates else None
    data = em.Data(with_missing(example.values), weights=WEIGHTS, covariates=covariates)
    problem = make_problem(em.Mixture(family, 2), data, example.fixed)[1]
    params = {name: np.array(value, precision) for name, value in example.params.items()}
    params = jax.device_get(parameters.impose(params, problem.fixed, family.constraints))
    shares = SHARES.astype(precision)
    rounds = 20 if family.partial_m_step or isinstance(family, em.Multinomial) else 1
    densities, prior, best = jax.device_get(
        run(problem.model.family, params, problem.data, shares, problem.fixed, rounds)
    )

    close = {"rtol": 1e-10, "atol": 1e-10} if is_float64 else {"rtol": 2e-5, "atol": 2e-5}
    for found in densities:
        np.testing.assert_allclose(found, log_densities(example, params), **close)
    np.testing.assert_allclose(prior, log_prior(example, params), **close)

    def q(name, direction):
        moved = best | {name: best[name] + direction}
        return (SHARES * log_densities(example, moved)).sum() + log_prior(example, moved)

    for name, value in best.items():
        is_fixed = np.asarray(parameters.is_fixed(problem.fixed, name, value))
        np.testing.assert_array_equal(value[is_fixed], params[name][is_fixed])
        direction = ~is_fixed * RNG.uniform(0.5, 1, value.shape) * 1e-4
        if family.constraints.get(name) is em.constraints.simplex:
            direction -= (
                ~is_fixed * direction.sum(-1, keepdims=True) / (~is_fixed).sum(-1, keepdims=True)
            )
        else:
            direction *= value
        below, here, above = (q(name, sign * direction) for sign in (-1, 0, 1))
        # Fit a parabola through the three values of Q. It must be concave, and its maximum must
        # lie close to the middle one, measured in steps of ``direction``.
        assert below + above < 2 * here
        assert abs(above - below) / (2 * here - below - above) < (0.02 if is_float64 else 2), name
