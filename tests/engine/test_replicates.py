import numpy as np
import pytest

import emjax as em
from emjax.core.problem import make_problem
from emjax.engine.options import read_options
from emjax.engine.replicates import Refitter, pack


@pytest.mark.parametrize(("height", "width"), [(1, 1), (2, 3), (8, 4)])
def test_every_restart_gets_a_slot_beside_others_of_its_data_set(height, width):
    owners = np.repeat([0, 2, 3, 7], [1, 7, 4, 2])
    blocks = pack(owners, height, width)
    assert blocks.shape[1:] == (height, width)
    assert (owners[blocks] == owners[blocks[..., :1]]).all()
    # No restart is in two blocks, which may run at the same time.
    assert np.concatenate([np.unique(block) for block in blocks]).tolist() == list(range(14))


@pytest.mark.slow
def test_each_data_set_gets_its_own_fit_on_either_path():
    noise = np.random.default_rng(0).normal(size=(3, 2, 20))
    # The last has clusters so tight that the fast path gives up on them.
    halves = noise * np.array([1, 2, 0.01])[:, None, None] + [[0], [50]]
    data_sets = halves.reshape(3, 40)
    model, problem = make_problem(em.Mixture(em.Gaussian("spherical"), 2), data_sets[2])
    refitter = Refitter(read_options(model, problem, restarts=3), 3)
    results = refitter.fit([model.prepare(x) for x in data_sets])
    expected = -10 * (np.log(2 * np.pi * halves.var(axis=2)) + 1).sum(axis=1) - 40 * np.log(2)
    np.testing.assert_allclose([r.log_likelihood for r in results], expected, atol=0.05)
    assert all(result.converged for result in results)
