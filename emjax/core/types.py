"""Type aliases.

Shapes use one set of letters throughout: ``n`` rows, ``d`` columns, ``k`` components or states,
``p`` covariates, ``f`` features, ``t`` steps, ``b`` sequences and ``r`` restarts.
"""

from typing import Any, TypeAlias

import jax
import numpy as np

Array: TypeAlias = jax.Array
Key: TypeAlias = jax.Array
Scalar: TypeAlias = jax.Array
PyTree: TypeAlias = Any

#: An array in code that runs on the host with NumPy, and with JAX when it is traced.
HostArray: TypeAlias = np.ndarray | jax.Array
#: A seed, or either kind of JAX key.
KeyLike: TypeAlias = int | np.integer | np.ndarray | jax.Array
#: Data as a user passes it: an array, a data frame, nested lists or a `Data`. A user's own model
#: may take any pytree, so no narrower type is true.
DataLike: TypeAlias = Any
#: Data as `Model.prepare` returns it: a pytree of arrays, whose structure each model chooses.
Prepared: TypeAlias = Any

#: A flat dict of arrays in the built-in models; any pytree in a user's.
Params: TypeAlias = Any
#: What an E-step hands to the M-step: any pytree.
Stats: TypeAlias = Any
#: Fixed values, by parameter name. Each has its parameter's shape, with NaN where it is free.
Fixed: TypeAlias = dict[str, Array]
