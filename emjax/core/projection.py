"""Constraints that a sum or a rearrangement of valid values can break, and their repair."""

from emjax.constraints import Constraint
from emjax.core import parameters
from emjax.core.parameters import Constraints
from emjax.core.types import Array, Params


class Projectable(Constraint):
    """A set that ties entries together by equations, and can return a value to itself.

    An example is covariances of equal determinant. A value that misses such an equation can have a
    higher likelihood than any valid one, so it must not be taken for an iterate.
    """

    def project(self, value: Array) -> Array:
        """Return a valid value near ``value``, or NaN if there is none. Leading axes are kept."""
        raise NotImplementedError


def project(params: Params, constraints: Constraints) -> Params:
    """Return ``params`` with each parameter that has a `Projectable` constraint put on its set."""
    values = parameters.named(params)
    for name, value in values.items():
        if isinstance(constraint := parameters.constraint_of(constraints, name), Projectable):
            values[name] = constraint.project(value)
    return parameters.unnamed(values, params)
