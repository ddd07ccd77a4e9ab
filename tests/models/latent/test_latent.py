"""Latent, with discrete, quadrature and Monte Carlo latent variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import emjax as em
from tests.reference import REFERENCE, assert_matches

FAITHFUL = np.asarray(em.datasets.load("faithful"))
LSAT = np.asarray(em.datasets.load("lsat6"), float)
PATTERNS, COUNTS = np.unique(LSAT, axis=0, return_counts=True)

MIXTURE = em.Latent(
    log_joint=lambda p, x, z: (
        jnp.log(p["weights"][z]) + norm.logpdf(x, p["mean"][z], jnp.sqrt(p["cov"][z])).sum()
    ),
    latent=em.Discrete(2),
    init=lambda key, data: {
        "weights": jnp.ones(2) / 2,
        "mean": jax.random.choice(key, data, (2,), replace=False),
        "cov": jnp.stack([data.var(axis=0)] * 2),
    },
    constraints={"weights": em.constraints.simplex, "cov": em.constraints.positive},
)


def two_parameter_logistic(params, x, z):
    logits = params["discrimination"] * (z - params["difficulty"])
    return norm.logpdf(z) + (x * logits - jax.nn.softplus(logits)).sum()


def flat_start(key, data):
    return {"discrimination": jnp.ones(5), "difficulty": jnp.zeros(5)}


def test_a_discrete_latent_reaches_the_optimum_of_the_built_in_mixture():
    result, expected = em.fit(MIXTURE, FAITHFUL, restarts=2), REFERENCE["faithful_diag"]
    assert result.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.01)
    built_in = em.Mixture(em.Gaussian("diag"), 2).posterior(result.params, FAITHFUL)
    np.testing.assert_allclose(MIXTURE.posterior(result.params, FAITHFUL), built_in, atol=1e-4)
    np.testing.assert_array_equal(MIXTURE.predict(result.params, FAITHFUL), built_in.argmax(1))


def test_labels_weights_temperature_and_singularities():
    params = {"weights": jnp.array([0.3, 0.7]), "mean": jnp.arange(2.0), "cov": jnp.ones(2)}
    x, weights = np.array([0.0, 1, 3]), np.array([2.0, 0, 1])
    table = np.log([0.3, 0.7]) + stats.norm.logpdf(x[:, None], [0, 1])
    rows = MIXTURE.prepare(em.Data(x, weights=weights, labels=[-1, -1, 0]))
    _, hard = jax.jit(lambda p: MIXTURE.e_step(p, rows, temperature=0.0))(params)
    assert hard == pytest.approx(2 * table[0].max() + table[2, 0])
    flawed = jax.jit(lambda p: list(MIXTURE.flaws(p, MIXTURE.prepare(x), {}).values()))
    assert not any(flawed(params))
    assert any(flawed(params | {"cov": jnp.array([1, 1e-14])}))


def test_values_of_single_rows_from_raw_data_and_nested_parameters():
    def log_joint(params, x, z):
        return jnp.log(0.5) + norm.logpdf(x, params["layers"][0]["mean"][z])

    params = {"layers": [{"mean": np.array([0.0, 2.0])}]}
    model, x = em.Latent(log_joint, em.Discrete(2), lambda key, data: params), [0.0, 1.0, 3.0]
    table = np.log(0.5) + stats.norm.logpdf(np.c_[x], [0, 2])
    np.testing.assert_allclose(model.log_joints(params, x), table, rtol=1e-5)
    data = em.Data(x, weights=[2.0, 0.0, 1.0])
    values = jax.jit(lambda p: model.pointwise_log_likelihood(p, data))(params)
    np.testing.assert_allclose(values, np.logaddexp(*table.T), rtol=1e-5)


def test_quadrature_reproduces_lsat6(x64):
    model = em.Latent(two_parameter_logistic, em.Quadrature(1), flat_start)
    result = em.fit(model, em.Data(PATTERNS, weights=COUNTS), restarts=1, tol=1e-9)
    assert_matches(result, "lsat6")
    assert not hasattr(model, "log_joints")


@pytest.mark.parametrize("latent", [em.Quadrature(2, 3), em.MonteCarlo(2)], ids=repr)
def test_a_normal_posterior_far_from_zero_and_in_any_units(latent):
    def log_joint(params, x, z, covariates):
        prior = norm.logpdf(z, jnp.array([3e6, 0]), params["scale"]).sum()
        return prior + norm.logpdf(x, covariates @ z, 0.5)

    model = em.Latent(log_joint, latent, lambda key, data: {"scale": jnp.ones(2)})
    scale, x = np.array([1e6, 1e-6]), np.linspace(-4, 9, 20)
    data = em.Data(x, covariates=np.tile(1 / scale, (20, 1)))
    error = float(model.sampling_error({"scale": scale}, data))
    assert 0 < error < 0.1 if model.sampled else error == 0
    expected = stats.norm.logpdf(x, 3, 1.5).sum()
    assert model.log_likelihood({"scale": scale}, data) == pytest.approx(
        expected, abs=1e-3 + 3 * error
    )
    mean, cov = model.posterior({"scale": scale}, data)
    slack = 0.2 if model.sampled else 1e-4
    np.testing.assert_allclose(mean[:, 1] / 1e-6, (x - 3) / 2.25, atol=slack)
    np.testing.assert_allclose(cov[:, 0, 1], -1 / 2.25, atol=slack)


@pytest.mark.slow
def test_monte_carlo_lands_within_its_own_error_of_lsat6():
    model = em.Latent(two_parameter_logistic, em.MonteCarlo(1), flat_start)
    # Copies of a pattern each get their own draws, which one heavy row would not.
    copies = np.ones(len(COUNTS), int)
    for _ in COUNTS:
        copies[(COUNTS / copies).argmax()] += 1
    data = em.Data(np.repeat(PATTERNS, copies, axis=0), weights=np.repeat(COUNTS / copies, copies))
    result = em.fit(model, data, restarts=1, method=em.EM())
    best, error = REFERENCE["lsat6"]["log_likelihood"], model.sampling_error(result.params, data)
    assert 0 < error < 1
    assert abs(result.log_likelihood - best) < 3 * error
    assert best - em.IRT().log_likelihood(result.params, data) < error


def test_mistakes_are_named():
    with pytest.raises(TypeError, match=r"em\.Discrete\(k\)"):
        em.Latent(two_parameter_logistic, 2, flat_start)
    with pytest.raises(ValueError, match=r"use em\.MonteCarlo\(20\)"):
        em.Quadrature(20)
    with pytest.raises(TypeError, match="Sum over the columns"):
        em.fit(em.Latent(lambda p, x, z: x, em.Discrete(2), flat_start), LSAT)
    with pytest.raises(em.DataError, match="takes no"):
        em.fit(MIXTURE, em.Data(FAITHFUL, covariates=FAITHFUL))
    with pytest.raises(em.DataError, match="one row an observation"):
        em.fit(MIXTURE, (LSAT, FAITHFUL))
