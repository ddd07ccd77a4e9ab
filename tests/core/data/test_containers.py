"""The fields of `Data`: lags, group labels, and who takes latent covariates and groups."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax.core.data.containers import AlignedBatches, read_groups
from emjax.core.data.sequences import read_sequences

X = np.arange(14.0).reshape(7, 2)


def test_lags_stay_within_each_sequence():
    data = em.Data.lagged(X, 2, lengths=[3, 4])
    np.testing.assert_array_equal(data.values, X[[2, 5, 6]])
    np.testing.assert_array_equal(data.covariates, np.hstack([X[[1, 4, 5]], X[[0, 3, 4]]]))
    assert data.lengths.tolist() == [1, 2]
    listed = em.Data.lagged([X[:3], X[3:]], 2)
    np.testing.assert_array_equal(read_sequences(listed).rows.covariates, data.covariates)
    assert em.Data.lagged(X[:6].reshape(2, 3, 2), 1).covariates.shape == (2, 2, 2)
    with pytest.raises(em.DataError, match="Sequence 0 has 2 steps"):
        em.Data.lagged(X, 2, lengths=[2, 5])


def test_lags_of_a_frame_have_names():
    data = em.Data.lagged(pd.DataFrame(X, columns=["a", "b"]), 2)
    assert list(data.values.columns) == ["a", "b"]
    assert list(data.covariates.columns) == ["a_lag1", "b_lag1", "a_lag2", "b_lag2"]


@pytest.mark.parametrize(
    "labels",
    [
        ["b", "a", "b"],
        [2**60 + 1, 2**60, 2**60 + 1],
        [1, "1", 1],
        pd.Categorical(["y", "x", "y"]),
        pd.DataFrame({"day": pd.to_datetime(["2021-01-01", "2020-01-01", "2021-01-01"])}),
    ],
)
def test_groups_may_have_any_labels(labels):
    assert read_groups(labels)[1].tolist() == [1, 0, 1]


@pytest.mark.parametrize("labels", [["a", None], [1, np.nan]])
def test_every_row_needs_a_group(labels):
    with pytest.raises(em.DataError, match=r"groups has .* in row 1"):
        read_groups(labels)


def test_latent_covariates_are_joined_and_aligned_as_covariates_are():
    data = em.Data([X[:3], X[3:]], latent_covariates=[-X[:3], -X[3:]])
    rows = read_sequences(data, takes_latent_covariates=True).rows
    np.testing.assert_array_equal(rows.latent_covariates, -X)
    frame = pd.DataFrame(X, columns=["a", "b"])
    batches = [em.Data(X, latent_covariates=frame[order]) for order in (["a", "b"], ["b", "a"])]
    assert list(AlignedBatches(batches))[1].latent_covariates.equals(frame)


@pytest.mark.parametrize("field", ["latent_covariates", "groups"])
@pytest.mark.parametrize(
    "model",
    [
        em.KMeans(2),
        em.FactorAnalysis(1),
        em.IRT("2pl"),
        em.CensoredRegression(lower=0),
        em.PCFG(2),
        em.Tomography(np.ones((6, 2)), (2,)),
        em.Variational(em.Mixture(em.Bernoulli(), 2)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_refuses_a_field_that_it_has_no_use_for(model, field):
    values = np.array([0, 1, 1, 0, 1, 0])
    with pytest.raises(em.DataError, match=field):
        em.fit(model, em.Data(values, **{field: np.arange(6)}))


def test_a_users_model_gets_the_fields():
    data = em.Model().prepare(em.Data(X[:3], latent_covariates=X[:3], groups=["b", "a", "b"]))
    assert data.groups.tolist() == [1, 0, 1]
    np.testing.assert_array_equal(data.latent_covariates, X[:3])
    assert em.Model().prepare(em.Data(X[:3], groups=[7, 3, 7])).groups.tolist() == [7, 3, 7]


def test_data_that_was_pickled_without_the_fields_works():
    old = em.Data(X)
    del vars(old)["latent_covariates"], vars(old)["groups"]
    data = pickle.loads(pickle.dumps(old))
    assert jax.tree.structure(data) == jax.tree.structure(em.Data(X))
    assert data.replace(groups=X[:, 0]).groups is not None
