"""Graded items with options that nobody chose, and so with fewer thresholds than the others."""

import jax
import numpy as np
import pytest

import emjax as em

GENERATOR = np.random.default_rng(0)
LATENT = 1.5 * GENERATOR.normal(size=(400, 1)) + GENERATOR.logistic(size=(400, 5))
FULL = 1.0 + (LATENT[..., None] > [-1.5, 0, 1.5]).sum(axis=-1)
# The first items lack their lowest option, their highest, a middle one, and two at once.
SCORES = FULL.clip([2, 1, 1, 2, 1], [4, 3, 4, 3, 4])
SCORES[SCORES[:, 2] == 2, 2] = 3
EXISTS = np.arange(3) < np.array([[2], [2], [2], [1], [3]])


@pytest.fixture(scope="module")
def result():
    return em.fit(em.IRT("graded"), SCORES)


def test_thresholds_that_do_not_exist_are_nan(result):
    np.testing.assert_array_equal(np.isfinite(result.params["difficulty"]), EXISTS)
    np.testing.assert_array_equal(np.isfinite(result.restarts.params["difficulty"][0]), EXISTS)
    assert result.n_parameters == 5 + EXISTS.sum()


def test_a_number_in_place_of_a_missing_threshold_changes_nothing(result):
    """Results of earlier versions have numbers in place of NaN, and models without sizes."""
    model, params = result.model.replace(sizes=()), result.params
    earlier = params | {"difficulty": np.where(EXISTS, params["difficulty"], 4.2)}
    for given in (params, earlier):
        assert model.log_likelihood(given, SCORES) == pytest.approx(
            float(result.log_likelihood), abs=0.01
        )
    np.testing.assert_array_equal(model.predict(params, SCORES), model.predict(earlier, SCORES))
    assert np.isfinite(model.impute(params, np.full((1, 5), np.nan))).all()
    for drawn, seen in zip(np.asarray(model.sample(params, 0, 400)).T, SCORES.T, strict=True):
        assert set(drawn) == set(seen)


def test_a_fit_goes_on_from_its_result(result):
    again = em.fit(result.model, SCORES, init=result.params)
    assert again.history[0] == pytest.approx(float(result.log_likelihood), abs=0.01)
    for params in (again.params, em.step(result.model, result.params, SCORES)):
        np.testing.assert_allclose(params["difficulty"], result.params["difficulty"], atol=0.02)


@pytest.mark.slow
def test_standard_errors_of_existing_thresholds_match_the_bootstrap(result):
    arguments = result.model, result.params, SCORES
    assert em.diagnose(*arguments).kind == "maximum"
    errors, refits = em.standard_errors(*arguments), em.bootstrap(*arguments, n=100)
    np.testing.assert_array_equal(np.isfinite(errors["difficulty"]), EXISTS)
    for name, values in refits.items():
        np.testing.assert_allclose(errors[name], np.std(np.asarray(values), axis=0), rtol=0.35)


@pytest.mark.slow
def test_the_derivative_of_a_fit_is_finite(result):
    def log_likelihood(weights):
        return em.solve(result.model, em.Data(SCORES, weights=weights)).log_likelihood

    # By the envelope theorem, each weight's derivative is the log-likelihood of its row.
    slopes = jax.grad(log_likelihood)(np.ones(400, np.float32))
    assert slopes.sum() == pytest.approx(float(result.log_likelihood), abs=0.05)


def test_a_bound_model_names_the_item_whose_option_new_data_lacks(result):
    fewer = SCORES.clip([1, 1, 1, 1, 2])
    with pytest.warns(em.ConvergenceWarning, match="nobody has one of .* in column 4"):
        em.fit(result.model, fewer)
