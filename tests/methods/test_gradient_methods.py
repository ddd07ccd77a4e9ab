import jax
import numpy as np
import optax
import pytest

import emjax as em
from tests.reference import REFERENCE
from tests.user_models import LINKAGE_COUNTS, Linkage

ERUPTIONS = np.asarray(em.datasets.load("faithful"))[:, 0]
COUNTS = np.array(LINKAGE_COUNTS, float)
THETA = (15 + np.sqrt(53809)) / 394


class Normal(em.Family):
    constraints = {"scale": em.constraints.positive}

    def init(self, key, data):
        return {"loc": jax.random.choice(key, data.values), "scale": data.values.std(axis=0)}

    def log_prob(self, params, x):
        return jax.scipy.stats.norm.logpdf(x, params["loc"], params["scale"]).sum()


class Pair(em.Model):
    """Rows (x, y) with y ~ N(a + b x, 1): nothing is hidden, and a and b are correlated."""

    def init(self, key, data):
        return {"a": 0.0, "b": 0.0}

    def e_step(self, params, data):
        return (), self.q(params, (), data)

    def q(self, params, stats, data):
        return -((data[:, 1] - params["a"] - params["b"] * data[:, 0]) ** 2).sum() / 2


@pytest.mark.parametrize("units", [1e-6, 1.0, 1e6])
@pytest.mark.slow
def test_a_family_with_only_a_density_reaches_the_optimum_in_any_units(units):
    data = np.asarray(em.datasets.load("faithful")) * [units, 1 / units]
    result = em.fit(em.Mixture(Normal(), 2), data, restarts=2)
    expected = REFERENCE["faithful_diag"]
    assert result.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.01)
    np.testing.assert_allclose(
        result.params["loc"] / np.array([units, 1 / units]), expected["mean"], rtol=1e-3
    )


@pytest.mark.parametrize("tie", [0.0, 6.0])
def test_a_family_with_only_a_density_is_seen_to_collapse(tie):
    x = np.append(ERUPTIONS[4:], [tie] * 4)
    init = {"weights": [0.5, 0.5], "loc": [[tie, 3.5], [2, 4.3]], "scale": [[0.01, 1], [0.3, 0.4]]}
    result = em.fit(em.Mixture(Normal(), 2), x, init=init)
    assert list(result.restarts.status) == [em.Status.DEGENERATE, em.Status.CONVERGED]
    assert result.converged
    assert "no wider than rounding" in str(result)


@pytest.mark.parametrize(
    "method",
    [
        em.GEM(),
        em.GEM(optax.sgd(1e3), steps=2),
        em.GEM(optax.lbfgs(), steps=3),
        em.Gradient(),
        em.Gradient(optax.adam(50.0)),
    ],
    ids=["gem", "gem-sgd", "gem-lbfgs", "gradient", "gradient-adam"],
)
def test_any_optimiser_at_any_rate_rises_to_the_maximum(method):
    result = em.fit(Linkage(), COUNTS, method=method, restarts=3)
    np.testing.assert_allclose(result.restarts.params["theta"], THETA, atol=2e-3)
    assert (result.restarts.status == em.Status.CONVERGED).all()
    assert np.diff(result.restarts.history).min() >= -1e-3


def test_a_rate_a_thousand_times_too_large_never_lowers_a_mixture(x64):
    method = em.GEM(optax.adam(50.0), steps=10)
    start = {"weights": [0.5, 0.5], "loc": [3.0, 4.0], "scale": [1.0, 1.0]}
    result = em.fit(em.Mixture(Normal(), 2), ERUPTIONS, method=method, init=start)
    assert result.log_likelihood == pytest.approx(-276.3600, abs=0.01)
    assert np.diff(result.restarts.history).min() >= -1e-10


@pytest.mark.parametrize("kind", [em.GEM, em.Gradient])
def test_a_stalled_optimiser_has_not_converged(kind):
    with pytest.warns(em.ConvergenceWarning, match="not converged"):
        result = em.fit(
            Linkage(), COUNTS, method=kind(optax.sgd(1e-12)), init={"theta": 0.1}, max_iter=50
        )
    assert result.status == em.Status.MAX_ITER


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
@pytest.mark.slow
def test_an_ascent_does_not_stop_where_the_fast_path_does(optimizer):
    x = np.random.default_rng(0).normal(size=272) + np.repeat([0, 1e3], 136)
    model, wide = em.Mixture(em.Gaussian("diag"), 2), {"mean": [0, 1e3], "cov": [1e4, 1e4]}
    result = em.fit(model, x, init=wide | {"weights": [0.5, 0.5]}, method=em.Gradient(optimizer))
    np.testing.assert_allclose(result.params["cov"][:, 0], x.reshape(2, -1).var(axis=1), rtol=0.02)


def test_ecm_takes_the_blocks_in_order(x64):
    x, y = data = np.array([[1.0, 2, 3, 5], [2, 1, 4, 6]])
    result = em.fit(Pair(), data.T, method=em.ECM(["b"]), restarts=1, tol=0, max_iter=1)
    b = x @ y / (x @ x)
    np.testing.assert_allclose([result.params["b"], result.params["a"]], [b, (y - b * x).mean()])


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="optax optimiser"):
        em.GEM(optax.adam)
    with pytest.raises(ValueError, match="steps"):
        em.GEM(steps=0)
    for blocks in ("theta", [], [[]], [1], None):
        with pytest.raises(ValueError, match="blocks must be"):
            em.ECM(blocks)
    with pytest.raises(ValueError, match="no parameter 'rate'; its names are theta"):
        em.fit(Linkage(), COUNTS, method=em.ECM(["rate"]))
