"""Entries that only fill out a parameter's shape, such as a threshold that an item does not have.

Users see NaN there, so that nobody takes such an entry for an estimate. Iterations and derivatives
need finite numbers, so they work with a placeholder that the model ignores.
"""

from typing import Any

import numpy as np

from emjax.constraints import Real
from emjax.core import numerics, parameters
from emjax.core.parameters import Constraints
from emjax.core.types import Array, Params


class Padded(Real):
    """Any number where ``exists`` is true. The other entries are not parameters."""

    exists: np.ndarray

    def free(self, origin: Array, held: Array) -> Array:
        return ~held & self.exists

    def count(self, held: Any) -> Any:
        return (~held & self.exists).sum()


def to_nan(params: Params, constraints: Constraints) -> Params:
    """``params`` as users see them, with NaN as padding."""
    return _fill(params, constraints, np.nan)


def to_zero(params: Params, constraints: Constraints) -> Params:
    """``params`` ready for arithmetic, with zero as padding."""
    return _fill(params, constraints, 0.0)


def _fill(params: Params, constraints: Constraints, filler: float) -> Params:
    values = parameters.named(params)
    for name, value in values.items():
        if isinstance(constraint := parameters.constraint_of(constraints, name), Padded):
            values[name] = numerics.namespace(value).where(constraint.exists, value, filler)
    return parameters.unnamed(values, params)
