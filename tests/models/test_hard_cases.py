"""The kinds of input that users really bring to a Gaussian mixture."""

import datetime

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_iris, load_wine

import emjax as em
from emjax.engine.state import RestartState

FAITHFUL = em.datasets.load("faithful")
WHOLE = np.round(FAITHFUL * [100, 1])
MODEL = em.Mixture(em.Gaussian(), 2)
NOISE = np.random.default_rng(0).normal(size=(272, 2))

quick = settings(max_examples=8, deadline=None, derandomize=True, database=None)


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


FORMS = {
    "integers": lambda x: x.astype(np.int16),
    "float16": lambda x: x.astype(np.float16),
    "big-endian": lambda x: x.astype(">f8"),
    "fortran": np.asfortranarray,
    "view": lambda x: np.repeat(x, 2, axis=0)[::2],
    "read-only": read_only,
    "lists": lambda x: x.tolist(),
    "objects": lambda x: x.astype(object),
    "masked": np.ma.masked_invalid,
    "matrix": lambda x: x.view(np.matrix),
    "jax": jax.numpy.asarray,
    "pandas": lambda x: pd.DataFrame(x, columns=["a", "b"]),
    "pandas nullable": lambda x: pd.DataFrame(x).astype({0: "Int64", 1: "Float32"}),
    "polars": lambda x: pl.DataFrame({"a": x[:, 0].astype(int), "b": x[:, 1]}),
}


def test_every_form_gives_the_result_of_a_clean_array(precision):
    expected = em.fit(MODEL, WHOLE)
    for name, form in FORMS.items():
        data = form(WHOLE.copy())
        found = em.fit(MODEL, data)
        np.testing.assert_array_equal(found.params["cov"], expected.params["cov"], err_msg=name)
        np.testing.assert_array_equal(np.asarray(data, float), WHOLE)


def test_every_form_of_missing_value_is_nan():
    forms = [
        [[1, None], [True, 4]],
        np.ma.array([[1, 9], [1, 4]], mask=[[0, 1], [0, 0]]),
        pd.DataFrame({"a": [True, True], "b": pd.array([pd.NA, 4], "Int64")}),
        pl.DataFrame({"a": [True, True], "b": [None, 4]}),
    ]
    for form in forms:
        np.testing.assert_array_equal(MODEL.prepare(form).values, [[1, np.nan], [1, 4]])


