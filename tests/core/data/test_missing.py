"""A user's family, with only init and log_prob, on data with missing cells."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em

X = np.array([[np.nan, np.nan], [1, 2], [3, 6], [np.nan, np.nan], [5, 1]])
PARTIAL = np.r_[X, [[7, np.nan]]]


class Unaware(em.Family):
    def init(self, key, data):
        return {"mean": data.values.mean(axis=0) + jax.random.normal(key, (2,))}

    def log_prob(self, params, x):
        return -0.5 * ((x - params["mean"]) ** 2).sum()


class MasksTooLate(Unaware):
    def log_prob(self, params, x):
        return -0.5 * jnp.nansum((x - params["mean"]) ** 2)


class Aware(Unaware):
    def log_prob(self, params, x):
        return -0.5 * (~jnp.isnan(x) * (jnp.nan_to_num(x) - params["mean"]) ** 2).sum()


@pytest.mark.parametrize(("family", "x"), [(Unaware(), X), (Aware(), PARTIAL)])
def test_missing_cells_count_for_nothing(family, x):
    model, mean = em.Mixture(family, 1), np.nanmean(x, axis=0)
    params = jax.jit(model.init)(jax.random.key(0), model.prepare(x))
    np.testing.assert_allclose(params["mean"][0], mean, rtol=1e-2)
    expected = -0.5 * np.nansum((x - params["mean"]) ** 2)
    np.testing.assert_allclose(jax.jit(model.e_step)(params, model.prepare(x))[1], expected, 1e-5)


@pytest.mark.parametrize("family", [Unaware(), MasksTooLate()])
def test_a_partial_row_is_refused_where_it_would_give_nan(family):
    with pytest.raises(em.DataError, match=r"row 5, column 1.*log_prob"):
        em.fit(em.Mixture(family, 1), PARTIAL)
