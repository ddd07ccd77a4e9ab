import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import poisson

import emjax as em
from emjax.core.problem import make_problem
from emjax.methods.anderson import _ridge_regression
from emjax.methods.common.space import project
from emjax.methods.default import default_method
from tests.reference import REFERENCE
from tests.user_models import TwoPoissons

DEATHS = em.datasets.load("deaths")
OPTIMUM = REFERENCE["deaths"]["log_likelihood"]
START = {"weight": 0.3, "rate": [1.0, 2.5]}


def fit(method, model=None, **options):
    return em.fit(model or TwoPoissons(), DEATHS, init=START, method=method, **options)


def em_step(vector):
    """One EM step on (weight, rate, rate), in NumPy."""
    return from_statistics(statistics(vector))


def statistics(vector):
    counts, days = DEATHS[:, :1], DEATHS[:, 1:]
    joint = np.array([vector[0], 1 - vector[0]]) * vector[1:] ** counts * np.exp(-vector[1:])
    shares = days * joint / joint.sum(axis=1, keepdims=True)
    return np.array([shares.sum(0), (shares * counts).sum(0)])


def from_statistics(stats):
    return np.array([stats[0, 0] / stats[0].sum(), *stats[1] / stats[0]])


def as_vector(result):
    return np.array([result.params["weight"], *result.params["rate"]])


@pytest.mark.parametrize(
    ("method", "most"),
    [
        (em.SQUAREM(), 100),
        (em.Anderson(), 50),
        (em.ConjugateGradient(), 50),
        (em.QuasiNewton(), 30),
        (em.Newton(), 50),
        (em.AlphaEM(0.8), 200),
    ],
    ids=repr,
)
def test_needs_few_of_the_2586_steps_that_em_does(x64, method, most):
    result = fit(method, stop="params", tol=1e-8)
    assert result.restarts.n_evaluations[0] <= most
    np.testing.assert_allclose(result.params["weight"], REFERENCE["deaths"]["weights"][0], 1e-5)


@pytest.mark.parametrize("method", [None, em.QuasiNewton()], ids=repr)
def test_the_default_rule_stops_no_restart_early(precision, method):
    result = em.fit(TwoPoissons(), DEATHS, method=method)
    tolerance = 0.05 if precision == "float32" else 0.01
    np.testing.assert_allclose(result.restarts.log_likelihood, OPTIMUM, rtol=0, atol=tolerance)
    assert np.median(result.restarts.n_evaluations) < 120


@pytest.mark.parametrize("method", [None, em.QuasiNewton()], ids=repr)
def test_stays_at_the_optimum_in_float32(method):
    result = em.fit(TwoPoissons(), DEATHS, method=method, tol=0, max_iter=1000)
    assert (result.restarts.n_iter == 1000).all()
    np.testing.assert_allclose(result.restarts.log_likelihood, OPTIMUM, rtol=0, atol=0.01)


def test_alpha_of_minus_one_is_plain_em(x64):
    expected = np.array([0.3, 1.0, 2.5])
    for _ in range(20):
        expected = em_step(expected)
    result = fit(em.AlphaEM(-1), tol=0, max_iter=20)
    np.testing.assert_allclose(as_vector(result), expected, rtol=1e-12)


def test_alpha_em_extrapolates_the_statistics(x64):
    start = np.array([0.3, 1.0, 2.5])
    expected = from_statistics(1.25 * statistics(em_step(start)) - 0.25 * statistics(start))
    result = fit(em.AlphaEM(-0.5), tol=0, max_iter=2)
    np.testing.assert_allclose(as_vector(result), expected, rtol=1e-12)


def test_andersons_ridge_leaves_the_share_asked_for(x64):
    rng = np.random.default_rng(0)
    rows, target = rng.normal(size=(3, 8)) * [[1], [0.1], [0.01]], rng.normal(size=8)
    full = np.linalg.lstsq(rows.T, target)[0]
    for share in (0.01, 0.5, 0.99):
        gamma = np.asarray(_ridge_regression(rows, target, jnp.array(share)))
        np.testing.assert_allclose(gamma @ gamma / (full @ full), share, rtol=0.05)


class NaNBeyondLimit(TwoPoissons):
    """Gives NaN beyond a weight that lies between the start and the optimum."""

    def e_step(self, params, data):
        stats, log_likelihood = super().e_step(params, data)
        return stats, jnp.where(params["weight"] > 0.33, jnp.nan, log_likelihood)


@pytest.mark.parametrize("method", [em.SQUAREM(), em.Anderson(), em.QuasiNewton()], ids=repr)
def test_only_a_nan_that_em_itself_reaches_ends_a_run(x64, method):
    with pytest.warns(em.ConvergenceWarning, match="NaN"):
        result = fit(method, NaNBeyondLimit())
    assert result.status == em.Status.NON_FINITE
    assert as_vector(result)[0] <= 0.33 < em_step(as_vector(result))[0]


class Mistaken(TwoPoissons):
    def m_step(self, params, stats, data):
        new = super().m_step(params, stats, data)
        return new | {"rate": 1.2 * new["rate"]}


def test_the_default_does_not_hide_a_wrong_m_step(x64):
    with pytest.warns(em.ConvergenceWarning, match="fell"):
        assert fit(None, Mistaken()).status == em.Status.DECREASED


