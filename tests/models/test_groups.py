"""Mixtures in which all the rows of a group come from one component."""

import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import emjax as em
from emjax.analysis.resampling import SamplingUnits
from emjax.core.runtime import device

FOLDER = pathlib.Path(__file__).parents[1] / "data"
GROUPS = np.array(list("cabcadcbeaf"))
Y = np.array([3, 7, 1, 2, np.nan, 4, 5, 0, 9, 6, 2])
REPEATS = np.array([0, 2, 1, 1, 3, 0, 2, 1, 1, 1, 1])
MODEL = em.Mixture(em.Poisson(), 2)
PARAMS = {"weights": np.array([0.3, 0.7]), "rate": np.array([[2.0], [5.0]])}
DATA = em.Data(Y, groups=GROUPS)
CODES = np.unique(GROUPS, return_inverse=True)[1]


def log_joints(repeats=1):
    """The log joint of each group, in the sorted order of the labels."""
    of_rows = np.nan_to_num(stats.poisson.logpmf(Y, PARAMS["rate"])) * repeats
    return np.log(PARAMS["weights"]) + (of_rows @ np.eye(6)[CODES]).T


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_step_is_that_of_the_closed_form(platform, precision):
    # A weight repeats a row within its group, and the one row of group "d" has none.
    posterior = special.softmax(log_joints(REPEATS), axis=1)
    of_rows = posterior[CODES].T * REPEATS * ~np.isnan(Y)
    with device.assuming(platform):
        new = em.step(MODEL, PARAMS, DATA.replace(weights=REPEATS))
    np.testing.assert_allclose(new["weights"], np.delete(posterior, 3, 0).mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(new["rate"][:, 0], of_rows @ np.nan_to_num(Y) / of_rows.sum(1), 1e-5)


def test_results_come_by_row_or_by_group():
    posterior, each = special.softmax(log_joints(), 1), special.logsumexp(log_joints(), 1)
    np.testing.assert_allclose(MODEL.log_joints(PARAMS, DATA), log_joints(), rtol=1e-5)
    np.testing.assert_allclose(MODEL.pointwise_log_likelihood(PARAMS, DATA), each, rtol=1e-5)
    np.testing.assert_allclose(MODEL.posterior(PARAMS, DATA), posterior[CODES], atol=1e-5)
    np.testing.assert_allclose(MODEL.impute(PARAMS, DATA)[4], posterior[0] @ PARAMS["rate"], 1e-5)
    np.testing.assert_allclose(em.entropy(MODEL, PARAMS, DATA), special.entr(posterior).sum(), 1e-4)


def test_groups_may_be_traced():
    data = em.Data(Y, groups=7 * CODES, weights=REPEATS, labels=np.full(11, -1))
    found = jax.jit(MODEL.posterior)(PARAMS, data)
    np.testing.assert_allclose(found, special.softmax(log_joints(REPEATS), 1)[CODES], atol=1e-5)
    each = jax.jit(lambda y: MODEL.pointwise_log_likelihood(PARAMS, DATA.replace(values=y)))(Y)
    np.testing.assert_allclose(each, special.logsumexp(log_joints(), 1), rtol=1e-5)


def test_a_groups_latent_covariates_count_once():
    ages = np.linspace(-1, 2, 6)
    params = {"weights_intercept": [0, 0.5], "weights_coef": [0, -1], "rate": PARAMS["rate"]}
    gate = special.log_softmax(np.outer(0.5 - ages, [0, 1]), axis=1)
    posterior = special.softmax(log_joints() - np.log(PARAMS["weights"]) + gate, axis=1)
    new = jax.device_get(em.step(MODEL, params, DATA.replace(latent_covariates=ages[CODES])))
    # At the maximum, the groups' residuals are orthogonal to the intercept and to the covariate.
    fitted = special.expit(new["weights_intercept"][1] + new["weights_coef"][1] * ages)
    np.testing.assert_allclose((posterior[:, 1] - fitted) @ np.vander(ages, 2), 0, atol=1e-5)


def test_one_labelled_row_labels_its_group():
    labels = np.where(np.arange(11) == 9, 0, -1)
    predicted = MODEL.predict(PARAMS, DATA.replace(labels=labels))
    np.testing.assert_array_equal(predicted, np.where(CODES, log_joints().argmax(1)[CODES], 0))


def test_resampling_keeps_groups_whole():
    units = SamplingUnits(MODEL, MODEL.prepare(DATA))
    assert units.total == 6
    random = np.random.default_rng(0)
    for resample in [units.resample(random), *units.folds(3, random)[0]]:
        rows = resample.unpack()
        np.testing.assert_array_equal(rows.values[:, 0], Y)
        assert all(np.ptp(rows.weights[code == CODES]) == 0 for code in range(6))


def test_a_sampled_group_has_one_component():
    groups = np.arange(60) % 20
    values = MODEL.sample(PARAMS | {"rate": [0, 100]}, 0, 60, groups=groups)
    is_high = np.asarray(values).reshape(3, 20) > 0
    assert (is_high == is_high[0]).all()
    assert 0 < is_high.mean() < 1


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.replace(groups=GROUPS[1:]), "groups has 10 labels; expected 11"),
        (DATA.replace(groups=np.zeros(11)), "1 group, fewer than n_components=2"),
        (DATA.replace(labels=[0, -1, -1, 1] + [-1] * 7), "labels has both 0 .* group 'c'"),
        (DATA.replace(latent_covariates=np.arange(11)), "rows 0 and 3, .* group 'c'"),
        (em.Stream(lambda: [DATA, DATA]), "has rows in two batches"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(em.DataError, match=message):
        em.fit(MODEL, data)


def test_repeated_answers_identify_more_classes_than_single_ones():
    model, data = em.Mixture(em.Bernoulli(), 3), em.Data(Y > 3, groups=GROUPS)
    params = {"weights": np.ones(3) / 3, "probs": np.array([[0.1], [0.5], [0.9]])}
    bound, causes = model.bind(data), []
    jax.eval_shape(lambda p, d: causes.extend(bound.flaws(p, d, {})), params, bound.prepare(data))
    assert causes
    assert not any("identify" in flaw.cause for flaw in causes)


@pytest.mark.slow
def test_a_stream_of_whole_groups_gives_the_same_steps(x64):
    batches = [em.Data(Y[rows], groups=GROUPS[rows]) for rows in (CODES < 2, CODES >= 2)]
    options = {"init": PARAMS, "method": em.EM(), "tol": 0, "max_iter": 3}
    found = em.fit(MODEL, em.Stream(lambda: batches), **options)
    expected = PARAMS
    for _ in range(3):
        expected = em.step(MODEL, expected, DATA)
    np.testing.assert_allclose(found.params["rate"], expected["rate"], rtol=1e-9)
    assert found.n_observations == 11


def test_sleepstudy_matches_flexmix(x64):
    """The reference is flexmix 2.3.20, followed by BFGS to the maximum."""
    frame = pd.read_csv(FOLDER / "sleepstudy.csv").sample(frac=1, random_state=0)
    data = em.Data(frame["Reaction"], covariates=frame[["Days"]], groups=frame["Subject"])
    result = em.fit(em.Mixture(em.LinearRegression(), 3), data)
    np.testing.assert_allclose(result.log_likelihood, -873.04763125, atol=1e-3)
    np.testing.assert_allclose(result.params["weights"], [0.16667, 0.55898, 0.27435], atol=2e-3)
    assert (result.n_parameters, result.n_observations) == (11, 180)


@pytest.mark.slow
def test_betablocker_matches_flexmix(x64):
    """The reference is flexmix 2.3.20."""
    frame = pd.read_csv(FOLDER / "betablocker.csv")
    outcomes = np.column_stack([frame["Deaths"], frame["Total"] - frame["Deaths"]])
    data = em.Data(outcomes, covariates=frame["Treatment"], groups=frame["Center"])
    result = em.fit(em.Mixture(em.LogisticRegression(), 3), data)
    np.testing.assert_allclose(result.log_likelihood, -158.30948029, atol=1e-3)
    assert result.n_parameters == 8
