import jax
import numpy as np
import pytest

from emjax.core import numerics


@pytest.mark.parametrize(("weights", "count"), [([2.0, 0, 3], 5), ([0.25, 0, 0.75], 2)])
def test_scaled_down_weights_still_stand_for_their_rows(weights, count):
    on_host = numerics.effective_count(np.array(weights))
    assert isinstance(on_host, np.generic)
    assert on_host == jax.jit(numerics.effective_count)(np.array(weights)) == count
