"""A family's own closed form, `Family.weighted_fit`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import emjax as em
from emjax.core.problem import make_problem

RANDOM = np.random.default_rng(0)
X = np.r_[RANDOM.normal(-2, 1, 30), RANDOM.normal(2, 0.5, 20)]
START = {"weights": [0.5, 0.5], "loc": [-1.0, 1.0], "scale": [1.0, 1.0]}
RESPONSIBILITIES = special.softmax(stats.norm.logpdf(X, [[-1], [1]]), axis=0)
COUNTS, TOTALS = RESPONSIBILITIES.sum(axis=1), RESPONSIBILITIES @ X


class Normal(em.Family):
    constraints = {"scale": em.constraints.positive}

    def init(self, key, data):
        return {"loc": jax.random.choice(key, data.values), "scale": data.values.std(axis=0)}

    def log_prob(self, params, x):
        return norm.logpdf(x, params["loc"], params["scale"]).sum()

    def weighted_fit(self, params, data):
        loc = jnp.average(data.values, axis=0, weights=data.weights)
        variance = jnp.average((data.values - loc) ** 2, axis=0, weights=data.weights)
        return {"loc": loc, "scale": jnp.sqrt(variance)}


def squares(loc):
    return (RESPONSIBILITIES * (X - np.reshape(loc, (-1, 1))) ** 2).sum(axis=1)


def test_a_step_is_the_closed_form_and_ignores_rows_that_count_for_nothing(precision):
    data = em.Data(np.r_[np.nan, X, 1e30], weights=np.r_[1, np.ones(50), 0])
    params = em.step(em.Mixture(Normal(), 2), START, data)
    rtol = 1e-5 if precision == "float32" else 1e-12
    np.testing.assert_allclose(params["loc"][:, 0], TOTALS / COUNTS, rtol)
    np.testing.assert_allclose(params["scale"][:, 0] ** 2, squares(TOTALS / COUNTS) / COUNTS, rtol)


def test_no_gradient_ascent_runs_and_none_is_declared():
    model = em.Mixture(Normal(), 2)
    assert "while" not in str(jax.make_jaxpr(lambda: em.step(model, START, X))())
    assert model.partial_m_step == ()
    assert Normal().replace(shared=("loc",)).partial_m_step == ("*",)


def test_an_empty_component_stays_as_it_is_and_has_finite_derivatives():
    def step(x):
        return em.step(em.Mixture(Normal(), 2), START | {"weights": [1.0, 0.0]}, x)["loc"][:, 0]

    loc, slope = jax.jit(lambda x: (step(x), jax.grad(lambda x: step(x).sum())(x)))(X)
    np.testing.assert_allclose(loc, [X.mean(), 1], rtol=1e-5)
    np.testing.assert_allclose(slope, 1 / 50, rtol=1e-5)


def test_a_fixed_location_changes_the_best_scale():
    params = em.step(em.Mixture(Normal(), 2), START, X, fixed={"loc": [-1.0, np.nan]})
    loc = [-1, TOTALS[1] / COUNTS[1]]
    np.testing.assert_allclose(params["loc"][:, 0], loc, rtol=2e-3)
    np.testing.assert_allclose(params["scale"][:, 0] ** 2, squares(loc) / COUNTS, rtol=2e-3)


@pytest.mark.slow
def test_a_shared_scale_is_pooled():
    params = em.step(em.Mixture(Normal().replace(shared=("scale",)), 2), START | {"scale": 1}, X)
    np.testing.assert_allclose(params["loc"][:, 0], TOTALS / COUNTS, rtol=2e-3)
    np.testing.assert_allclose(params["scale"] ** 2, [squares(TOTALS / COUNTS).sum() / 50], 2e-3)


@pytest.mark.slow
def test_a_prior_that_the_closed_form_leaves_out_still_counts():
    class Penalised(Normal):
        def log_prior(self, params):
            return -5 / params["scale"][0] ** 2

    params = em.step(em.Mixture(Penalised(), 2), START, X)
    expected = (squares(TOTALS / COUNTS) + 10) / COUNTS
    np.testing.assert_allclose(params["scale"][:, 0] ** 2, expected, rtol=2e-3)


def test_a_regression_gets_its_covariates_in_an_hmm():
    class Slope(em.Family):
        def init(self, key, data):
            return {"slope": jax.random.normal(key)}

        def log_prob(self, params, x, covariates):
            return norm.logpdf(x[0], params["slope"] * covariates[0])

        def weighted_fit(self, params, data):
            weighted = data.weights * data.covariates[:, 0]
            return {"slope": weighted @ data.values[:, 0] / (weighted @ data.covariates[:, 0])}

    z = np.linspace(1, 2, 50)
    # A chain without memory has a mixture's responsibilities.
    start = {"initial": [0.5, 0.5], "transition": np.full((2, 2), 0.5), "slope": [-1.0, 1.0]}
    params = em.step(em.HMM(Slope(), 2), start, em.Data(X, covariates=z, lengths=[37, 13]))
    weights = special.softmax(stats.norm.logpdf(X, [-z, z]), axis=0)
    np.testing.assert_allclose(params["slope"], weights @ (z * X) / (weights @ z**2), rtol=1e-4)


@pytest.mark.slow
def test_check_names_the_parameter_of_a_wrong_closed_form():
    class Hasty(Normal):
        def weighted_fit(self, params, data):
            fitted = super().weighted_fit(params, data)
            return fitted | {"scale": 1.2 * fitted["scale"]}

    assert em.check(em.Mixture(Normal(), 2), X).ok
    failure = em.check(em.Mixture(Hasty(), 2), X).failures[0]
    assert (failure.check, failure.parameter) == ("stationarity", "scale")


def test_a_result_of_the_wrong_shape_is_named():
    class Flat(Normal):
        def weighted_fit(self, params, data):
            return params | {"loc": data.values.mean()}

    with pytest.raises(
        TypeError, match=r"Flat\.weighted_fit returned .*'loc': \(\).*'loc': \(1,\)"
    ):
        em.fit(em.Mixture(Flat(), 2), X)


def test_partly_missing_rows_are_refused_if_only_the_closed_form_cannot_take_them():
    class Skipping(Normal):
        def log_prob(self, params, x):
            logs = norm.logpdf(jnp.nan_to_num(x), params["loc"], params["scale"])
            return jnp.where(jnp.isnan(x), 0, logs).sum()

    values = np.c_[X, X[::-1]]
    values[3, 1] = np.nan
    with pytest.raises(em.DataError, match=r"row 3, column 1.*Skipping\.weighted_fit"):
        em.fit(em.Mixture(Skipping(), 2), values)


def test_a_spread_of_exactly_zero_is_a_collapse():
    model = em.Mixture(Normal(), 2)
    params = {"loc": jnp.array([[X[0]], [1.0]]), "scale": jnp.array([[0.0], [1.0]])}
    assert list(jax.jit(model.family.runaways)(params, model.prepare(X), {}).values()) == [True]


class Misnamed(em.Family):
    init, log_prob = Normal.init, Normal.log_prob

    def m_step(self, params, stats, data):
        return params


class Ignored(em.Poisson):
    def weighted_fit(self, params, data):
        return params


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (Misnamed(), r"Misnamed\.m_step is never called.*weighted_fit\(params, data\)"),
        (em.Product(y=(em.Mixture(Misnamed(), 2), 0)), r"Misnamed\.m_step is never called"),
        (Ignored(), r"Ignored\.weighted_fit is never called.* as maximize\("),
    ],
)
def test_a_closed_form_that_would_never_run_is_reported(family, message):
    with pytest.warns(UserWarning, match=message) as caught:
        make_problem(em.Mixture(family, 2), np.arange(8.0))
    assert len(caught) == 1
