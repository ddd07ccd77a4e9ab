"""Unconstrained coordinates for a whole set of parameters."""

import jax.numpy as jnp
import numpy as np

from emjax.core import parameters
from emjax.core.parameters import Constraints
from emjax.core.types import Array, Fixed, Params


class Reparameterisation:
    """Maps vectors to valid parameters and back, with the zero vector at ``origin``.

    Every vector gives parameters that keep the constraints, the fixed entries and the origin's
    exact zeros. The length depends on shapes alone, so some coordinates may do nothing.

    Attributes:
        size: the length of a vector.
        free: ``(size,)``, which coordinates move the parameters, each in its own direction.
        slices: where each parameter's coordinates lie in a vector, by name.
    """

    def __init__(self, origin: Params, constraints: Constraints, fixed: Fixed | None = None):
        self.origin = origin
        self._parts = {
            name: (value, parameters.constraint_of(constraints, name))
            for name, value in parameters.named(origin).items()
        }
        self._is_fixed = {}
        self._used = {}  # For each parameter, the flat indices of the entries with a coordinate.
        self.slices = {}
        self.size = 0
        free = {}
        for name, (value, constraint) in self._parts.items():
            self._is_fixed[name] = jnp.asarray(parameters.is_fixed(fixed, name, value))
            self._used[name] = np.flatnonzero(constraint.used(value.shape))
            self.slices[name] = slice(self.size, self.size + len(self._used[name]))
            self.size += len(self._used[name])
            free[name] = constraint.free(value, self._is_fixed[name])
        self.free = self._concatenate(free)

    @property
    def unitless(self) -> np.ndarray:
        """``(size,)``, which coordinates are ratios. The others have their parameter's units."""
        flags = [constraint.unitless for _, constraint in self._parts.values()]
        return np.repeat(flags, [len(used) for used in self._used.values()])

    @property
    def magnitudes(self) -> Array:
        """``(size,)``, the step in each coordinate that is as large as the parameter itself."""
        values = self._concatenate({name: value for name, (value, _) in self._parts.items()})
        return jnp.where(self.unitless | ~self.free, 1, jnp.abs(values))

    def params(self, vector: Array) -> Params:
        """Return the parameters at ``vector``."""
        vector = jnp.where(self.free, vector, 0)
        values = {}
        for name, (value, constraint) in self._parts.items():
            step = vector[self.slices[name]]
            is_fixed = self._is_fixed[name]
            if step.size < value.size:
                step = jnp.zeros(value.size, step.dtype).at[self._used[name]].set(step)
            moved = constraint.move(value, step.reshape(value.shape), is_fixed)
            values[name] = jnp.where(is_fixed, value, moved)
        return parameters.unnamed(values, self.origin)

    def vector(self, params: Params) -> Array:
        """Return the coordinates of ``params``."""
        values = parameters.named(params)
        steps = {
            name: constraint.difference(value, values[name], self._is_fixed[name])
            for name, (value, constraint) in self._parts.items()
        }
        return jnp.where(self.free, self._concatenate(steps), 0)

    def _concatenate(self, arrays: dict[str, Array]) -> Array:
        """Join an array for each parameter into a vector, keeping the entries with a coordinate."""
        flat = [(arrays[name].ravel(), used) for name, used in self._used.items()]
        return jnp.concatenate([a if len(used) == a.size else a[used] for a, used in flat])
