"""A fit converts and validates the user's data once."""

import collections

import numpy as np
import pandas as pd
import pytest

import emjax as em
from emjax.core.problem import make_problem
from emjax.typing import Table

FAITHFUL = em.datasets.load("faithful")
FRAME = pd.DataFrame(FAITHFUL, columns=["eruptions", "waiting"])
TWO = em.Mixture(em.Gaussian(), 2)


@pytest.fixture
def calls(monkeypatch):
    """Count the conversions of frames, and the validations of tables as large as the data."""
    calls = collections.Counter()
    to_numpy, validate = pd.DataFrame.to_numpy, Table._validate

    def counted_to_numpy(frame, *args, **kwargs):
        calls["conversions"] += 1
        return to_numpy(frame, *args, **kwargs)

    def counted_validate(table):
        calls["validations"] += table.shape == FAITHFUL.shape
        return validate(table)

    monkeypatch.setattr(pd.DataFrame, "to_numpy", counted_to_numpy)
    monkeypatch.setattr(Table, "_validate", counted_validate)
    return calls


def test_a_fit_converts_and_validates_a_frame_once(calls):
    em.fit(TWO, FRAME)
    assert calls == {"conversions": 1, "validations": 1}


@pytest.mark.parametrize(
    ("model", "data", "n_frames"),
    [
        (TWO, FAITHFUL, 0),
        (TWO, em.Data(FRAME, weights=np.ones(272)), 1),
        (em.KMeans(2), FRAME, 1),
        (em.Variational(TWO), FRAME, 1),
        (em.StateSpace(1), FRAME, 1),
        (em.HMM(em.Gaussian(), 2), [FRAME[:100], FRAME[100:]], 2),
    ],
    ids=["array", "weights", "kmeans", "variational", "state space", "sequences"],
)
def test_other_models_and_forms_of_data_are_read_once(calls, model, data, n_frames):
    make_problem(model, data)
    assert (calls["conversions"], calls["validations"]) == (n_frames, 1)


def test_covariates_are_converted_once(calls):
    make_problem(em.CensoredRegression(0), em.Data(FAITHFUL.prod(axis=1), covariates=FRAME))
    assert calls["conversions"] == 1


def test_a_users_model_gets_the_data_as_passed_and_as_it_is_now():
    seen = []

    class Own(em.Model):
        def bind(self, data):
            seen.append(data)
            return self

        def prepare(self, data):
            seen.append(data)
            return super().prepare(data)

        def init(self, key, data):
            return {"mean": data.mean()}

    data = [1.5, 2.5]
    make_problem(Own(), data)
    data[0] = 7.5
    np.testing.assert_array_equal(make_problem(Own(), data)[1].data, [7.5, 2.5])
    assert [item is data for item in seen] == [True] * 4
