"""JAX's settings around an entry point. The choice of devices is tested in engine/mesh_cases.py."""

import concurrent.futures
import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emjax as em
from emjax.core.runtime import device, settings
from tests.user_models import LINKAGE_COUNTS, Linkage


@contextlib.contextmanager
def strictly():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


def test_a_fit_whose_restarts_all_collapse_works_under_every_check():
    model, x = em.Mixture(em.Gaussian(), 2), np.repeat([0.0, 1.0], 10)
    with strictly():
        with pytest.warns(em.ConvergenceWarning, match="collapsed"):
            result = em.fit(model, x, restarts=2, method=em.EM())
        assert jax.config.jax_debug_nans
        assert jax.config.jax_numpy_rank_promotion == "raise"
    assert result.status == em.Status.DEGENERATE


def test_a_derivative_rule_that_is_traced_after_the_call_has_the_settings():
    @jax.custom_jvp
    def spread(x):
        return x + np.zeros((2, 3))

    @spread.defjvp
    @settings.derivative_rule
    def _(primals, tangents):
        return spread(*primals), tangents[0] * jnp.ones((2, 3), int)

    total = jax.jit(settings.entry_point(lambda x: spread(x).sum()))
    x = jnp.ones(3)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_array_equal(jax.grad(total)(x), 2)


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("high", "HIGH")])
def test_users_products_get_the_highest_precision_unless_they_chose(chosen, expected):
    with jax.default_matmul_precision(chosen):
        traced = jax.make_jaxpr(settings.entry_point(lambda x: x @ x))(np.eye(2))
    assert {precision.name for precision in traced.eqns[0].params["precision"]} == {expected}


def test_nested_calls_and_worker_threads_trace_nothing_anew():
    traces = []
    inner = jax.jit(lambda x: traces.append(device.platform()) or x)

    @settings.entry_point
    def outer(data):
        inner(data)
        settings.entry_point(inner)(data)
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            pool.submit(settings.for_another_thread(lambda: inner(data))).result()

    with jax.enable_x64(True), device.assuming("gpu"):
        outer(np.ones(2))
        with strictly():
            outer(np.ones(2))
    assert traces == ["gpu"]


def test_step_still_finds_a_nan_in_a_users_model():
    class Faulty(Linkage):
        def m_step(self, params, stats, data):
            return jax.tree.map(lambda p: jnp.log(-p), params)

    start = jax.device_get(Linkage().init(jax.random.key(0), np.asarray(LINKAGE_COUNTS)))
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="log"):
        em.step(Faulty(), start, LINKAGE_COUNTS)
