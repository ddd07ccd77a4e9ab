import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import xlogy

import emjax as em
from tests.reference import REFERENCE
from tests.user_models import LINKAGE_COUNTS, Linkage, TwoPoissons

FAITHFUL = np.asarray(em.datasets.load("faithful"))
MIXTURE = em.Mixture(em.Gaussian(), 2)
OPTIMUM = {name: np.array(REFERENCE["faithful_full"][name]) for name in ("weights", "mean", "cov")}
Y = np.random.default_rng(0).normal(0, 1, 200)
Y = (Y - Y.mean()) / Y.std()


class Noisy(em.Model):
    """y = a + b + z + e, with z ~ N(0, var) hidden and e ~ N(0, 1). Only a + b is identified."""

    constraints = {"var": em.constraints.positive}

    def init(self, key, y):
        return {"a": 0.0, "b": 0.0, "var": 1.0}

    def e_step(self, params, y):
        total, residual = params["var"] + 1, y - params["a"] - params["b"]
        share = params["var"] / total
        return (share * residual, share), -0.5 * (jnp.log(total) + residual**2 / total).sum()

    def q(self, params, stats, y):
        (z, variance), var = stats, params["var"]
        noise = (y - params["a"] - params["b"] - z) ** 2
        return -0.5 * (noise + jnp.log(var) + (z**2 + variance) / var).sum()


class Counts(em.Model):
    constraints = {"probs": em.constraints.simplex}

    def init(self, key, counts):
        return {"probs": jnp.ones(3) / 3}

    def e_step(self, params, counts):
        return (), self.q(params, (), counts)

    def q(self, params, stats, counts):
        return xlogy(counts, params["probs"]).sum()


def test_linkage_has_the_textbook_error_and_rate(precision):
    expected = REFERENCE["linkage"]
    params, rtol = {"theta": expected["theta"]}, 1e-8 if precision == "float64" else 1e-5
    errors = em.standard_errors(Linkage(), params, LINKAGE_COUNTS)
    assert errors["theta"].dtype == precision
    np.testing.assert_allclose(errors["theta"], expected["standard_error"], rtol)
    diagnosis = em.diagnose(Linkage(), params, LINKAGE_COUNTS)
    assert diagnosis.kind == "maximum"
    assert diagnosis.gradient_norm < 1e-4
    np.testing.assert_allclose(diagnosis.rate, expected["rate"], rtol)
    np.testing.assert_allclose(diagnosis.covariance, [[errors["theta"] ** 2]], 1e-6)


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e6)])
def test_faithful_errors_in_any_units(units, precision):
    scales = {"weights": 1, "mean": np.array(units), "cov": np.outer(units, units)}
    params = {name: value * scales[name] for name, value in OPTIMUM.items()}
    errors = em.standard_errors(MIXTURE, params, FAITHFUL * units)
    for name, found in errors.items():
        expected = np.array(REFERENCE["faithful_standard_errors"][name]) * scales[name]
        np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_identical_components_are_no_maximum(precision):
    mean, cov = FAITHFUL.mean(0), np.cov(FAITHFUL.T, bias=True)
    params = {"weights": [0.5, 0.5], "mean": [mean, mean], "cov": [cov, cov]}
    diagnosis = em.diagnose(MIXTURE, params, FAITHFUL)
    assert diagnosis.kind == "saddle"
    assert diagnosis.rate > 1
    with pytest.warns(em.ConvergenceWarning, match="no maximum"):
        em.standard_errors(MIXTURE, params, FAITHFUL)


def test_a_point_on_a_slope_is_not_stationary(precision):
    assert em.diagnose(Linkage(), {"theta": 0.5}, LINKAGE_COUNTS).kind == "not stationary"
    with pytest.warns(em.ConvergenceWarning, match="slope"):
        em.standard_errors(MIXTURE, OPTIMUM | {"weights": [0.5, 0.5]}, FAITHFUL)