def test_reordered_columns_are_matched_by_name():
    frame = pd.DataFrame(FAITHFUL, columns=["a", "b"])
    result = em.fit(MODEL, frame)
    swapped = result.model.predict(result.params, frame[["b", "a"]])
    np.testing.assert_array_equal(swapped, result.model.predict(result.params, FAITHFUL))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"x": [1, 2], "city": ["Oslo", "Rome"]}), "'Oslo' in row 0, column 'city'"),
        (
            pd.DataFrame({"x": [1, 2], "day": pd.to_datetime(["2020-01-02"] * 2)}),
            "2020-01-02.*'day'",
        ),
        (pl.DataFrame({"x": [1, 2], "day": [datetime.date(2020, 1, 2)] * 2}), "2020.*'day'"),
        ([[1, 2], [2, "3,5"]], "'3,5' in row 1, column 1"),
        ([[1, 2], [3, np.inf]], "inf in row 1, column 1"),
        (np.array([[1j, 2], [3, 4]]), "expected a number"),
        (np.empty((0, 2)), "no rows"),
        ([[1, 2], [3]], "ragged"),
        (np.ones((3, 3, 3)), r"\(3, 3, 3\)"),
        ("data.csv", "is a str"),
        ([[1, np.nan], [2, np.nan], [3, np.nan]], "no observed value in column 1"),
        (np.ones((9, 2)), "1 distinct row, fewer than n_components=2"),
        (np.random.default_rng(0).normal(size=(2, 1000)), r"\(2, 1000\).*\(1000, 2\)"),
        (em.Data(FAITHFUL, weights=-np.ones(272)), "weights has -1.0 in row 0"),
        (em.Data(FAITHFUL, weights=np.zeros(272)), "all zero"),
        (em.Data(FAITHFUL, weights=np.ones(5)), r"\(5,\).*\(272,\)"),
        (em.Data(FAITHFUL, labels=np.full(272, 2)), "labels has 2"),
        (em.Data(FAITHFUL, covariates=FAITHFUL), "takes no"),
        (FAITHFUL * 1e25, "jax_enable_x64"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(em.DataError, match=message):
        em.fit(MODEL, data)


def test_the_wrong_width_at_predict_gives_both_shapes():
    result = em.fit(MODEL, FAITHFUL)
    with pytest.raises(em.DataError, match=r"\(2, 2.*\(5, 3\)"):
        result.model.predict(result.params, np.ones((5, 3)))


def test_units_and_the_order_of_rows_do_not_matter(precision):
    base = em.fit(MODEL, FAITHFUL, tol=1e-8)

    @quick
    @given(st.tuples(*[st.sampled_from([1e-6, 1e-2, 1.0, 1e6])] * 2), st.integers(0, 99))
    def holds(scale, seed):
        x = np.random.default_rng(seed).permutation(FAITHFUL) * scale
        result = em.fit(MODEL, x, tol=1e-8)
        np.testing.assert_allclose(
            result.params["mean"], base.params["mean"] * np.array(scale), rtol=1e-3
        )
        np.testing.assert_allclose(
            result.params["cov"], base.params["cov"] * np.outer(scale, scale), rtol=5e-3
        )

    holds()


def test_weights_are_repeated_or_absent_rows(x64):
    @quick
    @given(st.integers(0, 99))
    def holds(seed):
        weights = np.random.default_rng(seed).multinomial(272, np.full(272, 1 / 272))
        corrupted = np.where(weights[:, None] == 0, 1e12, FAITHFUL)
        weighted = em.fit(MODEL, em.Data(corrupted, weights=weights), tol=1e-10)
        repeated = em.fit(MODEL, np.repeat(FAITHFUL, weights, axis=0), tol=1e-10)
        np.testing.assert_allclose(weighted.bic, repeated.bic, rtol=1e-10)
        np.testing.assert_allclose(weighted.params["cov"], repeated.params["cov"], rtol=1e-4)

    holds()


def test_a_huge_offset(x64):
    shifted, base = (em.fit(MODEL, FAITHFUL + offset, tol=1e-8) for offset in (1e9, 0))
    np.testing.assert_allclose(shifted.params["cov"], base.params["cov"], rtol=1e-3)
    with jax.enable_x64(False), pytest.warns(em.PrecisionWarning, match="jax_enable_x64"):
        MODEL.bind(FAITHFUL + 1e9)


@pytest.mark.parametrize("gap", [100, 1000, 10_000])
@pytest.mark.parametrize("direction", [(1, 0), (1, 1)])
def test_distant_clusters_keep_their_variances(precision, gap, direction):
    x = NOISE + gap * np.outer(np.arange(272) >= 100, direction)
    result = em.fit(MODEL, x)
    expected = [np.cov(part.T, bias=True) for part in (NOISE[:100], NOISE[100:])]
    assert result.converged
    np.testing.assert_allclose(result.params["cov"], expected, atol=1e-3)


def test_a_far_outlier_overflows_nothing():
    x = np.vstack([NOISE[1:], [1e6, 1e6]])
    single, start = (
        em.Mixture(em.Gaussian(), 1),
        {"weights": [1], "mean": [[0, 0]], "cov": [np.eye(2)]},
    )
    with pytest.warns(em.PrecisionWarning, match="float32.*jax_enable_x64"):
        result = em.fit(single, x, init=start)
    assert np.isfinite(result.log_likelihood)
    with jax.enable_x64(True):
        result = em.fit(single, x, init=start)
        np.testing.assert_allclose(result.params["cov"][0], np.cov(x.T, bias=True), rtol=1e-12)
    with pytest.warns(em.ConvergenceWarning, match="outlier"):
        assert np.isfinite(em.fit(MODEL, x).log_likelihood)


@pytest.mark.parametrize(
    "second", [np.full(272, 0.1), 3 * FAITHFUL[:, 0]], ids=["constant", "copy"]
)
def test_a_redundant_column_is_named_and_the_rest_is_still_fitted(precision, second):
    with pytest.warns(em.ConvergenceWarning, match="constant, duplicated.*prior=") as caught:
        result = em.fit(MODEL, np.c_[FAITHFUL[:, 0], second])
    assert (len(caught), result.status) == (1, em.Status.DEGENERATE)
    np.testing.assert_allclose(result.params["mean"][:, 0], [2.0186, 4.2733], atol=0.01)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (np.repeat([[0, 0], [1, 0], [0, 1], [5, 5]], 68, axis=0), "tied|singular"),
        (np.random.default_rng(0).normal(size=(6, 8)), "more columns than rows"),
    ],
    ids=["tied rows", "wide"],
)
def test_a_collapse_of_every_restart_is_finite_and_explained(precision, x, cause):
    with pytest.warns(em.ConvergenceWarning, match=f"({cause}).*prior="):
        result = em.fit(MODEL, x)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result.params))
    assert np.isfinite(result.log_likelihood)


