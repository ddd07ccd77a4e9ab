"""Fits on several devices. JAX fixes their number at start-up, so `test_meshes` runs this apart.

With no arguments it is one process of four devices. With a port and a rank it is one of two.
"""

import sys

import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import emjax as em
from emjax.engine.executors import placement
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


def two_processes(port, rank):
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, rank, coordinator_bind_address=f"127.0.0.1:{port}"
    )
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