class Shrunk(TwoPoissons):
    monotone = False

    def m_step(self, params, stats, data):
        rows, total = stats
        return {"weight": (rows[0] + 5) / (rows.sum() + 10), "rate": (total + 10) / (rows + 5)}


def test_the_default_finds_the_fixed_point_of_a_model_that_is_not_monotone(x64):
    quick, plain = (fit(method, Shrunk(), stop="params", tol=1e-10) for method in (None, em.EM()))
    np.testing.assert_allclose(as_vector(quick), as_vector(plain), rtol=1e-6)
    assert quick.restarts.n_evaluations[0] < plain.restarts.n_evaluations[0] / 3


def test_the_default_suits_the_model_and_the_data():
    class Undeclared(TwoPoissons):
        constraints = {}

    assert default_method(make_problem(Undeclared(), DEATHS)[1]) == em.EM()
    assert default_method(make_problem(TwoPoissons(), DEATHS)[1]) == em.SQUAREM()
    large = np.tile(DEATHS, (1000, 1))
    assert default_method(make_problem(TwoPoissons(), large)[1]) == em.QuasiNewton()
    assert default_method(make_problem(Shrunk(), large)[1]) == em.SQUAREM()


def test_the_default_goes_on_where_float32_hides_its_gains():
    # The likelihood is 30 times as steep, and its rounding 30 times as coarse.
    large = np.tile(DEATHS, (1000, 1)) * [1, 0.03]
    found = em.fit(TwoPoissons(), large, restarts=8).restarts.params
    for weight, *rate in np.column_stack([found["weight"], found["rate"]]).astype(float):
        chances = poisson.pmf(DEATHS[:, :1], rate) @ [weight, 1 - weight]
        assert 30 * (OPTIMUM - DEATHS[:, 1] @ np.log(chances)) < 0.05


def test_an_extrapolation_is_projected_where_it_breaks_a_constraint():
    fixed = {"weights": [0.2, np.nan, np.nan, np.nan]}
    _, problem = make_problem(em.Mixture(em.Gaussian(), 4), em.datasets.load("faithful"), fixed)
    cov = np.array([np.eye(2)] * 4)
    valid = {"weights": np.array([0.2, 0.0, 0.1, 0.7]), "mean": np.zeros((4, 2)), "cov": cov}
    extrapolated = {
        "weights": np.array([0.3, 0.1, -0.1, 0.9]),
        "mean": np.ones((4, 2)),
        "cov": 2 * cov,
    }
    extrapolated["cov"][0] = [[1, 2], [2, 1]]
    projected = jax.jit(project)(problem, extrapolated, valid)
    np.testing.assert_allclose(projected["weights"], [0.2, 0, 0.08, 0.72], rtol=1e-6)
    np.testing.assert_array_equal(projected["cov"][:, 0, 0], [1, 2, 2, 2])
    np.testing.assert_array_equal(projected["cov"][:, 0, 1], 0)
    np.testing.assert_array_equal(projected["mean"], 1)


def test_the_default_works_under_jit_and_vmap(x64):
    solve = jax.jit(jax.vmap(lambda data: em.solve(TwoPoissons(), data, init=START, max_iter=200)))
    result = solve(np.stack([DEATHS, DEATHS * [1, 2]]))
    np.testing.assert_allclose(result.log_likelihood, [OPTIMUM, 2 * OPTIMUM], rtol=0, atol=0.01)


def test_refuses_what_it_cannot_do():
    class NoQ(TwoPoissons):
        q = em.Model.q

    with pytest.raises(ValueError, match=r"QuasiNewton needs q\("):
        fit(em.QuasiNewton(), NoQ())
    wide = np.random.default_rng(0).normal(size=(200, 40))
    with pytest.raises(ValueError, match="at most 2,000 parameters, and this model has 3,282"):
        em.fit(em.Mixture(em.Gaussian(), 2), wide, method=em.Newton())
    with pytest.raises(ValueError, match="alpha must be"):
        em.AlphaEM(2)
    with pytest.raises(ValueError, match="order must be"):
        em.Anderson(0)


def test_quasi_newton_does_not_stall_against_a_boundary(x64):
    random = np.random.default_rng(0)
    model = em.Tomography(system := random.exponential(size=(60, 6)) ** 2, (2, 3))
    for _ in range(20):
        counts = random.poisson(system @ (random.random(6) * (random.random(6) < 0.6) + 0.01))
        plain, fast = (em.fit(model, counts, method=m) for m in (em.EM(), em.QuasiNewton()))
        assert fast.log_likelihood > plain.log_likelihood - 0.01


class Drifting(em.Model):
    """Reaches a plateau, on which its slopes predict a gain that never shows."""

    def init(self, key, x):
        return {"idle": 0.0}

    def e_step(self, params, x):
        return (), -jnp.maximum(20 - params["idle"], 0)

    def q(self, params, stats, x):
        return params["idle"] / 100

    def m_step(self, params, stats, x):
        return {"idle": params["idle"] + 1}


def test_slopes_that_predict_a_gain_for_ever_do_not_keep_a_fit_going():
    result = em.fit(
        Drifting(), np.ones(3), init={"idle": 0}, method=em.ConjugateGradient(), max_iter=500
    )
    assert result.converged