@pytest.mark.slow
def test_real_clusters_beat_coincidences_among_rounded_rows(precision):
    result = em.fit(em.Mixture(em.Gaussian(), 3), load_iris().data, restarts=512, init="random")
    np.testing.assert_allclose(result.log_likelihood, -180.1855, atol=0.05)  # scikit-learn's
    assert result.restarts.n_reseeds.any()


def test_a_collapsed_or_empty_start_is_marked_and_loses(precision):
    means = [[FAITHFUL[0], [3, 70]], [[3, 70], [900, 900]], [[2, 55], [4, 80]]]
    cov = np.tile(np.diag([1.0, 100]), (3, 2, 1, 1))
    cov[0, 0] *= 1e-6
    result = em.fit(MODEL, FAITHFUL, init={"weights": [0.5, 0.5], "mean": means, "cov": cov})
    assert list(result.restarts.status) == [em.Status.DEGENERATE] * 2 + [em.Status.CONVERGED]
    np.testing.assert_allclose(result.log_likelihood, -1130.264, atol=0.01)
    assert "collapsed: a component is empty" in str(result)


def test_a_collapse_on_the_fast_path_is_reseeded_without_the_stable_path(monkeypatch):
    resumed, resume = [], RestartState.resume_on_stable_path
    monkeypatch.setattr(
        RestartState,
        "resume_on_stable_path",
        lambda self, index: resumed.extend(index) or resume(self, index),
    )
    x = load_wine().data
    result = em.fit(em.Mixture(em.Gaussian(), 3), x)
    assert result.converged
    assert result.restarts.n_reseeds.any()
    assert (np.asarray(result.restarts.n_reseeds)[resumed] == 2).all()


def test_a_zero_weight_stays_zero_with_finite_gradients(precision):
    result = em.fit(MODEL, FAITHFUL, fixed={"weights": [0, np.nan]})
    np.testing.assert_array_equal(result.params["weights"], [0, 1])
    np.testing.assert_allclose(result.params["mean"][1], FAITHFUL.mean(axis=0), rtol=1e-5)
    gradient = jax.grad(MODEL.log_likelihood)(result.params, FAITHFUL)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_a_million_rows_lose_no_digits_in_float32():
    x = (50 + np.random.default_rng(0).normal(size=1_000_003)).astype(np.float32)
    start = {"weights": [1], "mean": [50], "cov": [2]}
    result = em.fit(em.Mixture(em.Gaussian(), 1), x, init=start, method=em.EM())
    variance = x.var(dtype=float)
    np.testing.assert_allclose(result.params["cov"], variance, rtol=1e-6)
    expected = -len(x) / 2 * (np.log(2 * np.pi * variance) + 1)
    np.testing.assert_allclose(result.log_likelihood, expected, rtol=3e-7)
