"""What the base class gives a user's model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import emjax as em
from tests.user_models import LINKAGE_COUNTS, Linkage

X = np.array([0.5, -1.0, 3.0])


class Mean(em.Model):
    independent_rows = True

    def init(self, key, data):
        return {"mean": 0.0}

    def e_step(self, params, data):
        return (), data.weights @ norm.logpdf(data.values, params["mean"])


def test_pointwise_log_likelihood_ignores_weights_and_can_be_differentiated(precision):
    data = em.Data(X, weights=[2.0, 0.0, 1.0])

    def pointwise(mean):
        return Mean().pointwise_log_likelihood({"mean": mean}, data)

    np.testing.assert_allclose(pointwise(1.0), stats.norm.logpdf(X, 1), rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(pointwise))(1.0), X - 1, rtol=1e-6)


def test_pointwise_log_likelihood_needs_independent_rows():
    with pytest.raises(NotImplementedError, match=r"Linkage .*independent_rows = True"):
        Linkage().pointwise_log_likelihood({"theta": 0.5}, LINKAGE_COUNTS)


def test_rows_that_are_wrongly_declared_independent_are_noticed():
    class Walk(Mean):
        def e_step(self, params, x):
            return (), norm.logpdf(jnp.diff(x, prepend=0), params["mean"]).sum()

    with pytest.raises(ValueError, match=r"Walk declares independent rows, but"):
        Walk().pointwise_log_likelihood({"mean": 0.0}, X)
