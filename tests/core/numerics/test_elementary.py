import jax
import numpy as np
import pytest
from scipy import special

from emjax.core import numerics


@pytest.mark.parametrize(("weights", "count"), [([2.0, 0, 3], 5), ([0.25, 0, 0.75], 2)])
def test_scaled_down_weights_still_stand_for_their_rows(weights, count):
    on_host = numerics.effective_count(np.array(weights))
    assert isinstance(on_host, np.generic)
    assert on_host == jax.jit(numerics.effective_count)(np.array(weights)) == count


@pytest.mark.parametrize("k", [3, 70], ids=["unrolled", "reduced"])
def test_a_gpus_softmax_allows_impossible_and_distant_rows(as_on_a_gpu, precision, k):
    logits = np.random.default_rng(0).normal(size=(k, 4)) * [1, 1e11, 1, 1]
    logits[0, 2] = logits[:, 3] = -np.inf
    weights = np.array([2.0, 3.0, 0.5, 1.0])
    probs, log_total = jax.jit(numerics.softmax)(logits, None, weights)
    expected = weights[:3] * special.softmax(logits[:, :3], axis=0)
    np.testing.assert_allclose(probs, np.column_stack([expected, np.zeros(k)]), rtol=1e-5)
    np.testing.assert_allclose(log_total, special.logsumexp(logits, axis=0), rtol=1e-6)
