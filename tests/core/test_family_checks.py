"""The checks that a user's family gets by default: missing cells and singular components."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax.typing import Rows, Table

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


class OnlyWrapsTheKernel(MasksTooLate):
    def kernel(self, params):
        return super().kernel(params)._replace(width=2)


class KernelMasks(Unaware):
    def kernel(self, params):
        return Aware().kernel(params)


class ClosedForm(MasksTooLate):
    """Its gradient is NaN on a partial row, but neither of its steps takes one."""

    def kernel(self, params):
        return super().kernel(params)

    def maximize(self, params, stats, rows, fixed):
        return {"mean": stats @ jnp.nan_to_num(rows.values) / (stats @ ~jnp.isnan(rows.values))}


class OnlyAKernel(em.Family):
    def kernel(self, params):
        return Aware().kernel(params)


class ChecksItself(Unaware):
    has_own_checks = True


def test_overriding_the_kernel_keeps_the_check_of_partial_rows():
    with pytest.raises(em.DataError, match="row 5, column 1"):
        OnlyWrapsTheKernel().encode(Table.read(PARTIAL))


@pytest.mark.parametrize("family", [KernelMasks(), ClosedForm(), OnlyAKernel(), ChecksItself()])
def test_partial_rows_pass_if_the_family_handles_them_itself(family):
    np.testing.assert_array_equal(family.encode(Table.read(PARTIAL)), PARTIAL)


class Scaled(OnlyWrapsTheKernel):
    constraints = {"scale": em.constraints.positive}

    def log_prob(self, params, x):
        return jax.scipy.stats.norm.logpdf(x, params["mean"], params["scale"]).sum()


def test_overriding_the_kernel_keeps_the_check_for_a_singular_component():
    rows, runaways = Rows(X[1:3], weights=np.ones(2), missing=False), jax.jit(Scaled().runaways)
    for scale, is_singular in [(1.0, False), (1e-8, True)]:
        params = {"mean": X[1:2], "scale": np.full((1, 2), scale)}
        assert list(runaways(params, rows, {}).values()) == [is_singular]


@pytest.mark.parametrize("family", [em.Gaussian(), em.StudentT(), em.Poisson()])
def test_built_in_families_skip_the_default_checks(family):
    assert family.has_own_checks
