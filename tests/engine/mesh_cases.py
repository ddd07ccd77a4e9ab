"""Fits on several devices. JAX fixes their number at start-up, so `test_meshes` runs this apart.

With no arguments it is one process of four devices. With a port and a rank it is one of two.
"""

import contextlib
import signal
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import emjax as em
from emjax.core.runtime import device
from emjax.engine.executors import placement, sharded
from emjax.engine.executors.local import Placement
from tests.user_models import LINKAGE_COUNTS, Linkage, TwoPoissons

FAITHFUL = em.datasets.load("faithful")[:271]  # A prime, so that no count divides it.
MODEL = em.Mixture(em.Gaussian(), 2)
STEPS = {"method": em.EM(), "tol": 0, "max_iter": 8}


class Normal(em.Family):
    constraints = {"scale": em.constraints.positive}

    def init(self, key, data):
        return {"loc": 3 + jax.random.normal(key), "scale": 1.0}

    def log_prob(self, params, x):
        return jax.scipy.stats.norm.logpdf(x[0], params["loc"], params["scale"])


def mesh(**axes):
    devices = np.array(jax.devices()[: np.prod(list(axes.values()))])
    return Mesh(devices.reshape(tuple(axes.values())), tuple(axes))


def compare(model, data, mesh, own=None, rtol=1e-9, **options):
    found = em.fit(model, data if own is None else own, mesh=mesh, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "emjax.engine.fit.place", lambda *a: Placement(*placement.make_problem(*a[:3]))
        )
        expected = em.fit(model, data, **options)
    np.testing.assert_allclose(found.restarts.history, expected.restarts.history, rtol=rtol)
    np.testing.assert_allclose(found.bic, expected.bic, rtol=rtol)
    for name, values in expected.restarts.params.items():
        np.testing.assert_allclose(found.restarts.params[name], values, rtol=rtol * 100)


def one_process():
    assert placement.place(MODEL, FAITHFUL, None, None, 5).copies == 4
    compare(MODEL, FAITHFUL, None, restarts=5, **STEPS)
    compare(MODEL, FAITHFUL, jax.make_mesh((2, 2), ("data", "restarts")), restarts=5, **STEPS)
    compare(TwoPoissons(), em.datasets.load("deaths"), mesh(data=4), restarts=2, **STEPS)
    start = {"weights": [0.5, 0.5], "loc": [2, 4], "scale": [1, 1]}
    compare(em.Mixture(Normal(), 2), FAITHFUL[:, 0], mesh(data=3), rtol=1e-6, init=start, **STEPS)
    with pytest.raises(ValueError, match="independent rows"):
        em.fit(Linkage(), LINKAGE_COUNTS, mesh=mesh(data=2))
    with pytest.raises(ValueError, match='axis "restarts"'):
        em.fit(MODEL, FAITHFUL, mesh=mesh(rows=2))


def callers_devices():
    """The default device, committed data and a mesh that is set each decide where a call runs."""
    devices, x, model = (
        jax.devices(),
        np.array([0.0, 1, 2, 30, 31, 32]),
        em.Mixture(em.Poisson(), 2),
    )
    start = {"weights": [0.5, 0.5], "rate": [1.0, 20.0]}

    def fit(data, expected, **options):
        """Fit, and check which devices the restarts could use."""
        seen = set()
        result = em.fit(
            model,
            data,
            init=start,
            restarts=2,
            callback=lambda _: seen.add(tuple(device.available())),
            **STEPS | options,
        )
        assert seen == {tuple(expected)}
        assert result.params["rate"].devices() == {expected[0]}
        np.testing.assert_allclose(result.params["rate"], [[1], [31]], rtol=1e-6)
        return result.params

    with jax.default_device(devices[1]):
        assert not fit(x, devices[1:2])["rate"].committed
    key = jax.device_put(jax.random.key(0), devices[2])
    params = fit(jax.device_put(x, devices[1]), devices[1:2], key=key)
    assert params["rate"].committed
    assert model.predict(params, x).devices() == {devices[1]}
    assert model.predict(params, jax.device_put(x, devices[3])).devices() == {devices[3]}

    def total_rate(data):
        return em.step(model, start, data)["rate"].sum()

    gradient = jax.grad(total_rate)(x)
    for kind in AxisType.Explicit, AxisType.Auto:
        own = jax.make_mesh((2,), ("batch",), (kind,), devices=devices[2:])
        spread = jax.device_put(x, NamedSharding(own, PartitionSpec("batch")))
        with jax.set_mesh(own):
            fit(x, devices[2:], key=jax.random.key(0))
            params = fit(spread, devices[2:])
            labels = model.predict(params, spread)
            np.testing.assert_array_equal(labels * spread, [0, 0, 0, 30, 31, 32])
            np.testing.assert_array_equal(jax.jit(model.predict)(params, spread), labels)
            np.testing.assert_allclose(jax.jit(jax.grad(total_rate))(spread), gradient)


def failures_in_one_process(rank):
    """Whatever happens in the second process alone, both end in the same way and can go on."""
    everywhere = mesh(restarts=4)

    def fit(at_third_iteration=lambda: None, model=None):
        def callback(result):
            if rank and result.restarts.n_iter.max() == 3:
                at_third_iteration()

        options = {"restarts": 8, "mesh": everywhere, "callback": callback}
        return em.fit(model or Linkage(), LINKAGE_COUNTS, **options, **STEPS)

    class LocalError(Exception):
        """Pickle cannot find this class."""

    expected = fit().restarts.history
    with pytest.raises(TypeError, match="model must be"):
        fit(model="no model" if rank else None)
    with pytest.raises(MemoryError):
        fit(mock.Mock(side_effect=MemoryError))
    with pytest.raises(LocalError if rank else RuntimeError, match="the user's"):
        fit(mock.Mock(side_effect=LocalError("the user's")))
    for interrupt in (
        mock.Mock(side_effect=KeyboardInterrupt),
        lambda: signal.raise_signal(signal.SIGINT),
    ):
        with pytest.warns(em.ConvergenceWarning, match="Interrupted"):
            assert fit(interrupt).restarts.n_iter.max() == 3

    exhausted = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
    allocate = mock.Mock(side_effect=[exhausted, None, None])
    with (
        mock.patch.object(sharded, "_try_to_allocate", allocate)
        if rank
        else contextlib.nullcontext()
    ):
        np.testing.assert_allclose(fit().restarts.history, expected)
    assert allocate.call_count == 3 * rank  # Then once for each device, with smaller blocks.


def two_processes(port, rank):
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, rank, coordinator_bind_address=f"127.0.0.1:{port}"
    )
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    failures_in_one_process(rank)
    own = np.split(FAITHFUL, [100])[rank]
    compare(MODEL, FAITHFUL, mesh(data=2, restarts=2), own, restarts=5, **STEPS)
    with pytest.raises(em.DataError, match="inf"):
        em.fit(MODEL, own + (np.inf if rank else 0))
    with pytest.raises(em.DataError, match="different rows"):
        em.fit(MODEL, own, mesh=mesh(restarts=4))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
    if sys.argv[1:]:
        two_processes(*map(int, sys.argv[1:]))
    else:
        one_process()
        callers_devices()
