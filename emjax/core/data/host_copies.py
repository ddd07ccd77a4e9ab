"""Remembers which NumPy arrays are copies of users' JAX arrays, so that none is copied back.

Data is validated on the host. If that leaves it unchanged, compiled code can read the user's own
array, and the device need not receive and hold a second one.
"""

import weakref

import jax
import numpy as np

from emjax.core.runtime import device
from emjax.core.types import DataLike

# For the id of each living copy, the array that it was read from.
_originals: dict[int, jax.Array] = {}


def host_copy(array: jax.Array) -> np.ndarray:
    """Return the values of ``array``, read-only. On a CPU they share its memory."""
    # JAX may keep its own NumPy array for as long as `array` lives. A view of that dies sooner.
    copy = np.asarray(array).view()
    _originals[id(copy)] = array
    weakref.finalize(copy, _originals.pop, id(copy))
    return copy


def original_of(values: DataLike) -> DataLike:
    """Return the array on the current device of which ``values`` is a `host_copy`, else itself."""
    original = _originals.get(id(values))
    if original is None or original.weak_type or original.devices() != {device.current()}:
        return values
    return original
