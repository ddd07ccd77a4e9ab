"""Censored and truncated regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import emjax as em
from emjax.models.censored.truncated_normal import TruncatedNormal
from tests.reference import REFERENCE, assert_matches

AFFAIRS = em.datasets.load("affairs")
Y, X = AFFAIRS[:, 0], AFFAIRS[:, 1:]
TOBIT = em.CensoredRegression(lower=0)
STANDARD = {"intercept": 0.0, "coef": [], "scale": 1.0}
START = {"intercept": 1.0, "coef": np.zeros(5), "scale": 5.0}


def affairs(y=Y, x=X, **more):
    return em.Data(y, covariates=x, **more)


def long_waits():
    eruptions, waiting = em.datasets.load("faithful").T
    return em.Data(waiting[waiting > 60.5], covariates=eruptions[waiting > 60.5])


def tobit_log_likelihood(intercept, coef, scale):
    latent = stats.norm(intercept + X @ coef, scale)
    return np.where(Y > 0, latent.logpdf(Y), latent.logcdf(0)).sum()


def test_truncated_normal_matches_scipy_everywhere(precision):
    low = np.array([-np.inf, -np.inf, -1, 0, 3, 40, -np.inf, 39, -9, -6, 2, -np.inf])
    high = np.array([np.inf, 0.5, 2, np.inf, np.inf, np.inf, -40, 39.5, 1, np.inf, 2.125, -5])

    @jax.jit
    def describe(low, high):
        normal = TruncatedNormal.of(jnp.zeros(len(low)), 1.0, low, high)
        mean, variance = normal.moments()
        return normal.log_integral() - normal.distance**2 / 2, normal.mode + mean, variance

    log_mass, mean, variance = describe(low, high)
    truth, tolerance = stats.truncnorm(low, high), 3e-6 if precision == "float32" else 1e-11
    point = truth.mean()
    expected = stats.norm.logpdf(point) - truth.logpdf(point) + np.log(2 * np.pi) / 2
    np.testing.assert_allclose(log_mass, expected, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(mean, point, rtol=tolerance, atol=tolerance)
    # SciPy's own variance loses half its digits 40σ out.
    np.testing.assert_allclose(variance, truth.var(), rtol=max(3 * tolerance, 1e-6))


def test_affairs_matches_the_reference_with_its_standard_errors(x64):
    result = em.fit(TOBIT, affairs(), tol=1e-9)
    assert_matches(result, "affairs_censored")
    errors = em.standard_errors(result.model, result.params, affairs())
    for name in ("intercept", "coef"):
        expected = REFERENCE["affairs_censored"][f"se_{name}"]
        np.testing.assert_allclose(errors[name], expected, rtol=1e-3)


def test_faithful_truncated_matches_the_reference_from_a_distant_start(x64):
    start = {"intercept": 20.0, "coef": [0.0], "scale": 30.0}
    result = em.fit(em.TruncatedRegression(lower=60.5), long_waits(), init=start, tol=1e-9)
    assert_matches(result, "faithful_truncated")


def test_default_fits_in_float32_end_at_the_reference():
    cases = {
        "affairs_censored": (TOBIT, affairs()),
        "faithful_truncated": (em.TruncatedRegression(lower=60.5), long_waits()),
    }
    for case, arguments in cases.items():
        expected = REFERENCE[case]["log_likelihood"]
        assert em.fit(*arguments).log_likelihood == pytest.approx(expected, abs=0.01)


def test_units_offsets_and_near_collinearity_change_nothing(precision):
    mixed = X * [1e6, 1e-6, 1, 1, 1] + [0, 0, 2000, 0, 0]
    mixed[:, 4] = X[:, 3] + X[:, 4] / 1024
    result = em.fit(TOBIT, affairs(Y * 1e-6, mixed))
    expected = REFERENCE["affairs_censored"]
    shift = (Y > 0).sum() * np.log(1e6)
    assert result.log_likelihood == pytest.approx(expected["log_likelihood"] + shift, abs=0.02)
    np.testing.assert_allclose(result.params["coef"][1], expected["coef"][1], rtol=0.01)


def test_limits_above_and_intervals_say_the_same_as_a_limit_below():
    params = {name: REFERENCE["affairs_censored"][name] for name in STANDARD}
    expected = tobit_log_likelihood(**params)
    mirrored = params | {"intercept": -params["intercept"]}
    above = em.CensoredRegression(upper=np.zeros(len(Y))).log_likelihood(mirrored, affairs(-Y, -X))
    assert above == pytest.approx(expected, abs=1e-3)
    for open_end in (-np.inf, np.nan):
        intervals = np.column_stack([np.where(Y > 0, Y, open_end), Y])
        found = em.CensoredRegression().log_likelihood(params, affairs(intervals))
        assert found == pytest.approx(expected, abs=1e-3)


def test_grouped_values_without_covariates_match_direct_maximisation():
    edges, counts = np.array([-np.inf, 1, 2, 4, 7, np.inf]), np.array([5, 9, 30, 41, 15])
    best = optimize.minimize(
        lambda v: -counts @ np.log(np.diff(stats.norm.cdf(edges, *v))), [4, 2], method="Nelder-Mead"
    )
    data = em.Data(np.column_stack([edges[:-1], edges[1:]]), weights=counts)
    result = em.fit(em.CensoredRegression(), data)
    assert result.params["coef"].shape == (0,)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    found = [result.params["intercept"], result.params["scale"]]
    np.testing.assert_allclose(found, best.x, rtol=2e-3)


def test_weights_repeat_rows_and_missing_responses_drop_them():
    weights = np.random.default_rng(0).integers(0, 4, len(Y))
    repeated = em.step(TOBIT, START, affairs(Y.repeat(weights), X.repeat(weights, axis=0)))
    missing = affairs(np.where(weights > 0, Y, np.nan), weights=np.maximum(weights, 1))
    for data in (affairs(weights=weights), missing):
        for name, value in em.step(TOBIT, START, data).items():
            np.testing.assert_allclose(value, repeated[name], rtol=1e-4, atol=1e-5)


def test_free_coefficients_are_best_given_the_fixed_ones(x64):
    def loss(v):
        return -tobit_log_likelihood(2.0, np.array([v[0], 0.3, *v[1:4]]), np.exp(v[4]))

    best = optimize.minimize(loss, [0, 0, 0, 0, 2])
    fixed = {"intercept": 2.0, "coef": [np.nan, 0.3, np.nan, np.nan, np.nan]}
    result = em.fit(TOBIT, affairs(), init=START, fixed=fixed, tol=1e-9)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert (result.params["intercept"], result.params["coef"][1]) == (2.0, 0.3)


def test_censoring_40_sigma_out_has_exact_values_and_gradients(precision):
    model, y = em.CensoredRegression(lower=-40, upper=40), np.array([-40.0, 0.5, 40, 40])
    hazard = np.exp(stats.norm.logpdf(40) - special.log_ndtr(-40))
    value, gradient = jax.value_and_grad(model.log_likelihood)(STANDARD, y)
    np.testing.assert_allclose(value, 3 * special.log_ndtr(-40) + stats.norm.logpdf(0.5), rtol=1e-6)
    np.testing.assert_allclose(gradient["intercept"], hazard + 0.5, rtol=1e-5)
    np.testing.assert_allclose(gradient["scale"], 120 * hazard - 0.75, rtol=1e-5)
    np.testing.assert_allclose(model.impute(STANDARD, y), [-hazard, 0.5, hazard, hazard], rtol=1e-6)


@pytest.mark.slow
def test_truncation_40_sigma_out_is_sampled_and_fitted(precision):
    model, truth = em.TruncatedRegression(lower=40), stats.truncnorm(40, np.inf)
    y = np.asarray(model.sample(STANDARD, 0, 1000), float)
    assert stats.kstest(y, truth.cdf).pvalue > 0.01
    assert model.log_likelihood(STANDARD, y) == pytest.approx(truth.logpdf(y).sum(), abs=2e-3)
    best = optimize.brentq(lambda m: stats.truncnorm.mean(40 - m, np.inf, m) - y.mean(), -20, 20)
    result = em.fit(model, y, init=STANDARD | {"intercept": 40.0}, fixed={"scale": 1.0})
    assert result.params["intercept"] == pytest.approx(best, abs=0.02)


def test_noise_far_below_the_signal_keeps_its_digits_in_float32():
    truth = {"intercept": 0.0, "coef": [0, 1, 0, 0, -2.0], "scale": 1e-3}
    result = em.fit(TOBIT, affairs(TOBIT.sample(truth, 0, len(X), covariates=X)))
    assert result.params["scale"] == pytest.approx(1e-3, rel=0.1)


def test_runaway_and_boundary_estimates_are_reported():
    separating = X.copy()
    separating[:, 0] = (Y == 0) & (np.arange(len(Y)) < 20)
    with pytest.warns(em.ConvergenceWarning, match="runs away"):
        result = em.fit(TOBIT, affairs(x=separating))
    assert np.isfinite(result.params["coef"]).all()
    with pytest.warns(em.ConvergenceWarning, match="best scale is zero"):
        em.fit(TOBIT, affairs(np.maximum(X[:, 1] - X[:, 2], 0)))
    data = long_waits()
    heavy = 60.5 + np.random.default_rng(0).lognormal(0, 1.5, len(data.values))
    with pytest.warns(em.ConvergenceWarning, match="scale runs away"):
        em.fit(em.TruncatedRegression(lower=60.5), data.replace(values=heavy))


@pytest.mark.parametrize("column", [np.ones(len(Y)), 3 * X[:, 1]])
def test_a_redundant_covariate_is_named_and_does_no_harm(column):
    with pytest.warns(em.ConvergenceWarning, match="column 3: a covariate is constant or"):
        result = em.fit(TOBIT, affairs(x=np.column_stack([X[:, :3], column, X[:, 4]])))
    without = optimize.minimize(
        lambda v: -tobit_log_likelihood(v[0], v[1:6] * [1, 1, 1, 0, 1], np.exp(v[6])), [0] * 6 + [2]
    )
    assert result.log_likelihood == pytest.approx(-without.fun, abs=0.01)


def test_predict_reads_covariates_by_name():
    frame = pd.DataFrame(X, columns=list("abcde"))
    result = em.fit(TOBIT, affairs(pd.Series(Y), frame))
    found = result.model.predict(result.params, em.Data(None, covariates=frame[list("edcba")]))
    expected = result.params["intercept"] + X @ np.asarray(result.params["coef"])
    np.testing.assert_allclose(found, expected, atol=1e-4)
    with pytest.raises(em.DataError, match=r"\(601, 4\); expected shape \(601, 5\)"):
        result.model.predict(result.params, affairs(x=X[:, :4]))


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (TOBIT, AFFAIRS, "covariates="),
        (TOBIT, [[0, 1], [3, 2]], "row 1, column 0; expected an interval's lower end"),
        (TOBIT, [[0, 1], [np.inf, np.inf]], "row 1, column 0; expected a finite"),
        (TOBIT, [1, np.inf], "row 1"),
        (TOBIT, [np.nan, np.nan], "no observed value"),
        (em.CensoredRegression(lower=[0, 0]), [1, 2, 3], "lower has 2 entries"),
        (em.TruncatedRegression(upper=2), [1, 3], "3.0 in row 1.*between lower and upper"),
    ],
)
def test_bad_data_is_refused(model, data, message):
    with pytest.raises(em.DataError, match=message):
        em.fit(model, data)


def test_limits_must_be_numbers_in_order():
    with pytest.raises(ValueError, match="lower must be below upper"):
        em.TruncatedRegression(1, 1)
    with pytest.raises(ValueError, match="upper must be a number"):
        em.CensoredRegression(upper="5")