def test_a_slow_problem_is_a_maximum_with_the_rate_of_its_iterates(precision):
    deaths = np.asarray(em.datasets.load("deaths"), float)
    expected = REFERENCE["deaths"]
    params = {"weight": expected["weights"][0], "rate": np.ravel(expected["rate"])}
    diagnosis = em.diagnose(TwoPoissons(), params, deaths)
    assert diagnosis.kind == "maximum"

    def step(vector):
        joint = (
            np.array([vector[0], 1 - vector[0]]) * vector[1:] ** deaths[:, :1] / np.exp(vector[1:])
        )
        shares = deaths[:, 1:] * joint / joint.sum(1, keepdims=True)
        return np.append(shares[:, 0].sum() / shares.sum(), deaths[:, 0] @ shares / shares.sum(0))

    point = np.append(params["weight"], params["rate"])
    jacobian = [(step(point + h) - step(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(diagnosis.rate, np.linalg.eigvals(jacobian).real.max(), atol=1e-5)


def test_only_unidentified_entries_are_nan(precision):
    params, y = {"a": 1.0, "b": -1.001, "var": 3.0}, 2 * Y
    assert em.diagnose(Noisy(), params, y).kind == "ridge"
    with pytest.warns(em.ConvergenceWarning, match="a, b are unidentified"):
        errors = em.standard_errors(Noisy(), params, y)
    assert np.isnan([errors["a"], errors["b"]]).all()
    np.testing.assert_allclose(errors["var"], 4 * np.sqrt(2 / 200), rtol=1e-4)


def test_fixed_entries_are_known(precision):
    errors = em.standard_errors(Noisy(), {"a": 0, "b": 0, "var": 3}, 2 * Y, fixed={"b": 0})
    assert errors["b"] == 0
    np.testing.assert_allclose(errors["a"], 2 / np.sqrt(200), rtol=1e-4)


@pytest.mark.parametrize("var", [1e-4, 1e-7, 1e-13, 0.0])
def test_a_variance_on_its_way_to_zero_is_on_the_boundary(var, precision):
    arguments = Noisy(), {"a": 0, "b": 0, "var": var}, 0.8 * Y
    assert em.diagnose(*arguments, fixed={"b": 0}).kind == "boundary"
    with pytest.warns(em.ConvergenceWarning, match="var are on a boundary"):
        errors = em.standard_errors(*arguments, fixed={"b": 0})
    assert np.isnan(errors["var"])
    np.testing.assert_allclose(errors["a"], 1 / np.sqrt(200), rtol=1e-3)


@pytest.mark.parametrize("last", [0.0, 1e-20, 1e-6])
def test_a_probability_of_zero_is_on_the_boundary(last, precision):
    with pytest.warns(em.ConvergenceWarning, match="boundary"):
        errors = em.standard_errors(Counts(), {"probs": [0.3, 0.7, last]}, [30.0, 70.0, 0.0])
    np.testing.assert_allclose(errors["probs"], [0.0021**0.5, 0.0021**0.5, np.nan], rtol=1e-4)


def test_a_boundary_that_repels_is_no_maximum(x64):
    diagnosis = em.diagnose(Noisy(), {"a": 0, "b": 0, "var": 1e-6}, 2 * Y, fixed={"b": 0})
    assert diagnosis.kind == "saddle"


def test_a_model_that_insists_on_float32_keeps_it():
    class Narrow(Linkage):
        def e_step(self, params, data):
            return super().e_step({"theta": lax.mul(params["theta"], jnp.float32(1))}, data)

    errors = em.standard_errors(Narrow(), {"theta": REFERENCE["linkage"]["theta"]}, LINKAGE_COUNTS)
    np.testing.assert_allclose(errors["theta"], REFERENCE["linkage"]["standard_error"], 1e-5)


def test_invalid_parameters_are_named():
    with pytest.raises(ValueError, match=r"params\['theta'\] must be between 0 and 1"):
        em.diagnose(Linkage(), {"theta": 1.5}, LINKAGE_COUNTS)
